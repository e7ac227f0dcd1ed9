// Bounds on the operations that mix the columns of a row: a matrix product, and softmax.
import type tf from '../../runtime/tf';
import { add } from './arithmetic';
import { Bounded, ROUNDING, TINY, UNKNOWN, type Line } from './bounded';
import { LIBRARY_ERROR } from './curves';
import type { Tightener } from './tightener';

/** Partial sums that stay below this cannot overflow float32. */
const SAFE_SUM = 2 ** 127;
/** Terms that come as a row are about this much quicker to follow than single ones. */
const ROW_TERMS_PER_STEP = 8;

/** `x` times a kernel. In whatever order a backend adds n products, each passes through at most n roundings. */
export function times(x: Bounded, kernel: tf.Tensor): Bounded {
  const [weights, inputs, width] = [kernel.dataSync(), x.width, kernel.shape[1]!];
  const [middles, radii, errors] = [0, 1, 2].map(() => new Float64Array(x.rows * width)) as [
    Float64Array,
    Float64Array,
    Float64Array,
  ];
  const finite = weights.every(Number.isFinite);
  for (let row = 0; row < x.rows; row++) {
    const first = row * width;
    let count = 0;
    for (let k = 0, from = row * inputs; k < inputs; k++, from++) {
      const size = x.magnitude(from);
      if (size === 0) continue;
      const [middle, radius] = [x.middle(from), x.radius(from)];
      count++;
      for (let column = 0; column < width; column++) {
        const weight = weights[k * width + column]!;
        middles[first + column]! += weight * middle;
        radii[first + column]! += Math.abs(weight) * radius;
        errors[first + column]! += Math.abs(weight) * size;
      }
    }
    // One rounding more covers the float64 arithmetic above.
    const share = Math.expm1((count + 1) * ROUNDING);
    for (let at = first; at < first + width; at++)
      errors[at] = finite && errors[at]! * (1 + share) < SAFE_SUM ? share * errors[at]! + count * TINY : NaN;
  }
  const columns = Array.from({ length: width }, (_, column) =>
    Float32Array.from({ length: inputs }, (_, k) => weights[k * width + column]!),
  );
  const line: Line = (at, side, term) => {
    term(x, Math.floor(at / width) * inputs, columns[at % width]!);
    return side * errors[at]!;
  };
  return new Bounded(
    { ...x, width },
    (at) => [middles[at]! - radii[at]! - errors[at]!, middles[at]! + radii[at]! + errors[at]!],
    x.varies ? { line, exact: true, cost: 1 + inputs / ROW_TERMS_PER_STEP } : {},
  );
}

export function biased(x: Bounded, bias: tf.Tensor | undefined): Bounded {
  const values = bias?.dataSync();
  return values ? add(x, new Bounded(x, (at) => [values[at % x.width]!, values[at % x.width]!])) : x;
}

/** Softmax depends only on the gaps between a row's entries, and those have better bounds than the entries. */
export function softmax(x: Bounded, tightener: Tightener, logarithm = false): Bounded {
  const { width } = x;
  const steps = tightener.paused ? 0 : tightener.allowance(x.size * width);
  const gap = (a: number, b: number): number => (a === b ? 0 : tightener.gap(x, a, x, b, steps));
  /** Of each entry: the least and the most that the sum of exp(other − entry) can be, and the error of the result. */
  const [least, most, errors] = [0, 1, 2].map(() => new Float64Array(x.size)) as [
    Float64Array,
    Float64Array,
    Float64Array,
  ];
  for (let first = 0; first < x.size; first += width) {
    const spread =
      x.upper.subarray(first, first + width).reduce((a, b) => Math.max(a, b)) -
      x.lower.subarray(first, first + width).reduce((a, b) => Math.min(a, b));
    const error = LIBRARY_ERROR * (1 + (logarithm ? spread : 0)) + 2 * width * ROUNDING;
    errors.fill(spread < SAFE_SUM ? error : NaN, first, first + width);
    for (let a = first; a < first + width; a++) {
      for (let b = first; b < first + width; b++) {
        const lead = gap(a, b);
        most[a]! += Math.exp(-lead);
        least[b]! += Math.exp(lead);
      }
    }
  }
  const result = new Bounded(x, (at) => {
    const error = errors[at]!;
    if (Number.isNaN(error)) return UNKNOWN;
    if (!logarithm) return [Math.max(1 / most[at]! - error, 0), 1 / least[at]! + error];
    // A sum too large for float64 is at least this.
    return [-Math.log(most[at]!) - error, -Math.log(Math.min(least[at]!, Number.MAX_VALUE)) + error];
  });
  result.lead = (a, b) => {
    const lead = gap(a, b);
    if (logarithm) return lead - 2 * errors[a]!;
    return lead > 0 ? -Math.expm1(-lead) / most[a]! - 2 * errors[a]! : -Infinity;
  };
  return result;
}
