// Measures paired parameters and buffers, each in the way that its stored form allows.
import type { Row, RowKind } from '../../src/run/row';
import { DTYPES } from '../../src/tensor/dtype';
import { isConstant, isReordered, storedFormOf, type StoredForm } from '../model/forms';
import { byNorm, byStatistics, estimatePair, GROSS, hasPermutedShape, type Pair } from '../model/pair';
import type { StatePair } from '../model/step-pair';
import type { Call, State } from '../model/step-tree';

/** Stored weights are exact, so a form holds to a few roundings: of the values, and of a constant added to them. */
const FORM_ROUNDINGS = 32;
/** After steps that were not compared, drift blurs a form. Only weights that are further apart than any drift are given one. */
const AFTER_DRIFT = { leastError: 0.5, limit: 0.01 };

/** What is known of the steps before this one. */
export interface Past {
  /** Whether the weights have been trained since they were loaded. */
  drifted: boolean;
  /** The forms that the last compared step found, by A's name. Undefined if this is the first. */
  forms?: ReadonlyMap<string, StoredForm>;
}

/** Stands in for a row that one side lacks because nothing changed, or nothing flowed. */
export function zeroLike(row: Row, { name, class: className }: Pick<Row, 'name' | 'class'>): Row {
  const zeros = { sketch: new Float64Array(row.sketch.length), sample: new Float64Array(row.sample.length) };
  const statistics = { max: 0, min: 0, mean: 0, l2: 0, nan: 0, posInf: 0, negInf: 0 };
  return { ...row, ...zeros, ...statistics, name, class: className, file: '', tensor: NaN };
}

function formOf(value: Pair, { drifted, forms }: Past): StoredForm | undefined {
  if (!drifted)
    return storedFormOf(value, FORM_ROUNDINGS * Math.max(DTYPES[value.a.dtype].unit, DTYPES[value.b.dtype].unit));
  if (forms) return forms.get(value.a.name);
  return value.error > AFTER_DRIFT.leastError ? storedFormOf(value, AFTER_DRIFT.limit) : undefined;
}

function valueOf(a: State, b: State): Pair {
  const named = (state: State): Row => ({ ...state.value, name: state.name, slot: '' });
  const direct = estimatePair(named(a), named(b));
  // Fused weights, and a matrix that one side stores the other way round, have their elements in different places.
  return a.parts || (hasPermutedShape(direct) && direct.error > GROSS) ? byStatistics(direct) : direct;
}

/** A constant vector, such as a new bias, looks the same in any order. Its layer's output shows that it is reordered. */
function markReorderedConstants(pairs: StatePair[], calls: ReadonlyMap<Call, Call>): void {
  if (!pairs.some(({ form }) => form === 'reordered')) return;
  const reordered = new Set<State>();
  for (const [a, b] of calls) {
    const [x, y] = [a.rows.output[0], b.rows.output[0]];
    if (x && y && isReordered(estimatePair(x, y), GROSS)) for (const state of a.state.values()) reordered.add(state);
  }
  for (const pair of pairs) if (reordered.has(pair.a) && isConstant(pair.a.value)) pair.form ??= 'reordered';
}

function markTies(pairs: StatePair[]): void {
  for (const [side, other] of [
    ['a', 'b'],
    ['b', 'a'],
  ] as const) {
    const firstUse = new Map<State, StatePair>();
    for (const pair of pairs.filter(({ a }) => !a.isBuffer)) {
      const first = firstUse.get(pair[side]);
      if (!first) firstUse.set(pair[side], pair);
      else
        [first.tie, pair.tie] = [
          { side, with: pair[other].name },
          { side, with: first[other].name },
        ];
    }
  }
}

/** How two rows that belong to a weight, such as its gradients, are measured. */
export function measureLike({ value, form }: StatePair, a: Row, b: Row): Pair {
  if (form === 'padded') return byNorm(a, b);
  return value.statistical || form === 'reordered' ? byStatistics(estimatePair(a, b)) : estimatePair(a, b);
}

function addGradientsAndUpdate(pair: StatePair): void {
  const { a, b, tie } = pair;
  const orZero = (x: Row | undefined, y: Row | undefined): Pair | undefined => {
    const some = x ?? y;
    return some && measureLike(pair, x ?? zeroLike(some, a.value), y ?? zeroLike(some, b.value));
  };
  const given = ({ applied, grad }: State, kind: RowKind): Row | undefined =>
    (applied ?? grad) && { ...(applied ?? grad)!, kind };
  // The side with two copies of a tied weight may add their gradients up before its optimizer.
  pair.grad = tie ? orZero(given(a, 'grad'), given(b, 'grad')) : orZero(a.grad, b.grad);
  const [x, y] = (a.applied ?? b.applied) ? [given(a, 'applied_grad'), given(b, 'applied_grad')] : [];
  if (x && y && !pair.grad?.statistical) pair.applied = estimatePair(x, y);
  pair.update = orZero(a.update, b.update);
}

export function measureStates(states: [State, State][], calls: ReadonlyMap<Call, Call>, past: Past): StatePair[] {
  const pairs = states.map(([a, b]): StatePair => {
    const value = valueOf(a, b);
    return { a, b, value, form: formOf(value, past) };
  });
  markReorderedConstants(pairs, calls);
  markTies(pairs);
  pairs.forEach(addGradientsAndUpdate);
  return pairs;
}
