// Robust estimates of the scatter in a sequence, and the fit that says where a gap began.

export function median(values: ArrayLike<number>): number {
  const sorted = Float64Array.from(values).sort();
  return sorted.length > 0 ? (sorted[sorted.length >> 1]! + sorted[(sorted.length - 1) >> 1]!) / 2 : 0;
}

/** The standard deviation that changes over `lag` places show, with neither a trend nor a few outliers counted. */
export function scatter(values: Float64Array, lag = 1): number {
  const changes = values.subarray(lag).map((value, at) => value - values[at]!);
  const centre = median(changes);
  const sizes = changes.map((change) => Math.abs(change - centre)).sort();
  // The mean of the smallest four fifths is 0.56 deviations of a change.
  const kept = sizes.subarray(0, Math.max(Math.floor(0.8 * sizes.length), 1));
  return kept.reduce((total, size) => total + size, 0) / (kept.length || 1) / 0.56 / Math.SQRT2;
}

/** The mean of each `width` values in a row, by the first of them. */
export function windowMeans(values: Float64Array, width: number): Float64Array {
  let total = values.subarray(0, width - 1).reduce((sum, value) => sum + value, 0);
  return Float64Array.from(
    { length: values.length - width + 1 },
    (_, at) => (total += values[at + width - 1]! - (values[at - 1] ?? 0)) / width,
  );
}

export interface Onset {
  /** The first place that is off. */
  index: number;
  abrupt: boolean;
}

/** Fits "zero, and then a step, a ramp or a parabola" by least squares, at every place. */
export function fitOnset(values: Float64Array): Onset {
  const best = [0, 1, 2].map(() => ({ index: 0, gain: -1 }));
  // With k = 1 at `index`, these are the sums of value·kᵖ and of k²ᵖ.
  let [s0, s1, s2, squares, fourths] = [0, 0, 0, 0, 0];
  for (let index = values.length - 1, count = 1; index >= 0; index--, count++) {
    s0 += values[index]!;
    s2 += 2 * s1 + s0;
    s1 += s0;
    squares += count ** 2;
    fourths += count ** 4;
    [s0 ** 2 / count, s1 ** 2 / squares, s2 ** 2 / fourths].forEach((gain, power) => {
      if (gain >= best[power]!.gain) best[power] = { index, gain };
    });
  }
  const [step, ramp, parabola] = best as [(typeof best)[0], (typeof best)[0], (typeof best)[0]];
  // A parabola starts so gently that noise moves its start far, so it must be clearly better.
  const margin = 6 * scatter(values) ** 2;
  const gradual = parabola.gain > ramp.gain + margin ? parabola : ramp;
  return step.gain >= gradual.gain ? { index: step.index, abrupt: true } : { index: gradual.index, abrupt: false };
}
