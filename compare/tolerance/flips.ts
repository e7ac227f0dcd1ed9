// Tells flipped ties from a wrong backward pass. Where an input lies within rounding of a ReLU's kink, or two inputs
// of a max-pool within rounding of each other, the gradient of that one element differs entirely. That is a large
// error in few places, whereas a wrong formula is off nearly everywhere.
import { peakOf } from '../../src/tensor/statistics';
import { countOf, rms, type Pair } from '../model/pair';

/** With fewer expected flips than this, a difference is not put down to one. */
const IMPLAUSIBLE = 1e-4;

/**
 * The most error that flips can explain, or 0 if the sample does not look like flips. `forwardError` is that of the
 * activations, `limit` the gradient's limit without flips. With `spread`, further layers lay between the kink and
 * this tensor, and have carried each flip to many elements.
 */
export function flipLimit(
  { a, b, mismatch, statistical }: Pair,
  forwardError: number,
  limit: number,
  spread: boolean,
): number {
  const expected = countOf(a) * forwardError;
  if (mismatch || expected < IMPLAUSIBLE) return 0;
  let [active, off] = [0, 0];
  a.sample.forEach((x, i) => {
    const y = b.sample[i]!;
    if (x !== 0 || y !== 0) active++;
    if (Math.abs(x - y) > limit * (rms(a) + Math.abs(x))) off++;
  });
  const sampled = a.sample.length * forwardError;
  const allowed = spread ? active / 3 : 2 + 4 * sampled + 3 * Math.sqrt(sampled);
  if (off > allowed && !statistical) return 0;
  return limit + 4 * Math.sqrt(forwardError) + (3 * Math.max(peakOf(a), peakOf(b))) / (a.l2 || b.l2);
}
