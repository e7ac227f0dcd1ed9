// Emulates float16 and bfloat16 in float32 tensors, by rounding values on the way forward and gradients on the way back.
import { encodeInto, valuesIn } from '../tensor/cast';
import { viewOf } from './heap';
import { defineKernel } from './kernel';
import tf from './tf';

export type HalfType = 'float16' | 'bfloat16';

const rounded = defineKernel<{ type: HalfType }>({
  name: 'MgRound',
  run({ x }, { type }) {
    const values = viewOf(x!) as Float32Array;
    const codes = new Uint8Array(2 * values.length);
    encodeInto(codes, values, type);
    return tf.tensor(new Float32Array(valuesIn(codes, type)), x!.shape);
  },
  gradients: (dy, _, { type }) => ({ x: (): tf.Tensor => roundTo(dy, type) }),
});

/** To nearest even. Tensors that are not float32, and any tensor when there is no `type`, stay as they are. */
export function roundTo<T extends tf.Tensor>(x: T, type: HalfType | undefined): T {
  return type && x.dtype === 'float32' ? (rounded({ x }, { type }) as T) : x;
}
