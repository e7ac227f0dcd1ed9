// Names the reordering that maps A's tensor onto B's, and says how to undo it. It needs A's tensor whole.
import { shapeText } from '../../src/tensor/dtype';
import { samplePositions } from '../../src/tensor/fingerprint';
import { peakOf } from '../../src/tensor/statistics';
import { isConstant } from '../model/forms';
import { countOf, statisticsError } from '../model/pair';
import { elementsOf, explains, SIDES, type Diagnosis, type Evidence } from './evidence';
import { findReordering, type Reordering } from './reorderings';
import { sampledElements, valuesOf } from './site';
import { FUSED_QKV, isQueryOrKey } from './weights';

/** With fewer elements, some reordering fits by chance. */
const LEAST_ELEMENTS = 4;
/** Elements further apart than this share of the largest are not the same, however wide the check's limit is. */
const WIDEST_LIMIT = 0.01;

const GATE_AND_UP = /gate_?up|w(1_?3|12)\b|(linear_)?fc1|dense_h_to_4h/i;
const RECURRENT = /lstm|gru|_(ih|hh)(_|\b)|recurrent/i;

/** What was done to A's tensor, and what undoes that. */
function wordsFor(found: Reordering, from: readonly number[]): [done: string, undo: string] {
  const inverse = (order: number[]): string => order.map((_, k) => order.indexOf(k)).join(', ');
  switch (found.kind) {
    case 'axes':
      return [`its axes in the order ${found.axes.join(', ')}`, `permute its axes by (${inverse(found.axes)})`];
    case 'axes and reshape':
      return [
        `its axes in the order ${found.axes.join(', ')}, and then reshaped`,
        `reshape it to ${shapeText(found.axes.map((axis) => from[axis]!))} and permute its axes by (${inverse(found.axes)})`,
      ];
    case 'reshape':
      return ['another shape, and its elements in the same order', `reshape it to ${shapeText(from)}`];
    case 'flip':
      return [`axis ${found.axes.join(' and ')} reversed`, `flip axis ${found.axes.join(' and ')}`];
    case 'roll': {
      const { axis, by } = found;
      const shift = 2 * by > from[axis]! ? by - from[axis]! : by;
      return 2 * by === from[axis]
        ? [`the two halves of axis ${axis} exchanged`, `exchange the halves of axis ${axis}`]
        : [`axis ${axis} rolled by ${shift}`, `roll axis ${axis} by ${-shift}`];
    }
    case 'blocks':
      return [
        `the ${found.order.length} blocks of axis ${found.axis} in the order ${found.order.join(', ')}`,
        `split axis ${found.axis} into ${found.order.length} blocks and take them in the order ${inverse(found.order)}`,
      ];
    case 'regroup': {
      const [outer, first, second, inner] = found.sizes;
      const grid = (x: number, y: number): string => shapeText([outer, x, y, inner]);
      return [
        `axis ${found.axis} regrouped from ${grid(first, second)} to ${grid(second, first)}`,
        `view axis ${found.axis} as ${grid(second, first)} and exchange the middle two`,
      ];
    }
    case 'padded':
      return [`another length of axis ${found.axis}`, `cut or pad axis ${found.axis} to ${from[found.axis]}`];
  }
}

/** The cause's id, and the convention behind a weight's reordering if it is a known one. */
function conventionOf(found: Reordering, names: string, rank: number): [id: string, meaning?: string] {
  if (found.kind === 'axes' && rank === 2) return ['transposed'];
  if (found.kind === 'padded') return ['padded', /emb|head|wte|vocab/i.test(names) ? 'a padded vocabulary' : undefined];
  if (found.kind === 'blocks' && RECURRENT.test(names)) return ['permuted', 'the recurrent gates are in another order'];
  if (found.kind === 'blocks' && found.order.length === 3 && FUSED_QKV.test(names))
    return ['qkv-layout', 'query, key and value are in another order'];
  if (found.kind === 'roll' && GATE_AND_UP.test(names))
    return ['permuted', 'the gate and up projections have changed places'];
  if (found.kind !== 'regroup') return ['permuted'];
  const [outer, first, second, inner] = found.sizes;
  if (outer === 1 && [first, second].includes(3) && FUSED_QKV.test(names))
    return ['qkv-layout', 'query, key and value are in blocks on one side, and head by head on the other'];
  if (inner === 1 && [first, second].includes(2) && isQueryOrKey(names))
    return ['rope-layout', 'one rotary embedding pairs neighbours, and the other pairs halves'];
  if (outer === 1 && found.axis === 0 && [first, second].includes(2) && GATE_AND_UP.test(names))
    return ['permuted', 'the gate and up projections are interleaved on one side'];
  const isFlatten = outer === 1 && inner === 1 && rank === 2 && found.axis === 1;
  return [
    'permuted',
    isFlatten ? 'one side flattens with the channels first, and the other with the channels last' : undefined,
  ];
}

