// Runs one of our wasm kernels on TF.js's tensors: in place on the wasm backend, and on copies on any other.
import fs from 'node:fs';
import path from 'node:path';
import type { BackendWasm } from '@tensorflow/tfjs-backend-wasm';
import { elementCount } from '../tensor/dtype';
import { bytesOf } from '../tensor/source';
import { MAX_RESIDENT_BYTES, Residents } from './resident';
import tf from './tf';
import { startWasm, type WasmModule } from './wasm';

export type Values = Float32Array | Int32Array | Uint8Array;

type Kernel = (...args: number[]) => number;
type Kernels = Record<
  | 'sumWideRows'
  | 'sumColumn'
  | 'countOthers'
  | 'spreadBooleans'
  | 'logic'
  | 'combine'
  | 'reduceBooleanColumn'
  | 'sparseProduct'
  | 'largestMagnitude'
  | 'reduceFloats'
  | 'reduceIntegers'
  | 'reduceBooleans'
  | 'gather'
  | 'findNonZero'
  | 'dropout',
  Kernel
>;

/** How many float32 values an instruction takes. Some kernels need rows at least so wide. */
export const SIMD_WIDTH = 4;

const ARRAYS = { float32: Float32Array, int32: Int32Array, bool: Uint8Array };

const instances = new WeakMap<WasmModule, Kernels>();
const residents = new WeakMap<WasmModule, Residents>();
let spare: WasmModule | undefined;

function kernelsIn(module: WasmModule): Kernels {
  if (!instances.has(module)) {
    const exported = Object.values((module as unknown as { asm: object }).asm);
    const memory = exported.find((value): value is WebAssembly.Memory => value instanceof WebAssembly.Memory)!;
    const binary = new WebAssembly.Module(fs.readFileSync(path.join(__dirname, 'kernels.wasm')));
    instances.set(module, new WebAssembly.Instance(binary, { env: { memory } }).exports as Kernels);
  }
  return instances.get(module)!;
}

/** The wasm backend, if it runs. It may be that of another copy of the package. */
const wasmBackend = (): BackendWasm | undefined =>
  tf.getBackend() === 'wasm' ? (tf.backend() as BackendWasm) : undefined;

/** A tensor's values, without a copy where possible. They last until the next operation. */
export function viewOf(tensor: tf.TensorInfo): Values {
  const values = (wasmBackend()?.typedArrayFromHeap(tensor) ?? tf.engine().readSync(tensor.dataId)) as Values;
  // The cpu backend casts without loss by relabelling the same array.
  const Type = ARRAYS[tensor.dtype as keyof typeof ARRAYS];
  return values[Symbol.toStringTag] === Type.name ? values : Type.from(values);
}

/** The memory of one kernel call. */
export class Heap {
  readonly kernels: Kernels;
  private readonly backend = wasmBackend();
  private readonly module: WasmModule;
  private readonly borrowed: number[] = [];

  private constructor() {
    this.module = (this.backend?.wasm as WasmModule | undefined) ?? (spare ??= startWasm());
    this.kernels = kernelsIn(this.module);
  }

  static use<T>(action: (heap: Heap) => T): T {
    const heap = new Heap();
    try {
      return action(heap);
    } finally {
      for (const address of heap.borrowed) heap.module._free(address);
    }
  }

  allocate(bytes: number): number {
    this.borrowed.push(this.module._malloc(bytes) >>> 0);
    return this.borrowed.at(-1)!;
  }

  copy(values: Values): number {
    const address = this.allocate(values.byteLength);
    this.module.HEAPU8.set(bytesOf(values), address);
    return address;
  }

  /** Like `copy`, for an array that never changes and is likely to be used again. */
  resident(values: Int32Array | Float32Array): number {
    if (values.byteLength > MAX_RESIDENT_BYTES) return this.copy(values);
    if (!residents.has(this.module)) residents.set(this.module, new Residents(this.module));
    return residents.get(this.module)!.addressOf(values);
  }

  read(address: number, bytes: number): ArrayBuffer {
    return this.module.HEAPU8.slice(address, address + bytes).buffer;
  }

  addressOf(tensor: tf.TensorInfo): number {
    return this.backend?.getMemoryOffset(tensor.dataId) ?? this.copy(viewOf(tensor));
  }

  /** Has `fill` write a new tensor. */
  output(shape: number[], dtype: tf.DataType, fill: (address: number) => void): tf.TensorInfo {
    if (this.backend) {
      const result = this.backend.makeOutput(shape, dtype);
      try {
        fill(this.addressOf(result));
      } catch (error) {
        this.backend.disposeData(result.dataId);
        throw error;
      }
      return result;
    }
    const Type = ARRAYS[dtype as keyof typeof ARRAYS];
    const bytes = elementCount(shape) * Type.BYTES_PER_ELEMENT;
    const address = this.allocate(bytes);
    fill(address);
    return { dataId: tf.backend().write(new Type(this.read(address, bytes)), shape, dtype), shape, dtype };
  }
}

/** Of a float32 tensor. It is NaN if any value is. */
export const largestMagnitude = (x: tf.TensorInfo): number =>
  Heap.use((heap) => heap.kernels.largestMagnitude(heap.addressOf(x), elementCount(x.shape)));
