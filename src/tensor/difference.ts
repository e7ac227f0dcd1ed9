// Element-by-element comparison of two tensors in one streaming pass. It measures; it does not judge.
import { InputError } from '../errors';
import { DTYPES, elementCount, unravel, type DType } from './dtype';
import { Fingerprinter, type Fingerprint } from './fingerprint';
import { BLOCK, workspace, type BlockDifference } from './kernels';
import { CHUNK, chunksOf, type TensorSource } from './source';
import { isPlain, StatisticsAccumulator, type Statistics } from './statistics';

const NEAR = 0.001;
const FAR = 0.005;
/** Magnitudes from here up that both sides share are taken for the fill of a mask, such as -1e9. */
export const MASK_FILL = 1e4;

/** The element at which an error peaks. */
export interface Extreme {
  value: number;
  /** Coordinates in A. */
  index: number[];
  a: number;
  b: number;
}

/** Norms and extremes cover the positions where both tensors are finite. */
export interface Difference {
  a: Statistics;
  b: Statistics;
  /** ‖a − b‖ */
  distance: number;
  /** ‖a − b‖ / ‖a‖, or over ‖b‖ when a is all zero. A mask's fill is left out of the norm, where it would hide all else. */
  relativeL2: number;
  /** 1 when both are all zero, 0 when one is. */
  cosine: number;
  maxAbsolute: Extreme | null;
  /** The largest |a − b| / |a| where a is not 0. */
  maxRelative: Extreme | null;
  /** The share of elements with |a − b| ≤ 0.001·|a|. */
  withinOneThousandth: number;
  /** The share of elements with |a − b| ≤ 0.005·|a|. */
  withinFiveThousandths: number;
  /** The positions where one side is NaN or Inf and the other is not the same; `value` is their number. */
  nonFiniteMismatch: Extreme | null;
}

/** a − b at a position of the current block. */
type Subtraction = (i: number) => number;

const areFloat32 = (dtypes: readonly DType[]): boolean => dtypes.every((dtype) => dtype === 'float32');
const isWideInteger = (dtype: DType): boolean => dtype === 'int64' || dtype === 'uint64';

function wideIntegers(bytes: Uint8Array, dtype: DType): BigInt64Array | BigUint64Array {
  const Wide = dtype === 'int64' ? BigInt64Array : BigUint64Array;
  return new Wide(bytes.buffer as ArrayBuffer, bytes.byteOffset, bytes.length / 8);
}

class DifferenceAccumulator {
  private readonly statistics = [new StatisticsAccumulator(), new StatisticsAccumulator()] as const;
  private distance = 0;
  /** ‖a‖ without the mask fill. */
  private scale = 0;
  /** Σab is kept as dot · dotScale², so that it cannot overflow. */
  private dot = 0;
  private dotScale = 0;
  private beyondNear = 0;
  private beyondFar = 0;
  private maxAbsolute: Extreme | null = null;
  private maxRelative: Extreme | null = null;
  private nonFiniteMismatch: Extreme | null = null;
  private done = 0;

  constructor(
    private readonly shape: readonly number[],
    private readonly dtypes: readonly [DType, DType],
  ) {}

  addBlock(bytesA: Uint8Array, bytesB: Uint8Array): void {
    if (areFloat32(this.dtypes) && this.addIfUneventful(bytesA, bytesB)) return;
    const a = workspace().load(0, bytesA, this.dtypes[0]);
    const b = workspace().load(1, bytesB, this.dtypes[1]);
    const [summaryA, summaryB] = [this.statistics[0].add(a), this.statistics[1].add(b)];
    const peak = Math.max(summaryA.peak, summaryB.peak);
    if (summaryA.plain && summaryB.plain && summaryA.peak < MASK_FILL) this.addPlain(a, b, summaryA.l2);
    else if (peak >= 2 ** 53 && this.dtypes.every(isWideInteger)) {
      const [x, y] = [wideIntegers(bytesA, this.dtypes[0]), wideIntegers(bytesB, this.dtypes[1])];
      this.addCarefully(a, b, peak, (i) => Number(x[i]! - y[i]!));
    } else this.addCarefully(a, b, peak, (i) => a[i]! - b[i]!);
    this.done += a.length;
  }

