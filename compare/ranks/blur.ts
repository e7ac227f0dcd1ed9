// Statistics show only a part of the error in pooled pieces, but what follows them inherits all of it.
import { largest } from '../../src/collections';
import { countOf, normShift, rms, type Pair } from '../model/pair';
import type { StepPair } from '../model/step-pair';
import { UNSEEN_FLIPS } from '../tolerance/flips';
import { unitOf } from '../tolerance/rounding';

/** Noise moves the norm and the mean by its size over the root of the count. Error with a pattern moves them more. */
const ifNoise = (pair: Pair): number =>
  Math.sqrt(countOf(pair.a)) * largest([normShift(pair), Math.abs(pair.a.mean - pair.b.mean) / rms(pair.a)]);

/** Gives each pair that is compared by statistics the error that may hide in it, within what an honest run can have. */
export function addBlur({ all, state }: StepPair): void {
  const blur = (pair: Pair, most: number): number =>
    pair.statistical && !pair.mismatch ? (pair.blur = Math.min(ifNoise(pair), most)) : pair.error;
  const matrices = state.filter(({ value }) => value.a.shape.length > 1 && !value.mismatch);
  const drift = largest(matrices.map(({ value }) => blur(value, 0.01)));
  const unit = unitOf(all.map(({ a }) => a));
  for (const pair of all.filter(({ a, statistical }) => a.kind !== 'param' && statistical)) {
    // Even from equal activations, each rank rounds a sum of its own into the gradient of a weight.
    if (pair.a.kind.includes('grad')) pair.blur = Math.max(blur(pair, UNSEEN_FLIPS), 4 * unit);
    else blur(pair, 32 * unit + 64 * drift);
  }
}
