// The rules for the standard functions, by their standard names. The compiler has already checked types and widths.
import { Links } from '../../graph/links';
import { add, asFloat, compare, divide, maximum, minimum, multiply, not, subtract, type Binary } from './arithmetic';
import { anything, filled, type Bounded, type Side } from './bounded';
import { power } from './curves';
import { biased } from './dense';
import { activationRule, affine, following, relu, weightOf } from './layer-rules';
import { extreme, mean, sum, type Routes } from './reductions';
import type { PhiRule, PsiRule, SigmaRule, Step } from './rule';
import { sideBySide, takeColumns, takeRows } from './shapes';
import type { Psi } from '../functions/psi';
import { decimal } from '../functions/standard';
import type { LabelType } from '../labels';

/** One use of a function in a program. */
export interface Use {
  f: Psi;
  parameter: string;
  outputs: LabelType[];
}

/** Beside a float, integers become floats. */
const ofOneType = (x: Bounded[]): Bounded[] => (x.some(({ dtype }) => dtype === 'float32') ? x.map(asFloat) : x);

export const onFloats =
  (step: Step): PsiRule =>
  (x, setting) => [step(asFloat(x[0]!), setting)];

const folded = (op: Binary, x: Bounded[]): Bounded[] => [ofOneType(x).reduce((a, b) => op(a, b))];
const chain = (op: Binary) => (): PsiRule => (x) => folded(op, x);

/** The lines of these are only as good as the intervals of their operands. */
const tightChain =
  (op: Binary) =>
  (): PsiRule =>
  (x, { tightener }) => {
    const varying = x.filter(({ varies }) => varies);
    if (op !== multiply || varying.length > 1) for (const label of varying) tightener.tighten(label);
    return folded(op, op === divide ? x.map(asFloat) : x);
  };

function constantIn({ parameter, outputs }: Use, like: Bounded): Bounded {
  const { dtype } = outputs[0]!;
  return filled(like, dtype === 'float32' ? Math.fround(decimal(parameter)) : decimal(parameter), dtype);
}

const withConstant =
  (op: Binary) =>
  (use: Use): PsiRule =>
  ([x]) =>
    folded(op, [x!, constantIn(use, x!)]);

const comparison =
  (relation: Parameters<typeof compare>[0]) =>
  ({ parameter }: Use): PsiRule =>
  ([x], { tightener }) => {
    const k = decimal(parameter);
    const open = (at: number): boolean => x!.lower[at]! <= k && k <= x!.upper[at]!;
    return [compare(relation, tightener.tighten(x!, open), k)];
  };

const activation = (name: string) => (): PsiRule => onFloats(activationRule(name)!);
const dense = ({ f }: Use): PsiRule => onFloats((x) => affine(x, f.layer!));

export const PSI_RULES: Record<string, (use: Use) => PsiRule> = {
  true: () => (x) => [filled(x[0]!, 1, 'bool')],
  false: () => (x) => [filled(x[0]!, 0, 'bool')],
  const: (use) => (x) => [constantIn(use, x[0]!)],
  not: () => (x) => x.map(not),
  and: chain(minimum),
  or: chain(maximum),
  add: chain(add),
  sub: chain(subtract),
  mul: tightChain(multiply),
  div: tightChain(divide),
  max: tightChain(maximum),
  min: tightChain(minimum),
  gt: comparison('gt'),
  lt: comparison('lt'),
  eq: comparison('eq'),
  scale: withConstant(multiply),
  shift: withConstant(add),
  pow: ({ parameter }) => onFloats(following(power(decimal(parameter)))),
  col: (use) => (x) => [takeColumns(x[0]!, [decimal(use.parameter)])],
  concat: () => (x) => [sideBySide(ofOneType(x))],
  float: () => (x) => x.map(asFloat),
  relu: () => (x, setting) => [relu(x[0]!, setting)],
  tanh: activation('tanh'),
  sigmoid: activation('sigmoid'),
  softmax: activation('softmax'),
  dropout: activation('linear'),
  dense,
  linear: dense,
  bias: ({ f }) => onFloats((x) => biased(x, weightOf(f.layer!, 'bias'))),
  total:
    () =>
    ([x], { frame: { index, graphCount } }) => [takeRows(sum(x!, { links: Links.segments(index, graphCount) }), index)],
};

const mixing =
  (op: Binary): PhiRule =>
  ([i], e) =>
    folded(op, [i!, e!]);

export const PHI_RULES: Record<string, PhiRule> = { weighted: mixing(multiply), plus: mixing(add) };

const eachLabel =
  (reduce: (x: Bounded, routes: Routes) => Bounded): SigmaRule =>
  (messages, routes) =>
    messages.map((x) => reduce(x, routes));

/** `min[k]` gives k to a node without messages. Among integers, an infinity is the end of their range. */
const extremeRule =
  (direction: Side) =>
  (parameter = '0'): SigmaRule =>
    eachLabel((x, routes) => {
      const [k, [least, most]] = [decimal(parameter), anything(x)];
      return extreme(x, routes, direction, x.dtype === 'float32' ? k : Math.min(Math.max(k, least), most));
    });

export const SIGMA_RULES: Record<string, (parameter?: string) => SigmaRule> = {
  sum: () => eachLabel(sum),
  mean: () => eachLabel(mean),
  max: extremeRule(1),
  min: extremeRule(-1),
  any: () => eachLabel((x, routes) => extreme(x, routes, 1, 0)),
  all: () => eachLabel((x, routes) => extreme(x, routes, -1, 1)),
};