  /** The quick way for most float32 blocks: those with ordinary values, and with no error larger than all before. */
  private addIfUneventful(bytesA: Uint8Array, bytesB: Uint8Array): boolean {
    const count = bytesA.length / 4;
    if (count < BLOCK) return false;
    const block = workspace().differ32(bytesA, bytesB, NEAR, FAR);
    const isUneventful =
      isPlain(block.a) &&
      isPlain(block.b) &&
      Math.max(-block.a.min, block.a.max) < MASK_FILL &&
      block.maxRelative < Infinity &&
      block.maxAbsolute <= Math.fround(this.maxAbsolute?.value ?? 0) &&
      block.maxRelative <= Math.fround(this.maxRelative?.value ?? 0);
    if (!isUneventful) return false;
    this.addSums(block, this.statistics[0].addPlain(count, block.a).l2);
    this.statistics[1].addPlain(count, block.b);
    this.done += count;
    return true;
  }

  private addSums(block: BlockDifference, normA: number): void {
    this.merge(Math.sqrt(block.squares), normA, block.dot, 1);
    this.beyondNear += block.beyondNear;
    this.beyondFar += block.beyondFar;
  }

  private addPlain(a: Float64Array, b: Float64Array, normA: number): void {
    const block = workspace().differ(a.length, NEAR, FAR);
    this.addSums(block, normA);
    if (block.maxAbsolute > (this.maxAbsolute?.value ?? 0)) {
      const at = a.findIndex((x, i) => Math.abs(x - b[i]!) === block.maxAbsolute);
      this.maxAbsolute = this.extreme(block.maxAbsolute, at, a, b);
    }
    if (block.maxRelative > (this.maxRelative?.value ?? 0)) {
      const at = a.findIndex((x, i) => x !== 0 && Math.abs((x - b[i]!) / x) === block.maxRelative);
      this.maxRelative = this.extreme(block.maxRelative, at, a, b);
    }
  }

  /** The same sums for a block with NaN, Inf, a mask's fill, or magnitudes whose squares leave float64. */
  private addCarefully(a: Float64Array, b: Float64Array, peak: number, subtract: Subtraction): void {
    const unit = peak > 1e100 || (peak < 1e-100 && peak > 0) ? peak : 1;
    let [squares, squaresA, dot] = [0, 0, 0];
    for (let i = 0; i < a.length; i++) {
      const x = a[i]!;
      const y = b[i]!;
      if (!Number.isFinite(x) || !Number.isFinite(y)) {
        if (Object.is(x, y)) continue;
        (this.nonFiniteMismatch ??= this.extreme(0, i, a, b)).value++;
        this.beyondNear++;
        this.beyondFar++;
        continue;
      }
      const gap = Math.abs(subtract(i));
      const size = Math.abs(x);
      squares += (gap / unit) ** 2;
      dot += (x / unit) * (y / unit);
      if (gap > 0 || size < MASK_FILL) squaresA += (x / unit) ** 2;
      if (gap > NEAR * size) this.beyondNear++;
      if (gap > FAR * size) this.beyondFar++;
      if (gap > (this.maxAbsolute?.value ?? 0)) this.maxAbsolute = this.extreme(gap, i, a, b);
      if (size > 0 && gap / size > (this.maxRelative?.value ?? 0)) this.maxRelative = this.extreme(gap / size, i, a, b);
    }
    this.merge(unit * Math.sqrt(squares), unit * Math.sqrt(squaresA), dot, unit);
  }

