// Arithmetic and logic on matrices, entry by entry. The results are TF.js's. Its wasm kernels are slow on booleans and when
// one side is a single row or column, and they copy both sides for the gradient.
import { Heap } from './heap';
import { defineKernel, share, type Inputs, type Operation } from './kernel';
import tf from './tf';

/** In the order of the kernel's numbers for them. */
const OPERATORS = ['+', '-', '×'] as const;
const ON_ANY_BACKEND = { '+': tf.add, '-': tf.sub, '×': tf.mul };

export type Operator = (typeof OPERATORS)[number];

/** A vector counts as one row. */
const gridOf = ({ shape }: tf.TensorInfo): [number, number] => [shape.at(-2) ?? 1, shape.at(-1) ?? 1];

function runCombine({ a, b }: Inputs, { operator }: { operator: Operator }): tf.TensorInfo {
  const shape = tf.backend_util.assertAndGetBroadcastShape(a!.shape, b!.shape);
  return Heap.use((heap) => {
    const sides = [a!, b!].flatMap((side) => [heap.addressOf(side), ...gridOf(side)]);
    return heap.output(shape, 'float32', (out) =>
      heap.kernels.combine(out, shape[0]!, shape[1]!, ...sides, OPERATORS.indexOf(operator)),
    );
  });
}

/** The gradient of a side that was repeated to the shape of `dy`. */
function summedTo(dy: tf.Tensor, shape: number[]): tf.Tensor {
  if (tf.util.arraysEqual(dy.shape, shape)) return share(dy);
  return tf.reshape(tf.sum(dy, tf.backend_util.getReductionAxes(shape, dy.shape)), shape);
}

interface Combining {
  operator: Operator;
  shapes: [number[], number[]];
}

const combineKernel: Operation<Combining> = defineKernel<Combining>({
  name: 'MgCombine',
  run: runCombine,
  saves: ({ operator }) => (operator === '×' ? ['a', 'b'] : []),
  gradients: (dy, { a, b }, { operator, shapes }) => ({
    a: () => summedTo(operator === '×' ? combine(dy, '×', b!) : dy, shapes[0]),
    b: () => summedTo(operator === '×' ? combine(dy, '×', a!) : operator === '-' ? tf.neg(dy) : dy, shapes[1]),
  }),
});

/** `a` is a float32 matrix. `b` is a float32 matrix, row, column or scalar. */
export function combine(a: tf.Tensor, operator: Operator, b: tf.Tensor): tf.Tensor {
  const isOurs = tf.getBackend() === 'wasm' && a.rank === 2 && b.rank <= 2 && a.size > 0 && b.size > 0;
  if (!isOurs || a.dtype !== 'float32' || b.dtype !== 'float32') return ON_ANY_BACKEND[operator](a, b);
  return combineKernel({ a, b }, { operator, shapes: [a.shape, b.shape] });
}

const logicKernel = defineKernel<{ isOr: boolean }>({
  name: 'MgLogic',
  run: ({ a, b }, { isOr }) =>
    Heap.use((heap) => {
      const [left, right, count] = [heap.addressOf(a!), heap.addressOf(b!), tf.util.sizeFromShape(a!.shape)];
      return heap.output(a!.shape, 'bool', (out) => heap.kernels.logic(out, left, right, count, Number(isOr)));
    }),
  gradients: () => ({}),
});

const logic =
  (isOr: boolean) =>
  (a: tf.Tensor, b: tf.Tensor): tf.Tensor =>
    tf.getBackend() === 'wasm' && tf.util.arraysEqual(a.shape, b.shape)
      ? logicKernel({ a, b }, { isOr })
      : (isOr ? tf.logicalOr : tf.logicalAnd)(a, b);

/** Of booleans. */
export const [and, or] = [logic(false), logic(true)];
