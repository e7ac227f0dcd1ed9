// Arithmetic on int32 that is exact or refused. TF.js's wraps round, and its backends differ on products and casts.
import { InputError } from '../errors';
import type { Operator } from './elementwise';
import { viewOf } from './heap';
import tf from './tf';

export const INT32 = { least: -(2 ** 31), most: 2 ** 31 - 1 };

export const isInt32 = (value: number): boolean => value === (value | 0);

const OPERATIONS = {
  '+': (a: number, b: number) => a + b,
  '-': (a: number, b: number) => a - b,
  '×': (a: number, b: number) => a * b,
};

/** `a` is a matrix. `b` is a scalar, or has as many rows; their widths are equal, or 1. */
export function exactly(a: tf.Tensor, operator: Operator, b: tf.Tensor): tf.Tensor2D {
  const [rows, leftWidth] = a.shape as [number, number];
  const rightWidth = b.shape[1] ?? 0;
  const width = Math.max(leftWidth, rightWidth);
  // A view lasts only until the next tensor is read, which may move it to this backend.
  const [left, right] = [viewOf(a).slice(), viewOf(b)];
  const [result, operate] = [new Int32Array(rows * width), OPERATIONS[operator]];
  for (let row = 0, at = 0; row < rows; row++) {
    for (let column = 0; column < width; column++) {
      const one = left[row * leftWidth + (leftWidth > 1 ? column : 0)]!;
      const other = right[row * rightWidth + (rightWidth > 1 ? column : 0)]!;
      const value = operate(one, other);
      if (!isInt32(value)) throw new InputError(`${one} ${operator} ${other}`, 'is beyond int32');
      result[at++] = value;
    }
  }
  return tf.tensor2d(result, [rows, width], 'int32');
}

/** Rounds to the nearest float32. The cpu backend's cast keeps the integers, and so computes with more digits. */
export function toFloat<T extends tf.Tensor>(x: T): T {
  if (x.dtype === 'float32') return x;
  return tf.tensor(new Float32Array(viewOf(x)), x.shape) as T;
}

/** Like `toFloat`, but an integer that would change is refused. */
export function toExactFloat<T extends tf.Tensor>(x: T): T {
  const changed = x.dtype === 'int32' ? viewOf(x).find((value) => Math.fround(value) !== value) : undefined;
  if (changed === undefined) return toFloat(x);
  throw new InputError(
    `the integer ${changed}`,
    'has no exact float32; if rounding is fine, convert it to float first',
  );
}
