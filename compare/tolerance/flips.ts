// Tells flipped ties from a wrong backward pass. Where an input lies within rounding of a ReLU's kink, or two inputs
// of a max-pool within rounding of each other, the gradient of that one element differs entirely. That is a large
// error in few places, whereas a wrong formula is off nearly everywhere.
import { peakOf } from '../../src/tensor/statistics';
import { countOf, normShift, rms, type Pair } from '../model/pair';
import { STOCK_MARGIN, type Tolerance } from './rounding';

/** With fewer expected flips than this, a difference is not put down to one. */
const IMPLAUSIBLE = 1e-4;
/** What flips can do to a gradient when the activations that would show them were not recorded. */
export const UNSEEN_FLIPS = 0.05;
/** The share of the sampled elements that flips may reach once further layers have spread them. */
const SPREAD_SHARE = 1 / 3;
/** However few flips are expected, this many may happen, and may hit the sample and the largest elements. */
const CHANCE_FLIPS = { sampled: 2, largest: 3 };
/** Flips add some elements and remove others, which leaves the norm. A wrong factor moves it by all of the error. */
const FACTOR_LIKE = 0.7;
/** Counts of rare events scatter by their root; this many of those are allowed. */
const DEVIATIONS = 3;

export interface FlipSite {
  gradient: Pair;
  /** The error in the activations, which is about the share of them that lies within rounding of a kink. */
  forwardError: number;
  /** The gradient's limit without flips. */
  limit: number;
  /** Further layers lay between the kink and this tensor, and have carried each flip to many elements. */
  spread: boolean;
}

/** The limit is 0 if the sample does not look like flips. A share p of flipped elements gives an error of √p. */
export function flippedTies({ gradient, forwardError, limit, spread }: FlipSite): Tolerance {
  const { a, b, mismatch, statistical } = gradient;
  const refused = { limit: 0, reason: 'flipped ties' };
  if (mismatch || countOf(a) * forwardError < IMPLAUSIBLE) return refused;
  let [active, off] = [0, 0];
  a.sample.forEach((x, i) => {
    const y = b.sample[i]!;
    if (x !== 0 || y !== 0) active++;
    if (Math.abs(x - y) > limit * (rms(a) + Math.abs(x))) off++;
  });
  const expected = a.sample.length * forwardError;
  const local = CHANCE_FLIPS.sampled + STOCK_MARGIN * expected + DEVIATIONS * Math.sqrt(expected);
  if (off > (spread ? SPREAD_SHARE * active : local) && !statistical) return refused;
  const single = Math.max(peakOf(a), peakOf(b)) / (a.l2 || b.l2);
  if (normShift(gradient) > Math.max(FACTOR_LIKE * gradient.error, CHANCE_FLIPS.largest * single) && !statistical)
    return refused;
  return { ...refused, limit: limit + STOCK_MARGIN * Math.sqrt(forwardError) + CHANCE_FLIPS.largest * single };
}
