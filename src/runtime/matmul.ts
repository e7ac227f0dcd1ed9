// The matrix product of graph models. Node features are often almost all zeros, and the wasm backend's product is fast
// only when neither side is transposed, which in a gradient one always is.
import { Links } from '../graph/links';
import { Heap, largestMagnitude, SIMD_WIDTH, viewOf } from './heap';
import { defineKernel, type Operation } from './kernel';
import tf from './tf';

/** Below this many elements, looking for zeros does not pay. */
const LARGE = 1 << 16;
const MAX_DENSITY = 1 / 16;

interface Transposes {
  transposeA: boolean;
  transposeB: boolean;
}

/** The entries of a matrix that are not zero. The links lead from columns to rows. */
interface Sparse {
  links: Links;
  values: Float32Array;
  /** The values again, column by column. */
  transposedValues?: Float32Array;
}

/** By the data behind a tensor, which never changes; null means dense. */
const sparseForms = new WeakMap<object, Sparse | null>();

function sparseForm(a: tf.TensorInfo): Sparse | null {
  const [rows, width] = a.shape as [number, number];
  const seen = sparseForms.get(a.dataId);
  if (seen === null || seen?.links.sourceCount === width) return seen;
  const limit = Math.floor(rows * width * MAX_DENSITY);
  const positions = Heap.use((heap) => {
    const out = heap.allocate(4 * limit);
    const count = heap.kernels.findNonZero(out, heap.addressOf(a), rows * width, limit);
    return count < 0 ? undefined : new Int32Array(heap.read(out, 4 * count));
  });
  if (!positions) return (sparseForms.set(a.dataId, null), null);
  const [all, values, inRow] = [viewOf(a), new Float32Array(positions.length), new Int32Array(positions.length)];
  for (let k = 0; k < positions.length; k++) {
    values[k] = all[positions[k]!]!;
    inRow[k] = positions[k]! / width;
    positions[k]! -= inRow[k]! * width;
  }
  const form = { values, links: new Links(positions, inRow, width, rows) };
  sparseForms.set(a.dataId, form);
  return form;
}

function byColumn({ links, values }: Sparse): Float32Array {
  const [order, result] = [links.reversed.incoming.links, new Float32Array(values.length)];
  for (let k = 0; k < order.length; k++) result[k] = values[order[k]!]!;
  return result;
}

function sparseProduct(sparse: Sparse, isTransposed: boolean, right: tf.Tensor): tf.TensorInfo {
  const { incoming, targetCount: rows } = isTransposed ? sparse.links.reversed : sparse.links;
  const values = isTransposed ? (sparse.transposedValues ??= byColumn(sparse)) : sparse.values;
  const width = right.shape[1]!;
  return Heap.use((heap) => {
    const from = heap.addressOf(right);
    const arrays = [incoming.offsets, incoming.neighbours, values].map((array) => heap.resident(array));
    return heap.output([rows, width], 'float32', (out) =>
      heap.kernels.sparseProduct(out, from, width, rows, ...arrays),
    );
  });
}

function multiply(a: tf.Tensor, b: tf.Tensor, { transposeA, transposeB }: Transposes): tf.Tensor {
  if (a.size === 0 || b.size === 0) return tf.zeros([a.shape[transposeA ? 1 : 0]!, b.shape[transposeB ? 0 : 1]!]);
  const right = transposeB ? tf.transpose(b) : b;
  const sparse = a.size >= LARGE && sparseForm(a);
  // Skipping a zero is exact only if what it would multiply is finite.
  if (!sparse || !Number.isFinite(largestMagnitude(right))) return tf.matMul(transposeA ? tf.transpose(a) : a, right);
  const width = right.shape[1]!;
  const wide = width < SIMD_WIDTH ? tf.concat([right, tf.zeros([right.shape[0], SIMD_WIDTH - width])], 1) : right;
  const result = tf.engine().makeTensorFromTensorInfo(sparseProduct(sparse, transposeA, wide));
  return wide === right ? result : tf.slice(result, [0, 0], [-1, width]);
}

const productKernel: Operation<Transposes> = defineKernel<Transposes>({
  name: 'MgMatMul',
  run: ({ a, b }, transposes) => tf.tidy(() => multiply(a as tf.Tensor, b as tf.Tensor, transposes)),
  saves: () => ['a', 'b'],
  gradients: (dy, { a, b }, { transposeA, transposeB }) => ({
    a: () => (transposeA ? product(b!, dy, transposeB, true) : product(dy, b!, false, !transposeB)),
    b: () => (transposeB ? product(dy, a!, true, transposeA) : product(a!, dy, !transposeA, false)),
  }),
});

const product = (a: tf.Tensor, b: tf.Tensor, transposeA: boolean, transposeB: boolean): tf.Tensor =>
  productKernel({ a, b }, { transposeA, transposeB });

/** The same result as `tf.matMul(a, b)`. Backends other than wasm and cpu have a fast product of their own. */
export function matMul(a: tf.Tensor, b: tf.Tensor): tf.Tensor2D {
  const fits = [a, b].every(({ rank, dtype }) => rank === 2 && dtype === 'float32') && a.shape[1] === b.shape[0];
  const isOurs = fits && ['wasm', 'cpu'].includes(tf.getBackend());
  return (isOurs ? product(a, b, false, false) : tf.matMul(a, b)) as tf.Tensor2D;
}
