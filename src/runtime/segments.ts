// Gather and the segment reductions as users call them: with indices that still have to be checked.
import { checkCount, InputError } from '../errors';
import { nodeIds } from '../graph/adjacency';
import type { Links } from '../graph/links';
import { aggregate, segmentsOf, softmaxWithin, takeRows, type Reduction } from './aggregate';
import { viewOf } from './heap';
import { reduceAlong } from './reduce';
import tf from './tf';

/** An int32 tensor or a list of whole numbers. */
export type Indices = tf.Tensor | ArrayLike<number>;

/** By the data behind a tensor, which never changes: its values, and a number that all are below. */
const known = new WeakMap<object, { ids: Int32Array; bound: number }>();

/** A tensor of ids that are known to be below `bound`. Reductions by it reuse the work done for `ids`. */
export function indexTensor(ids: Int32Array, bound: number): tf.Tensor1D {
  const tensor = tf.tensor1d(ids, 'int32');
  known.set(tensor.dataId, { ids, bound });
  return tensor;
}

function checked(indices: Indices, bound: number, label: string): Int32Array {
  if (!(indices instanceof tf.Tensor)) return nodeIds(indices, bound, label);
  const seen = known.get(indices.dataId);
  if (seen && seen.bound <= bound) return seen.ids;
  const ids = nodeIds(viewOf(indices), bound, label);
  known.set(indices.dataId, { ids, bound });
  return ids;
}

function segmentsFor(x: tf.Tensor, ids: Indices, count: number): Links {
  const segments = segmentsOf(checked(ids, checkCount('segment count', count), 'segment ids'), count);
  if (segments.count === x.shape[0]) return segments;
  throw new InputError('segment ids', `there are ${segments.count}, for ${x.shape[0]} rows`);
}

/** The rows of `x` at `indices`. */
export function gather<T extends tf.Tensor>(x: T, indices: Indices): T {
  return takeRows(x, checked(indices, x.shape[0] ?? 0, 'indices'));
}

const reduction =
  (op: Reduction) =>
  <T extends tf.Tensor>(x: T, ids: Indices, count: number, options?: { empty?: number }): T => {
    if (x.dtype === 'bool' && (op === 'sum' || op === 'mean'))
      throw new InputError(`segment ${op}`, 'needs numbers, not booleans');
    return aggregate(x, segmentsFor(x, ids, count), op, undefined, undefined, options?.empty);
  };

/**
 * Each takes the rows of `x`, the segment of each in any order, and the number of segments. An empty segment gives 0, or
 * the option `empty`, such as Infinity for a minimum.
 */
export const segmentSum = reduction('sum');
export const segmentMean = reduction('mean');
export const segmentMax = reduction('max');
export const segmentMin = reduction('min');

export function segmentSoftmax<T extends tf.Tensor>(x: T, ids: Indices, count: number): T {
  return softmaxWithin(x, segmentsFor(x, ids, count));
}

/** TF.js's kernel of this name: rows whose id is out of range are left out. */
export function unsortedSegmentSum(x: tf.TensorInfo, segmentIds: tf.TensorInfo, count: number): tf.TensorInfo {
  const seen = known.get(segmentIds.dataId);
  const ids =
    seen && seen.bound <= count ? seen.ids : Int32Array.from(viewOf(segmentIds), (id) => (id < count ? id : -1));
  if (x.dtype === 'bool') throw new InputError('unsortedSegmentSum', 'needs numbers, not booleans');
  if (ids.length !== x.shape[0]) throw new InputError('segment ids', `there are ${ids.length}, for ${x.shape[0]} rows`);
  return reduceAlong(x, { links: segmentsOf(ids, count), op: 'sum' });
}
