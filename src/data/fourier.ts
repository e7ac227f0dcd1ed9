// The discrete Fourier transform of any length. fft.js does powers of two, and Bluestein's chirps turn the rest into those.
import FFT from 'fft.js';

/** Real and imaginary parts alternate. The result is a new array. */
export type Transform = (values: Float64Array) => Float64Array;

function times(x: Float64Array, y: Float64Array, out: Float64Array, count: number): Float64Array {
  for (let at = 0; at < 2 * count; at += 2) {
    const real = x[at]! * y[at]! - x[at + 1]! * y[at + 1]!;
    out[at + 1] = x[at]! * y[at + 1]! + x[at + 1]! * y[at]!;
    out[at] = real;
  }
  return out;
}

export function fourier(length: number): Transform {
  const isPower = length > 1 && (length & (length - 1)) === 0;
  const size = isPower ? length : 2 ** Math.ceil(Math.log2(2 * length));
  const fft = new FFT(size);
  const run = (method: 'transform' | 'inverseTransform', values: Float64Array): Float64Array => {
    const out = new Float64Array(2 * size);
    fft[method](out, values);
    return out;
  };
  if (isPower) return (values) => run('transform', values);
  const [chirp, kernel] = [new Float64Array(2 * length), new Float64Array(2 * size)];
  for (let at = 0; at < length; at++) {
    const angle = (Math.PI * ((at * at) % (2 * length))) / length;
    chirp.set([Math.cos(angle), -Math.sin(angle)], 2 * at);
    for (const place of [at, (size - at) % size]) kernel.set([Math.cos(angle), Math.sin(angle)], 2 * place);
  }
  const response = run('transform', kernel);
  return (values) => {
    const spectrum = run('transform', times(values, chirp, new Float64Array(2 * size), length));
    return times(
      run('inverseTransform', times(spectrum, response, spectrum, size)),
      chirp,
      new Float64Array(2 * length),
      length,
    );
  };
}
