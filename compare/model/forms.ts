// Recognises two tensors that differ as the same thing in different forms. A form is only a candidate: whether it is
// harmless is decided by what is computed from it.
import type { Row } from '../../src/run/row';
import { MASK_FILL } from '../../src/tensor/difference';
import { isFloat } from '../../src/tensor/dtype';
import { peakOf } from '../../src/tensor/statistics';
import { countOf, GROSS, statisticsError, type Pair } from './pair';

/**
 * - reordered: the same values in another order.
 * - shifted: a constant is added to each, as to a gain that is stored less 1.
 * - mapped: another rising or falling function of each, such as a factor or a logarithm.
 * - padded: one axis is longer.
 */
export type StoredForm = 'reordered' | 'shifted' | 'mapped' | 'padded';

/** With fewer distinct values, their order may agree by chance: 1 time in 20,000 for this many. */
const LEAST_DISTINCT = 8;

/** Noise also moves statistics less than it moves the elements, but not this many times less. */
const REORDERING_RATIO = 50;

export const isConstant = ({ min, max }: Row): boolean => min === max;

/** Whether they differ, but in nothing that is independent of the order of their elements. */
export function isReordered(pair: Pair, limit: number): boolean {
  return (
    !pair.mismatch && pair.error > limit && statisticsError(pair) <= Math.min(limit, pair.error / REORDERING_RATIO)
  );
}

function isPadded({ a, b }: Pair): boolean {
  return a.shape.length === b.shape.length && a.shape.filter((size, axis) => size !== b.shape[axis]).length === 1;
}

function isShifted({ a, b }: Pair, limit: number): boolean {
  const shift = b.mean - a.mean;
  const allowed = limit * Math.max(peakOf(a), peakOf(b));
  const isMoved = (x: number, y: number): boolean => Math.abs(y - x - shift) <= allowed;
  return isMoved(a.max, b.max) && isMoved(a.min, b.min) && a.sample.every((x, at) => isMoved(x, b.sample[at]!));
}

/** Whether sorting A's sampled values also sorts B's, one way or the other. */
function isMapped({ a, b }: Pair): boolean {
  const order = [...a.sample.keys()].sort((i, j) => a.sample[i]! - a.sample[j]!);
  const steps = order.slice(1).map((at, k) => Math.sign(b.sample[at]! - b.sample[order[k]!]!));
  return steps.filter(Boolean).length >= LEAST_DISTINCT && !(steps.includes(1) && steps.includes(-1));
}

/** The form in which B may hold A's weight. `limit` is the error that the weights may have anyway. */
export function storedFormOf(pair: Pair, limit: number): StoredForm | undefined {
  if (pair.mismatch) return pair.mismatch === 'shape' && isPadded(pair) ? 'padded' : undefined;
  if (pair.statistical || pair.error <= limit) return undefined;
  if (isReordered(pair, limit)) return 'reordered';
  // Any small fault also keeps the order of the values.
  if (pair.error < GROSS) return undefined;
  return isShifted(pair, limit) ? 'shifted' : isMapped(pair) ? 'mapped' : undefined;
}

/** Which of a mask's two values each sampled element has, or undefined if it is no mask. */
function patternOf(row: Row): boolean[] | undefined {
  const isSwitch = (x: number): boolean => x === 0 || x === 1 || x <= -MASK_FILL;
  const isMask =
    row.sample.length > 0 &&
    row.sample.every(isSwitch) &&
    [row.min, row.max].every((x) => isSwitch(x) || Number.isNaN(x));
  return isMask ? Array.from(row.sample, (x) => x === 0) : undefined;
}

/** Whether they are one mask in two encodings: booleans, ones and zeros, or a large negative fill, either way round. */
export function isSameMask({ a, b }: Pair): boolean {
  const encodingOf = (row: Row): string => `${isFloat(row.dtype)} ${row.negInf > 0 || row.min < 0} ${row.max > 0}`;
  const [x, y] = [patternOf(a), patternOf(b)];
  if (!x || !y || countOf(a) !== countOf(b)) return false;
  const agreeing = x.filter((value, at) => value === y[at]).length;
  return (agreeing === 0 || agreeing === x.length) && encodingOf(a) !== encodingOf(b);
}
