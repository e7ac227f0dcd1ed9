// The values of a TF.js tensor, kept after the tensor is disposed.
import type { DType } from '../../src/tensor/dtype';
import type { Core, Tensor } from './types';

export interface Value {
  /** Equal for values of the very same tensor. */
  id: number;
  dtype: DType;
  shape: readonly number[];
  data: Float64Array | Float32Array | Int32Array | Uint8Array;
}

let madeUp = 0;

/** A value that no single tensor stands behind. */
export function newValue(data: Value['data'], shape: readonly number[], dtype: DType = 'float32'): Value {
  return { id: --madeUp, dtype, shape, data };
}

export function isReadable(tensor: Tensor): boolean {
  return ['float32', 'int32', 'bool'].includes(tensor.dtype);
}

export function valueOf(tensor: Tensor): Value {
  // The cpu backend casts without loss by relabelling the same array.
  const [data, Type] = [
    tensor.dataSync(),
    tensor.dtype === 'float32' ? Float32Array : tensor.dtype === 'int32' ? Int32Array : Uint8Array,
  ];
  const value = newValue(
    data[Symbol.toStringTag] === Type.name ? data : Type.from(data),
    tensor.shape,
    tensor.dtype as DType,
  );
  return 'trainable' in tensor ? value : { ...value, id: tensor.id }; // a variable keeps its id as it changes
}

export function tensorsIn(tf: Core, value: unknown): [string, Tensor][] {
  const entries = value instanceof tf.Tensor ? [['0', value] as const] : Object.entries(Object(value) as object);
  return entries.filter((entry): entry is [string, Tensor] => entry[1] instanceof tf.Tensor && isReadable(entry[1]));
}

export function subtract(a: Value, b: Value): Value {
  return newValue(
    Float32Array.from(a.data, (x, i) => x - b.data[i]!),
    a.shape,
  );
}

export function add(a: Value, b: Value | undefined): Value {
  return b
    ? newValue(
        Float32Array.from(a.data, (x, i) => x + b.data[i]!),
        a.shape,
      )
    : a;
}

/** Joins values along their first axis. */
export function concatenate(parts: Value[]): Value {
  const first = parts[0]!;
  const data = new (first.data.constructor as new (length: number) => Value['data'])(
    parts.reduce((length, part) => length + part.data.length, 0),
  );
  parts.reduce((offset, part) => (data.set(part.data, offset), offset + part.data.length), 0);
  const rows = parts.reduce((count, part) => count + (part.shape[0] ?? 1), 0);
  return newValue(data, [rows, ...first.shape.slice(1)], first.dtype);
}
