// The SIMD kernels and the fixed workspace they run in. Every use is synchronous: load a block, run, read the result.
import { readFileSync } from 'node:fs';
import path from 'node:path';
import { decodeInto } from './decode';
import { DTYPES, type DType } from './dtype';

/** Elements per kernel call; two blocks fit a core's L2 cache. */
export const BLOCK = 16384;
/** Rows of the sign matrix that `project` multiplies by. */
export const SIGN_ROWS = 4096;

interface Exports {
  widen(from: number, to: number, count: number): void;
  summarise(values: number, count: number, out: number): void;
  project(values: number, count: number, signs: number, out: number): void;
  differ(a: number, b: number, count: number, near: number, far: number, out: number): void;
}

class Workspace {
  /** One block of each side of a comparison. */
  readonly blocks: readonly [Float64Array, Float64Array];
  readonly signs: Float64Array;
  private readonly raw: Uint8Array;
  private readonly out: Float64Array;
  private readonly run: Exports;

  constructor() {
    const memory = new WebAssembly.Memory({ initial: Math.ceil((3 * BLOCK + SIGN_ROWS * 8 + 256) / 8192) });
    const module = new WebAssembly.Module(readFileSync(path.join(__dirname, 'kernels.wasm')));
    this.run = new WebAssembly.Instance(module, { env: { memory } }).exports as unknown as Exports;
    let next = 1024;
    const take = (count: number): Float64Array =>
      new Float64Array(memory.buffer, (next += 8 * count) - 8 * count, count);
    this.blocks = [take(BLOCK), take(BLOCK)];
    this.signs = take(SIGN_ROWS * 8);
    this.raw = new Uint8Array(memory.buffer, take(BLOCK).byteOffset, 8 * BLOCK);
    this.out = take(8);
  }

  /** Decodes at most one block of elements into a side's buffer, and returns the values. */
  load(side: 0 | 1, bytes: Uint8Array, dtype: DType): Float64Array {
    const block = this.blocks[side];
    const count = bytes.length / DTYPES[dtype].bytes;
    this.raw.set(bytes);
    if (dtype === 'float32') this.run.widen(this.raw.byteOffset, block.byteOffset, count);
    else decodeInto(block, this.raw.subarray(0, bytes.length), dtype);
    return block.subarray(0, count);
  }

  summarise(values: Float64Array): { min: number; max: number; sum: number; squares: number } {
    const { out } = this;
    this.run.summarise(values.byteOffset, values.length, out.byteOffset);
    return { min: out[0]!, max: out[1]!, sum: out[2]!, squares: out[3]! };
  }

  /** Multiplies `count` values from `start` by the signs from `signRow` on. The result lasts until the next call. */
  project(values: Float64Array, start: number, count: number, signRow: number): Float64Array {
    this.run.project(values.byteOffset + 8 * start, count, this.signs.byteOffset + 64 * signRow, this.out.byteOffset);
    return this.out;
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

interface BlockDifference {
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
