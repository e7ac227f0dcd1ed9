// Speeds up the matrix products of graph models on the wasm backend. Node features are often almost all zeros, and
// the stock kernel is fast only when neither side is transposed, which a gradient always is.
import { Links } from '../graph/links';
import { reduceAlong } from './aggregate';
import { defineKernel, Heap, viewOf, type Inputs } from './heap';
import tf from './tf';

/** Below this many elements, looking for zeros does not pay. */
const LARGE = 1 << 16;
const MAX_DENSITY = 1 / 16;

interface Transposes {
  transposeA: boolean;
  transposeB: boolean;
}

/** By the data behind a tensor, which never changes. The links lead from columns to rows; null means dense. */
const sparseForms = new WeakMap<object, { width: number; links: Links; values: Float32Array } | null>();

function sparseForm(a: tf.TensorInfo): { links: Links; values: Float32Array } | null {
  const [rows, width] = a.shape as [number, number];
  const seen = sparseForms.get(a.dataId);
  if (seen === null || seen?.width === width) return seen;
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
  const form = { width, values, links: new Links(positions, inRow, width, rows) };
  sparseForms.set(a.dataId, form);
  return form;
}

function isFinite(tensor: tf.TensorInfo): boolean {
  const values = viewOf(tensor) as Float32Array;
  let check = 0;
  for (let i = 0; i < values.length; i++) check += values[i]! * 0;
  return check === 0;
}

const stock = tf.getKernel(tf.BatchMatMul, 'wasm').kernelFunc;

function multiply(inputs: Inputs, attrs: Transposes): tf.TensorInfo {
  const byStock = (given: Inputs, transposes: Transposes): tf.TensorInfo =>
    stock({ inputs: given, backend: tf.backend(), attrs: { ...transposes } }) as tf.TensorInfo;
  const { a, b } = inputs as Record<'a' | 'b', tf.Tensor>;
  const { transposeA, transposeB } = attrs;
  const plain = [a, b].every(({ rank, dtype }) => rank === 2 && dtype === 'float32');
  if (!plain || a.shape[transposeA ? 0 : 1] !== b.shape[transposeB ? 1 : 0]) return byStock(inputs, attrs);
  if (a.size === 0 || b.size === 0) return tf.zeros([a.shape[transposeA ? 1 : 0]!, b.shape[transposeB ? 0 : 1]!]);
  const made: tf.Tensor[] = [];
  const turned = (x: tf.Tensor, turn: boolean): tf.Tensor => (turn ? made[made.push(tf.transpose(x)) - 1]! : x);
  try {
    const right = turned(b, transposeB);
    const sparse = a.size >= LARGE && sparseForm(a);
    // Skipping a zero is exact only if what it would multiply is finite.
    if (sparse && isFinite(right)) {
      const links = transposeA ? sparse.links.reversed : sparse.links;
      return reduceAlong(right, { links, op: 'sum', mix: 'times' }, sparse.values);
    }
    return byStock({ a: turned(a, transposeA), b: right }, { transposeA: false, transposeB: false });
  } finally {
    tf.dispose(made);
  }
}

defineKernel(tf.BatchMatMul, multiply, ['wasm']);

// TF.js clones each tensor that a gradient needs. Its wasm clone is a copy, whose zeros would have to be found again.
defineKernel(
  tf.Identity,
  ({ x }) => (tf.backend().incRef(x!.dataId), { dataId: x!.dataId, shape: x!.shape, dtype: x!.dtype }),
  ['wasm'],
);
