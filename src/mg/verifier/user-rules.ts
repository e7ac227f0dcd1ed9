// The rules that users give for their own functions. They work on tensors, and what they give is checked.
import { messageOf } from '../../errors';
import tf from '../../runtime/tf';
import type { Used } from '../compiler/parts';
import type { Psi } from '../functions/psi';
import { sameTypes, typeOf, typesText, type Label, type LabelType } from '../labels';
import type { Name } from '../language/ast';
import { MGError } from '../language/errors';
import { printName } from '../language/print';
import { anything, Bounded, widened } from './bounded';
import { LIBRARY_ERROR } from './curves';
import type { PhiRule, PsiRule, SigmaRule } from './rule';
import { takeRows } from './shapes';

/** Two tensors of the label's type and shape. NaN in either means that the entry may be anything. */
export interface Interval {
  lower: Label;
  upper: Label;
}

type Result = Interval | Interval[];
/** The text in `name[parameter]`. */
type Parameter = { parameter?: string };

export interface IntervalRules {
  /** `'increasing'` says that no output falls when any input rises, as with exp or max pooling. */
  psi?: Record<string, 'increasing' | ((x: Interval[], context: Parameter & { index: Int32Array }) => Result)>;
  /** A name says that it is that standard φ. */
  phi?: Record<string, string | ((i: Interval[], e: Interval | null, j: Interval[], context: Parameter) => Result)>;
  /** A name says that it is that standard σ. `uncertain` marks the messages that may be absent. */
  sigma?: Record<
    string,
    | string
    | ((
        messages: Interval[],
        context: Parameter & { receivers: Int32Array; uncertain: boolean[]; n: number; x: Interval[] },
      ) => Result)
  >;
}

type Written<Kind extends keyof IntervalRules> = Exclude<NonNullable<IntervalRules[Kind]>[string], string>;

const CARRIERS = { float32: Float32Array, int32: Int32Array, bool: Uint8Array };

function intervalOf({ lower, upper, rows, width, dtype }: Bounded): Interval {
  const tensor = (ends: Float64Array): Label => tf.tensor2d(new CARRIERS[dtype](ends), [rows, width], dtype);
  return { lower: tensor(lower), upper: tensor(upper) };
}

function boundedBy(interval: Interval, rows: number, share: number): Bounded {
  const { lower, upper } = Object(interval) as Partial<Interval>;
  if (!(lower instanceof tf.Tensor && upper instanceof tf.Tensor))
    throw new Error('it must give { lower, upper } tensors');
  if (lower.shape.length !== 2 || lower.shape[0] !== rows || String(lower.shape) !== String(upper.shape))
    throw new Error(`it gives the shapes [${lower.shape.join(', ')}] and [${upper.shape.join(', ')}] for ${rows} rows`);
  if (lower.dtype !== upper.dtype) throw new Error(`it gives ${lower.dtype} and ${upper.dtype} bounds`);
  const [least, most, type] = [lower.dataSync(), upper.dataSync(), typeOf(lower)];
  return new Bounded({ ...type, rows }, (at) => {
    const ends = [least[at]!, most[at]!] as const;
    const kept = type.dtype === 'float32' ? widened(ends, share) : ends;
    if (kept[0] > kept[1])
      throw new Error(`in row ${Math.floor(at / type.width)} its lower bound ${ends[0]} is above ${ends[1]}`);
    return kept;
  });
}

/** Results are widened a little, since a backend's exp or log need not keep order in the last digit. */
function checked(node: Name, rows: number, apply: () => Result): Bounded[] {
  let labels: Bounded[] = [];
  try {
    tf.tidy(() => void (labels = [apply()].flat().map((one) => boundedBy(one, rows, LIBRARY_ERROR))));
  } catch (error) {
    throw new MGError(`the rule for "${printName(node)}" fails: ${messageOf(error)}`, node, error);
  }
  return labels;
}

export function checkTypes(node: Name, labels: Bounded[], wanted: LabelType[]): Bounded[] {
  if (sameTypes(labels, wanted)) return labels;
  throw new MGError(
    `the rule for "${printName(node)}" gives ${typesText(labels)}, but the function gives ${typesText(wanted)}`,
    node,
  );
}

/** Applies the function itself to all lower bounds, and to all upper bounds. */
export const increasingRule =
  ({ f, node }: Used<Psi>): PsiRule =>
  (x, { frame, presence, e, tightener }) => {
    const results = checked(node, frame.nodeCount, () => {
      if (f.layer && 'asPsi' in f.layer && (presence ?? e)) throw new Error('a graph layer also depends on the edges');
      const given = x.map((label) => intervalOf(tightener.tighten(label)));
      const [lower, upper] = (['lower', 'upper'] as const).map((end) => {
        const ends = given.map((one) => one[end]);
        return [f.applyTo(ends, frame)].flat() as Label[];
      });
      return lower!.map((label, member) => ({ lower: label, upper: upper![member]! }));
    });
    // Order says nothing of NaN, which infinities may also give. Such an input spoils its row, or its whole graph.
    const groupOf = ({ width }: Bounded, at: number): number =>
      f.local ? Math.floor(at / width) : frame.index[Math.floor(at / width)]!;
    const spoilt = new Set<number>();
    for (const label of x)
      for (let at = 0; at < label.size; at++) if (!Number.isFinite(label.magnitude(at))) spoilt.add(groupOf(label, at));
    return results.map(
      (label) => new Bounded(label, (at) => (spoilt.has(groupOf(label, at)) ? anything(label) : label.ends(at))),
    );
  };

export const userPsiRule =
  (rule: Written<'psi'>, node: Name): PsiRule =>
  (x, { frame, tightener }) =>
    checked(node, frame.nodeCount, () =>
      rule(
        x.map((label) => intervalOf(tightener.tighten(label))),
        { parameter: node.parameter, index: frame.index.slice() },
      ),
    );

export const userPhiRule =
  (rule: Written<'phi'>, node: Name): PhiRule =>
  (i, e, j) =>
    checked(node, i[0]!.rows, () =>
      rule(i.map(intervalOf), e ? intervalOf(e) : null, j().map(intervalOf), { parameter: node.parameter }),
    );

export const userSigmaRule =
  (rule: Written<'sigma'>, node: Name): SigmaRule =>
  (messages, { links, presence }, x) =>
    checked(node, links.targetCount, () =>
      rule(
        messages.map((label) => intervalOf(takeRows(label, links.sources))),
        {
          parameter: node.parameter,
          receivers: links.targets.slice(),
          uncertain: Array.from(links.targets, (_, link) => presence?.lower[link] === 0),
          n: links.targetCount,
          x: x.map(intervalOf),
        },
      ),
    );