/** Which side has the channels last, if the reordering is that of flattening the feature map before it in the other way. */
function channelsLastSide(found: Reordering, { check, entry }: Evidence): 'a' | 'b' | undefined {
  const map = (check.between ? entry?.from : entry?.call?.inputs[0]?.value)?.a;
  if (!map || map.shape.length < 3 || found.kind !== 'regroup' || entry!.pair.a.shape.length !== 2) return undefined;
  const [outer, first, second, inner] = found.sizes;
  if (found.axis !== 1 || outer * inner > 1 || countOf(map) !== countOf(entry!.pair.a)) return undefined;
  // A map is recorded with its channels first, so the side that flattens it so has the same sample.
  const plain = SIDES.find((side) => explains(map.sample, entry!.pair[side].sample, WIDEST_LIMIT));
  if (plain === 'a') return first === map.shape[1] ? 'b' : undefined;
  return plain && second === map.shape[1] ? 'a' : undefined;
}

/** From samples alone: a recurrent weight with the same values, of which some gates' blocks are in place and the others not. */
export const gateOrder: Diagnosis = (evidence) => {
  const [pair, { check, a, b }] = [elementsOf(evidence), evidence];
  if (
    !pair ||
    check.stage !== 'weights' ||
    !RECURRENT.test(`${check.a} ${check.b}`) ||
    statisticsError(pair) > check.limit
  )
    return undefined;
  const elements = sampledElements(pair, check.limit);
  for (const gates of [3, 4]) {
    const gateOf = ({ at }: (typeof elements)[number]): number => Math.floor((at[0]! * gates) / pair.a.shape[0]!);
    const moved = new Set(elements.filter(({ agrees }) => !agrees).map(gateOf));
    if (moved.size < 2 || moved.size === gates || elements.some((one) => one.agrees && moved.has(gateOf(one))))
      continue;
    return {
      id: 'permuted',
      message: `the recurrent gates are in another order: blocks ${[...moved].sort().join(' and ')} of ${gates}, counted from 0, have changed places`,
      fix: `put the gates in the order that ${a.label} has when loading ${check.b} in ${b.label}`,
    };
  }
  return undefined;
};

export const layout: Diagnosis = (evidence) => {
  const { check, entry, a, b } = evidence;
  const pair = entry?.pair;
  if (!pair || pair.statistical || (check.stage !== 'weights' && check.stage !== 'forward')) return undefined;
  const [x, wholeB] = [valuesOf(evidence, pair.a), valuesOf(evidence, pair.b)];
  const y = wholeB ?? pair.b.sample;
  if (!x || Math.min(x.length, y.length) < LEAST_ELEMENTS || isConstant(pair.a)) return undefined;
  const limit = Math.min(check.limit, WIDEST_LIMIT);
  const isAsLarge = countOf(pair.a) === countOf(pair.b);
  // A reordering keeps the statistics, and must matter more than the tolerance with which it is matched.
  if (
    isAsLarge ? statisticsError(pair) > limit || (pair.error > 0 && pair.error < 10 * limit) : check.stage !== 'weights'
  )
    return undefined;
  const found = findReordering(
    { shape: pair.a.shape, values: x },
    { shape: pair.b.shape, values: y, positions: wholeB ? undefined : samplePositions(countOf(pair.b)) },
    limit * peakOf(pair.a),
  );
  if (!found) return undefined;
  const last = channelsLastSide(found, evidence);
  if (last) {
    const [inA, inB] = last === 'a' ? ['last', 'first'] : ['first', 'last'];
    return {
      id: 'permuted',
      miss: 0,
      message: `${a.label} flattens with the channels ${inA}, and ${b.label} with the channels ${inB}`,
      fix: `move the channels to the ${last === 'a' ? 'last' : 'second'} axis before flattening in ${b.label}, or reorder the next layer's weight`,
    };
  }
  const [done, undo] = wordsFor(found, pair.a.shape);
  const isWeight = check.stage === 'weights';
  const [id, meaning] = isWeight ? conventionOf(found, `${check.a} ${check.b}`, pair.a.shape.length) : ['permuted'];
  return {
    id,
    miss: 0,
    message: `${b.label} holds the tensor of ${a.label} with ${done}${meaning ? `: ${meaning}` : ''}`,
    fix: `${undo} ${isWeight ? `when loading ${check.b}` : 'here'} in ${b.label}`,
  };
};
