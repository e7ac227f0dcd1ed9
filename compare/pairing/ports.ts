// Pairs the tensors that go into and come out of two paired calls.
import { matchBest } from '../../src/align';
import { norm } from '../../src/collections';
import { isGraphLayer } from '../../src/frameworks/graph-settings';
import type { Row } from '../../src/run/row';
import { isFloat } from '../../src/tensor/dtype';
import { estimatePair, GROSS, isMasked, type Pair } from '../model/pair';
import type { Port } from '../model/step-pair';
import { isEdgeList, type Call, type Pass } from '../model/step-tree';
import { likeness, sameCount } from './likeness';

/** Points for two tensors being counterparts. The same keyword says most, then like values, then being the first. */
const EVIDENCE = { keyword: 8, values: 4, first: 2, size: 1, position: 0.5 };

/** Padding that differs puts a tensor further off than this. Below it, the work is saved. */
const LEAST_IGNORED_ERROR = 1e-4;
/** Fewer sampled elements than this do not show the error of the rest. */
const LEAST_USED = 16;

/** The first of each side go together whatever they are; the rest by keyword, values and size. Graphs' edge lists may differ in size. */
export function pairRows(a: Row[], b: Row[], areGraphs = false): [Row, Row][] {
  if (a.length === 1 && b.length === 1) return [[a[0]!, b[0]!]];
  const isKeyword = (row: Row): boolean => !/^[\d.]*$/.test(row.slot);
  return matchBest(a, b, (x, y) => {
    const fits = sameCount(x, y) && isFloat(x.dtype) === isFloat(y.dtype);
    const position = x.slot === y.slot && x.name === y.name ? EVIDENCE.position : 0;
    const place =
      fits && x.slot === y.slot && isKeyword(x) ? EVIDENCE.keyword : x === a[0] && y === b[0] ? EVIDENCE.first : 0;
    const edges = areGraphs && isEdgeList(x) && isEdgeList(y) ? EVIDENCE.first : 0;
    return EVIDENCE.values * likeness(x, y) + place + edges + (fits ? EVIDENCE.size + position : 0);
  });
}

/** The loss ignores an element whose gradient is exactly 0 on both sides. Values and gradients are sampled at the same places. */
function addUsedError(value: Pair, gradient: Pair): void {
  if (
    value.error < LEAST_IGNORED_ERROR ||
    (value.mismatch ?? value.statistical ?? gradient.mismatch ?? gradient.statistical)
  )
    return;
  const used = [...value.a.sample.keys()].filter((at) => gradient.a.sample[at] !== 0 || gradient.b.sample[at] !== 0);
  if (used.length < LEAST_USED || used.length === value.a.sample.length || isMasked(value.a)) return;
  const size = norm(used.map((at) => value.a.sample[at]!));
  if (size > 0) value.usedError = norm(used.map((at) => value.a.sample[at]! - value.b.sample[at]!)) / size;
}

export function pairPorts(a: Call, b: Call, kind: 'input' | 'output'): Port[] {
  const gradientOf = (call: Call, row: Row): Row | undefined =>
    call.rows[`grad_${kind}`].find(({ slot }) => slot === row.slot);
  return pairRows(a.rows[kind], b.rows[kind], isGraphLayer(a) || isGraphLayer(b)).map(([x, y]) => {
    const [p, q] = [gradientOf(a, x), gradientOf(b, y)];
    const [value, gradient] = [estimatePair(x, y), p && q && estimatePair(p, q)];
    if (gradient) addUsedError(value, gradient);
    return { value, gradient };
  });
}

/** The unpaired layers without weights that directly follow a call, each taking the result of the one before. */
function followersOf(call: Call, roots: Call[], paired: ReadonlySet<Call>): Call[] {
  const siblings = call.parent?.children ?? roots;
  const chain = [call];
  for (let at = siblings.indexOf(call) + 1; at < siblings.length; at++) {
    const next = siblings[at]!;
    const takesResult = next.rows.input[0]?.tensor === chain.at(-1)!.rows.output[0]?.tensor;
    if (!takesResult || paired.has(next) || next.state.size + next.children.length > 0) break;
    chain.push(next);
  }
  return chain.slice(1);
}

/**
 * A layer of the user's may include an activation that the other side has as a layer of its own. Then its result is
 * paired with that of the activation, under the names of the two paired layers.
 */
export function pairOutputs(a: Call, b: Call, passes: { a: Pass; b: Pass }, paired: ReadonlySet<Call>): Port[] {
  const own = pairPorts(a, b, 'output');
  if (!(own[0] && own[0].value.error >= GROSS)) return own;
  for (const [fused, short, { roots }] of [
    [a, b, passes.b],
    [b, a, passes.a],
  ] as const) {
    const followers = fused.lineage === 'stock' || fused.children.length > 0 ? [] : followersOf(short, roots, paired);
    for (const { rows } of followers) {
      const renamed = (row: Row): Row => ({ ...row, name: short.name, class: short.class });
      const longer = {
        ...short,
        rows: { ...rows, output: rows.output.map(renamed), grad_output: rows.grad_output.map(renamed) },
      };
      const ports = fused === a ? pairPorts(a, longer, 'output') : pairPorts(longer, b, 'output');
      if (ports[0] && likeness(ports[0].value.a, ports[0].value.b) > 0 && ports[0].value.error < own[0].value.error)
        return ports;
    }
  }
  return own;
}