  private merge(distance: number, scale: number, dot: number, dotScale: number): void {
    this.distance = Math.hypot(this.distance, distance);
    this.scale = Math.hypot(this.scale, scale);
    if (dot === 0) return;
    const common = Math.max(this.dotScale, dotScale);
    this.dot = this.dot * (this.dotScale / common) ** 2 + dot * (dotScale / common) ** 2;
    this.dotScale = common;
  }

  private extreme(value: number, i: number, a: Float64Array, b: Float64Array): Extreme {
    return { value, index: unravel(this.done + i, this.shape), a: a[i]!, b: b[i]! };
  }

  result(): Difference {
    const [a, b] = [this.statistics[0].result(), this.statistics[1].result()];
    const { distance, dot, dotScale, maxAbsolute, maxRelative, nonFiniteMismatch } = this;
    const cosine = a.l2 && b.l2 ? dot * (dotScale / a.l2) * (dotScale / b.l2) : Number(a.l2 === b.l2);
    return {
      a,
      b,
      distance,
      relativeL2: distance && distance / (this.scale || a.l2 || b.l2),
      cosine: Math.max(-1, Math.min(1, cosine)),
      maxAbsolute,
      maxRelative,
      withinOneThousandth: 1 - this.beyondNear / (this.done || 1),
      withinFiveThousandths: 1 - this.beyondFar / (this.done || 1),
      nonFiniteMismatch,
    };
  }
}

/** `onChunks` is shown each piece of the two tensors when it is done. */
async function measure(
  a: TensorSource,
  b: TensorSource,
  onChunks: (x: Uint8Array, y: Uint8Array) => void,
): Promise<Difference> {
  if (elementCount(a.shape) !== elementCount(b.shape)) {
    throw new InputError('tensors', `cannot compare [${a.shape.join(', ')}] with [${b.shape.join(', ')}]`);
  }
  const accumulator = new DifferenceAccumulator(a.shape, [a.dtype, b.dtype]);
  const [stepA, stepB] = [BLOCK * DTYPES[a.dtype].bytes, BLOCK * DTYPES[b.dtype].bytes];
  const buffers = areFloat32([a.dtype, b.dtype]) ? workspace().spareBuffers : undefined;
  if (buffers) workspace().spareBuffers = undefined;
  const [chunksA, chunksB] = [chunksOf(a, CHUNK, buffers?.[0]), chunksOf(b, CHUNK, buffers?.[1])];
  try {
    for (;;) {
      const [{ value: x }, { value: y }] = await Promise.all([chunksA.next(), chunksB.next()]);
      if (!x || !y) return accumulator.result();
      for (let i = 0; i * stepA < x.length; i++) {
        accumulator.addBlock(x.subarray(i * stepA, (i + 1) * stepA), y.subarray(i * stepB, (i + 1) * stepB));
      }
      onChunks(x, y);
    }
  } finally {
    await Promise.all([chunksA.return(), chunksB.return()]);
    // Only now is no read under way.
    if (buffers) workspace().spareBuffers = buffers;
  }
}

/**
 * Compares two tensors with equal element counts, position by position in row-major order.
 * `onProgress` is told the size of each piece as it is done.
 */
export function difference(
  a: TensorSource,
  b: TensorSource,
  onProgress?: (elements: number) => void,
): Promise<Difference> {
  return measure(a, b, (x) => onProgress?.(x.length / DTYPES[a.dtype].bytes));
}

/** The difference and both fingerprints, from one reading. */
export async function differenceWithFingerprints(
  a: TensorSource,
  b: TensorSource,
): Promise<{ a: Fingerprint; b: Fingerprint; difference: Difference }> {
  const [ofA, ofB] = [new Fingerprinter(a.dtype, a.shape), new Fingerprinter(b.dtype, b.shape)];
  const difference = await measure(a, b, (x, y) => {
    ofA.add(x);
    ofB.add(y);
  });
  return { a: ofA.result(), b: ofB.result(), difference };
}
