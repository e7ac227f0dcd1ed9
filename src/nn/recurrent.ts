// Keras's LSTM cell, for the layers that hold one: the gates are input, forget, cell and output, in that order.
import { initializers } from '@tensorflow/tfjs-layers';
import { matMul } from '../runtime/matmul';
import tf from '../runtime/tf';

export type State = [output: tf.Tensor2D, memory: tf.Tensor2D];
type Initializer = ReturnType<typeof initializers.zeros>;

export function lstmWeights(
  width: number,
  units: number,
): { kernels: [string, number[], Initializer][]; bias: [string, number[], boolean, Initializer] } {
  const remembering = {
    apply: () => tf.tensor1d(new Float32Array(4 * units).fill(1, units, 2 * units)),
  } as unknown as Initializer;
  // TF.js's orthogonal initialiser takes seconds at these sizes; this one has the same variance.
  const recurrent = initializers.randomNormal({ stddev: (4 * units) ** -0.5 });
  return {
    kernels: [
      ['lstm/kernel', [width, 4 * units], initializers.glorotUniform({})],
      ['lstm/recurrent_kernel', [units, 4 * units], recurrent],
    ],
    bias: ['lstm/bias', [4 * units], true, remembering],
  };
}

export const restingState = (rows: number, units: number): State => [tf.zeros([rows, units]), tf.zeros([rows, units])];

/** `projected` is the input times the kernel, plus the bias. */
export function lstmStep(projected: tf.Tensor2D, [output, memory]: State, recurrentKernel: tf.Tensor): State {
  const [input, forget, cell, out] = tf.split(tf.add(projected, matMul(output, recurrentKernel)), 4, 1);
  const next = tf.add<tf.Tensor2D>(tf.mul(tf.sigmoid(forget!), memory), tf.mul(tf.sigmoid(input!), tf.tanh(cell!)));
  return [tf.mul(tf.sigmoid(out!), tf.tanh(next)), next];
}
