// A summary of constant size from which the distance between two tensors can be estimated.
// The definition is part of the run format (docs/run-format.md); dump/python/mg_align/fingerprint.py is its twin.
import { DTYPES, elementCount, type DType } from './dtype';
import { BLOCK, SIGN_ROWS, workspace } from './kernels';
import { bytesOf, chunksOf, type TensorSource } from './source';
import { StatisticsAccumulator, type Statistics } from './statistics';

export const SKETCH_SIZE = 64;
export const SAMPLE_SIZE = 128;

export interface Fingerprint extends Statistics {
  dtype: DType;
  shape: readonly number[];
  /** UᵀXV, 8 × 8 in row-major order, with NaN and Inf counted as 0. */
  sketch: Float32Array | Float64Array;
  /** The values at `samplePositions`. */
  sample: Float32Array | Float64Array;
  /** If `l2` is an estimate, the share of it by which it may be off. `max` and `min` are then those of a sample. */
  uncertainty?: number;
}

const enum Stream {
  Rows = 1,
  Columns = 2,
  Sample = 3,
}

function hash(index: number, stream: Stream): number {
  let x = (Math.imul(index, 4) + stream) >>> 0;
  x = Math.imul(x ^ (x >>> 16), 0x85ebca6b);
  x = Math.imul(x ^ (x >>> 13), 0xc2b2ae35);
  return (x ^ (x >>> 16)) >>> 0;
}

const sign = (bits: number, column: number): number => 1 - 2 * ((bits >>> column) & 1);

/** The width of X: the least power of two whose square holds the tensor, up to a limit. */
function sketchWidth(count: number): number {
  let width = 1;
  while (width * width < count && width < SIGN_ROWS) width *= 2;
  return width;
}

/**
 * The flat positions that are sampled: all of a small tensor, otherwise one from each of equal stretches. When the
 * count is a square, the second half mirrors the first across the diagonal, which exposes a transposed matrix.
 */
export function samplePositions(count: number): number[] {
  if (count <= SAMPLE_SIZE) return Array.from({ length: count }, (_, position) => position);
  const side = Math.round(Math.sqrt(count));
  const stretches = side * side === count ? SAMPLE_SIZE / 2 : SAMPLE_SIZE;
  const positions = Array.from({ length: stretches }, (_, k) => {
    const start = Math.floor((k * count) / stretches);
    return start + (hash(k, Stream.Sample) % (Math.floor(((k + 1) * count) / stretches) - start));
  });
  if (stretches === SAMPLE_SIZE) return positions;
  return [...positions, ...positions.map((position) => (position % side) * side + Math.floor(position / side))];
}

/** The sketch of a tensor of `count` elements that has ones at these flat positions, and zeros elsewhere. */
export function sketchOfOnes(positions: readonly number[], count: number): Float64Array {
  const [sketch, width, side] = [new Float64Array(SKETCH_SIZE), sketchWidth(count), Math.sqrt(SKETCH_SIZE)];
  for (const position of positions) {
    const [row, column] = [hash(Math.floor(position / width), Stream.Rows), hash(position % width, Stream.Columns)];
    for (let at = 0; at < SKETCH_SIZE; at++) sketch[at]! += sign(row, Math.floor(at / side)) * sign(column, at % side);
  }
  return sketch;
}

let signsReady = false;

export class Fingerprinter {
  private readonly statistics = new StatisticsAccumulator();
  private readonly sketch = new Float64Array(SKETCH_SIZE);
  private readonly positions: number[];
  private readonly sample: Float64Array;
  private readonly width: number;
  private done = 0;

  constructor(
    private readonly dtype: DType,
    private readonly shape: readonly number[],
  ) {
    this.width = sketchWidth(elementCount(shape));
    this.positions = samplePositions(elementCount(shape));
    this.sample = new Float64Array(this.positions.length);
    const { patterns } = workspace();
    if (!signsReady) patterns.forEach((_, i) => (patterns[i] = hash(i, Stream.Columns) & 0xff));
    signsReady = true;
  }

  add(bytes: Uint8Array): void {
    const step = BLOCK * DTYPES[this.dtype].bytes;
    for (let at = 0; at < bytes.length; at += step) {
      this.addBlock(workspace().load(0, bytes.subarray(at, at + step), this.dtype));
    }
  }

  private addBlock(values: Float64Array): void {
    const { done, sketch, width } = this;
    this.positions.forEach((position, k) => {
      if (position >= done && position < done + values.length) this.sample[k] = values[position - done]!;
    });
    if (!this.statistics.add(values).plain) values.forEach((x, i) => Number.isFinite(x) || (values[i] = 0));
    for (let at = 0; at < values.length;) {
      const column = (done + at) % width;
      const count = Math.min(width - column, values.length - at);
      const products = workspace().project(values, at, count, column);
      const bits = hash(Math.floor((done + at) / width), Stream.Rows);
      for (let k = 0; k < SKETCH_SIZE; k++) sketch[k]! += sign(bits, k >> 3) * products[k & 7]!;
      at += count;
    }
    this.done += values.length;
  }

  result(): Fingerprint {
    const { dtype, shape, sketch, sample } = this;
    return { dtype, shape, ...this.statistics.result(), sketch, sample };
  }
}

export async function fingerprint(source: TensorSource): Promise<Fingerprint> {
  const fingerprinter = new Fingerprinter(source.dtype, source.shape);
  for await (const chunk of chunksOf(source)) fingerprinter.add(chunk);
  return fingerprinter.result();
}

/** The fingerprint of raw elements in memory. */
export function fingerprintData(data: ArrayBufferView, dtype: DType, shape: readonly number[]): Fingerprint {
  const fingerprinter = new Fingerprinter(dtype, shape);
  fingerprinter.add(bytesOf(data));
  return fingerprinter.result();
}

/** ‖a − scale·b‖ over the positions where both are finite. */
function gap(a: ArrayLike<number>, b: ArrayLike<number>, scale: number): number {
  let squares = 0;
  for (let i = 0; i < a.length; i++) {
    const difference = a[i]! - scale * b[i]!;
    if (Number.isFinite(difference)) squares += difference * difference;
  }
  return Math.sqrt(squares);
}

/** Estimates ‖a − scale·b‖ for tensors with equal element counts. Exact when the sample is the whole tensor. */
export function estimateDistance(a: Fingerprint, b: Fingerprint, scale = 1): number {
  const sampled = gap(a.sample, b.sample, scale);
  if (elementCount(a.shape) <= SAMPLE_SIZE) return sampled;
  // The true distance is at least the difference of the norms, and about the distance over the samples or more.
  const normGap = a.uncertainty || b.uncertainty ? 0 : Math.abs(a.l2 - Math.abs(scale) * b.l2);
  const floor = Math.max(normGap, sampled);
  return Math.max(gap(a.sketch, b.sketch, scale) / Math.sqrt(SKETCH_SIZE), floor);
}
