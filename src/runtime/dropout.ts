// Dropout whose mask is a hash of each position, so that it is neither drawn number by number nor stored.
import { Heap } from './heap';
import { defineKernel, type Operation } from './kernel';
import { observer } from './observer';
import tf from './tf';

interface Mask {
  rate: number;
  seed: number;
}

const masked: Operation<Mask> = defineKernel<Mask>({
  name: 'MgDropout',
  run: ({ x }, { rate, seed }) =>
    Heap.use((heap) => {
      const [from, count] = [heap.addressOf(x!), tf.util.sizeFromShape(x!.shape)];
      return heap.output(x!.shape, 'float32', (out) =>
        heap.kernels.dropout(out, from, count, seed, rate * 2 ** 32, 1 / (1 - rate)),
      );
    }),
  gradients: (dy, _, mask) => ({ x: () => masked({ x: dy }, mask) }),
});

/** `x` is float32, and `rate` from 0 up to 1. The seed comes from Math.random, as TF.js's do. */
export function dropout<T extends tf.Tensor>(x: T, rate: number): T {
  if (observer()?.skipsDropout?.(rate)) return x;
  return masked({ x }, { rate, seed: Math.floor(Math.random() * 2 ** 32) }) as T;
}
