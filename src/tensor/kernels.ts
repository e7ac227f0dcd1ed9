// The SIMD kernels and the fixed workspace they run in. Every use is synchronous: load a block, run, read the result.
import { readFileSync } from 'node:fs';
import path from 'node:path';
import { decodeInto } from './decode';
import { DTYPES, type DType } from './dtype';
import { CHUNK } from './source';

/** Elements per kernel call; two blocks fit a core's L2 cache. */
export const BLOCK = 16384;
/** Rows of the sign matrix that `project` multiplies by. */
export const SIGN_ROWS = 4096;
/** A row of that matrix has one of this many patterns of eight signs. */
const PATTERNS = 256;
/** From this many values on, it is quicker to add up those of each pattern before multiplying. */
const FOR_GROUPS = 4 * PATTERNS;
/** Of 64 KiB: four blocks, four chunks of float32, and one for the rest. */
const MEMORY_PAGES = (4 * 8 * BLOCK + 4 * 4 * CHUNK) / 65536 + 1;

interface Exports {
  widen(from: number, to: number, count: number): void;
  summarise(values: number, count: number, out: number): void;
  project(values: number, count: number, patterns: number, signs: number, out: number): void;
  projectInGroups(values: number, count: number, patterns: number, signs: number, groups: number, out: number): void;
  sumPairs32(a: number, b: number, count: number, out: number): void;
  boundPairs32(a: number, b: number, count: number, near: number, far: number, out: number): void;
  differ(a: number, b: number, count: number, near: number, far: number, out: number): void;
}

/** Memory for two chunks of float32 values, into which `chunksOf` can read. */
export type ChunkBuffers = Uint8Array[];

class Workspace {
  /** One block of each side of a comparison. */
  readonly blocks: readonly [Float64Array, Float64Array];
  /** For each row of the sign matrix, a byte with a bit set for each −1. */
  readonly patterns: Uint8Array;
  /** Bytes that are read into these need no copying. One pass at a time may take them, and must put them back. */
  spareBuffers?: [ChunkBuffers, ChunkBuffers];
  /** The eight signs of each pattern. */
  private readonly signs: Float64Array;
  private readonly groups: Uint8Array;
  private readonly raw: readonly [Uint8Array, Uint8Array];
  private readonly out: Float64Array;
  private readonly run: Exports;

  constructor() {
    const memory = new WebAssembly.Memory({ initial: MEMORY_PAGES });
    const module = new WebAssembly.Module(readFileSync(path.join(__dirname, 'kernels.wasm')));
    this.run = new WebAssembly.Instance(module, { env: { memory } }).exports as unknown as Exports;
    let next = 1024;
    const bytes = (count: number): Uint8Array => new Uint8Array(memory.buffer, (next += count) - count, count);
    const floats = (count: number): Float64Array => new Float64Array(memory.buffer, bytes(8 * count).byteOffset, count);
    const chunks = (): ChunkBuffers => [bytes(4 * CHUNK), bytes(4 * CHUNK)];
    this.blocks = [floats(BLOCK), floats(BLOCK)];
    this.raw = [bytes(8 * BLOCK), bytes(8 * BLOCK)];
    this.spareBuffers = [chunks(), chunks()];
    this.patterns = bytes(SIGN_ROWS);
    this.signs = floats(8 * PATTERNS);
    this.signs.forEach((_, i) => (this.signs[i] = 1 - 2 * (((i >> 3) >> (i & 7)) & 1)));
    this.groups = bytes(8 * PATTERNS + PATTERNS);
    this.out = floats(8);
  }

  /** At most one block of elements, where the kernels can read them. */
  private inMemory(side: 0 | 1, bytes: Uint8Array): Uint8Array {
    const raw = this.raw[side];
    if (bytes.buffer === raw.buffer) return bytes;
    raw.set(bytes);
    return raw.subarray(0, bytes.length);
  }

  /** Decodes at most one block of elements into a side's buffer, and returns the values. */
  load(side: 0 | 1, bytes: Uint8Array, dtype: DType): Float64Array {
    const [block, raw] = [this.blocks[side], this.inMemory(side, bytes)];
    const count = bytes.length / DTYPES[dtype].bytes;
    if (dtype === 'float32') this.run.widen(raw.byteOffset, block.byteOffset, count);
    else decodeInto(block, raw, dtype);
    return block.subarray(0, count);
  }

  summarise(values: Float64Array): BlockSums {
    const { out } = this;
    this.run.summarise(values.byteOffset, values.length, out.byteOffset);
    return { min: out[0]!, max: out[1]!, sum: out[2]!, squares: out[3]! };
  }

  /** Multiplies `count` values from `start` by the signs from `signRow` on. The result lasts until the next call. */
  project(values: Float64Array, start: number, count: number, signRow: number): Float64Array {
    const [from, patterns] = [values.byteOffset + 8 * start, this.patterns.byteOffset + signRow];
    const [signs, groups, out] = [this.signs.byteOffset, this.groups.byteOffset, this.out.byteOffset];
    if (count < FOR_GROUPS) this.run.project(from, count, patterns, signs, out);
    else this.run.projectInGroups(from, count, patterns, signs, groups, out);
    return this.out;
  }

  /**
   * Both sides' sums and their difference, for a multiple of four float32 pairs. Faster than by way of
   * float64, but the largest errors are rounded to float32.
   */
  differ32(
    bytesA: Uint8Array,
    bytesB: Uint8Array,
    near: number,
    far: number,
  ): BlockDifference & Record<'a' | 'b', BlockSums> {
    const { out } = this;
    const [a, b, count] = [this.inMemory(0, bytesA).byteOffset, this.inMemory(1, bytesB).byteOffset, bytesA.length / 4];
    this.run.sumPairs32(a, b, count, out.byteOffset);
    const [sumA, squaresA, sumB, squaresB, squares, dot] = [out[0]!, out[1]!, out[2]!, out[3]!, out[4]!, out[5]!];
    this.run.boundPairs32(a, b, count, near, far, out.byteOffset);
    return {
      a: { min: out[0]!, max: out[1]!, sum: sumA, squares: squaresA },
      b: { min: out[2]!, max: out[3]!, sum: sumB, squares: squaresB },
      squares,
      dot,
      maxAbsolute: out[4]!,
      maxRelative: out[5]!,
      beyondNear: out[6]!,
      beyondFar: out[7]!,
    };
  }

  differ(count: number, near: number, far: number): BlockDifference {
    const { out } = this;
    const [a, b] = this.blocks;
    if (count % 2) a[count] = b[count] = 0;
    this.run.differ(a.byteOffset, b.byteOffset, count + (count % 2), near, far, out.byteOffset);
    return {
      squares: out[0]!,
      dot: out[1]!,
      maxAbsolute: out[2]!,
      maxRelative: out[3]!,
      beyondNear: out[4]!,
      beyondFar: out[5]!,
    };
  }
}

export interface BlockSums {
  min: number;
  max: number;
  sum: number;
  squares: number;
}

export interface BlockDifference {
  squares: number;
  dot: number;
  maxAbsolute: number;
  maxRelative: number;
  beyondNear: number;
  beyondFar: number;
}

let shared: Workspace | undefined;

export function workspace(): Workspace {
  return (shared ??= new Workspace());
}
