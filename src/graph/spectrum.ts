// The largest eigenvalue of a sparse matrix, which Chebyshev filters scale by.
import { norm } from '../collections';
import { randomSource } from '../runtime/seed';
import type { Links } from './links';

const MAX_ROUNDS = 5000;

/** Its size, by power iteration from a fixed start. */
export function spectralRadius({ sources, targets, targetCount }: Links, values: ArrayLike<number>): number {
  let vector = new Float64Array(targetCount).map(randomSource(0));
  let size = norm(vector);
  for (let round = 0, last = 0; round < MAX_ROUNDS && size > 0 && Math.abs(size - last) > 1e-11 * size; round++) {
    const next = new Float64Array(targetCount);
    for (let link = 0; link < sources.length; link++)
      next[targets[link]!]! += (values[link]! * vector[sources[link]!]!) / size;
    [vector, last, size] = [next, size, norm(next)];
  }
  return size;
}
