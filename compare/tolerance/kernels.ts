// Limits for errors in the frameworks' own kernels, which a port cannot mend. Each framework's profile says which it has.
import { norm } from '../../src/collections';
import type { Row } from '../../src/run/row';
import { peakOf } from '../../src/tensor/statistics';
import { countOf, rms, type Pair } from '../model/pair';
import type { Tolerance } from './rounding';

/** A tanh that returns ±1 from `from` on is off by 1 − tanh(from), which is 9e-5 for 5. Just before, it is off by a tenth more. */
const shortfallOf = (from: number): number => 1.1 * (1 - Math.tanh(from));
/** Below that, it is a ratio of polynomials whose error falls at least as fast as this power of its input. */
const ERROR_POWER = 8;
/** Values this near to ±1 may be those of a tanh that has saturated on one side: 1 − tanh(4.2). */
const NEARLY_SATURATED = 0.9995;
/** The tanh form of GELU gives its tanh 5 when its own input is 3.8, and less in proportion below that. */
const INPUT_FACTOR = 1.35;
/** The derivative 1 − tanh² drops to 0 from twice the shortfall, and GELU multiplies that by up to 5. */
const GRADIENT_FACTOR = 10;

/** Whether a tensor may be the result of a tanh that saturated. */
export function looksLikeSaturatedTanh(row: Row): boolean {
  return peakOf(row) > NEARLY_SATURATED && peakOf(row) <= 1 && row.min < 0 && row.dtype === 'float32';
}

/** To be added to the limit of a tanh's result, or of a recurrent layer's. */
export function saturatedTanh(from: number): Tolerance {
  return { limit: shortfallOf(from), reason: 'a tanh kernel that saturates early' };
}

/** To be added to the limits of the gradients, once a tanh may have saturated. */
export function saturatedTanhGradient(from: number): Tolerance {
  return { limit: GRADIENT_FACTOR * shortfallOf(from), reason: 'a tanh kernel that saturates early' };
}

/**
 * An elementwise function of the form x · tanh(…), such as GELU or Mish, is then off by |x| × the error of that tanh,
 * which is large only where |x| is. Another formula is off for small inputs too, so the limit is 0 unless this explains
 * the sampled elements to within `limit`.
 */
export function saturatedInside(site: { input: Pair; output: Pair; from: number; limit: number }): Tolerance {
  const { input, output, from, limit } = site;
  const refused = { ...saturatedTanh(from), limit: 0 };
  if (input.mismatch || countOf(input.a) !== countOf(output.a) || input.a.sample.length === 0) return refused;
  const errorAt = (x: number): number =>
    shortfallOf(from) * Math.min(1, (INPUT_FACTOR * Math.abs(x)) / from) ** ERROR_POWER;
  const unexplained = Array.from(input.a.sample, (x, at) =>
    Math.max(0, Math.abs(output.a.sample[at]! - output.b.sample[at]!) - Math.abs(x) * errorAt(x)),
  );
  if (!(norm(unexplained) <= limit * rms(output.a) * Math.sqrt(unexplained.length))) return refused;
  return { ...refused, limit: limit + (errorAt(peakOf(input.a)) * input.a.l2) / output.a.l2 };
}
