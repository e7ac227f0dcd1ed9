// Gathering rows and reducing them along links, in time linear in the data, with gradients.
import { Links } from '../graph/links';
import { elementCount } from '../tensor/dtype';
import './backend';
import { detach } from './engine';
import { defineKernel, Heap } from './heap';
import tf from './tf';

const REDUCTIONS = ['sum', 'mean', 'max', 'min'] as const;
export type Reduction = (typeof REDUCTIONS)[number];

/** How a link's label changes the row that it carries. */
export type Mix = 'times' | 'plus';

interface Reducing {
  links: Links;
  op: Reduction;
  mix?: Mix;
}

const widthOf = ({ shape }: tf.TensorInfo): number => elementCount(shape.slice(1));

const gatherKernel = defineKernel<{ indices: Int32Array }>('MgGather', ({ x }, { indices }) =>
  Heap.use((heap) => {
    const [from, at] = [heap.addressOf(x!), heap.copy(indices)];
    const bytes = widthOf(x!) * tf.util.bytesPerElement(x!.dtype);
    return heap.output([indices.length, ...x!.shape.slice(1)], x!.dtype, (out) =>
      heap.kernels.gather(out, from, bytes, indices.length, at),
    );
  }),
);

/** The kernel itself, for other kernels to build on. `labels` may also be plain values, one for each link. */
export function reduceAlong(
  x: tf.TensorInfo,
  { links, op, mix }: Reducing,
  labels?: tf.TensorInfo | Float32Array,
): tf.TensorInfo {
  return Heap.use((heap) => {
    const { incoming, targetCount } = links;
    const { reduceFloats, reduceIntegers, reduceBooleans } = heap.kernels;
    const kernel = x.dtype === 'float32' ? reduceFloats : x.dtype === 'int32' ? reduceIntegers : reduceBooleans;
    const args = [
      heap.addressOf(x),
      widthOf(x),
      targetCount,
      heap.copy(incoming.offsets),
      heap.copy(incoming.neighbours),
    ];
    const given = !labels
      ? [0, 0]
      : 'shape' in labels
        ? [heap.addressOf(labels), widthOf(labels)]
        : [heap.copy(labels), 1];
    const mixing = labels ? [mix === 'times' ? 1 : 2, ...given, heap.copy(incoming.links)] : [0, 0, 0, 0];
    return heap.output([targetCount, ...x.shape.slice(1)], x.dtype, (out) =>
      kernel(out, ...args, REDUCTIONS.indexOf(op), ...mixing),
    );
  });
}

const reduceKernel = defineKernel<Reducing>('MgReduce', ({ x }, reducing) => reduceAlong(x!, reducing));
const mixKernel = defineKernel<Reducing>('MgMixReduce', ({ x, labels }, reducing) => reduceAlong(x!, reducing, labels));

/** Rows of `x` by indices that are known to be in range; a negative one gives zeros. */
export function takeRows<T extends tf.Tensor>(x: T, indices: Int32Array): T {
  return gatherKernel({ x }, { indices }) as T;
}

/**
 * For each target of `links`, the reduction of the rows of `x` that lead to it, in one pass and with no row made for
 * each link. A target without links gets 0. On booleans, max is "any" and min is "all", which is true without links.
 * `labels` is float32, like `x`, with a row for each link that is one value or as wide as `x`.
 */
export function aggregate<T extends tf.Tensor>(
  x: T,
  links: Links,
  op: Reduction,
  labels?: tf.Tensor,
  mix: Mix = 'times',
): T {
  if (x.dtype === 'int32' && op === 'mean') return tf.tidy(() => aggregate(tf.cast(x, 'float32'), links, op));
  return (labels ? mixKernel({ x, labels }, { links, op, mix }) : reduceKernel({ x }, { links, op })) as T;
}

const grouped = new WeakMap<Int32Array, Links>();

/** The segments of an array that never changes, worked out once. */
export function segmentsOf(ids: Int32Array, count: number): Links {
  if (grouped.get(ids)?.targetCount !== count) grouped.set(ids, Links.segments(ids, count));
  return grouped.get(ids)!;
}

/** Softmax over the rows of each segment, column by column. */
export function softmaxWithin<T extends tf.Tensor>(x: T, segments: Links): T {
  return tf.tidy(() => {
    const spread = (values: tf.Tensor, op: Reduction): tf.Tensor =>
      takeRows(aggregate(values, segments, op), segments.targets);
    const powers = tf.exp(tf.sub(x, spread(detach(x), 'max')));
    return tf.div<T>(powers, spread(powers, 'sum'));
  });
}

/** One value a row, shaped to multiply the rows of `like`. */
const column = (values: Float32Array, like: tf.Tensor): tf.Tensor =>
  tf.tensor(
    values,
    like.shape.map((size, axis) => (axis ? 1 : size)),
  );

function reduceGradients(
  dy: tf.Tensor,
  [y, x, labels]: (tf.Tensor | undefined)[],
  { links, op, mix }: Reducing,
): Record<string, () => tf.Tensor> {
  const [from, to] = [links.sources, links.targets];
  const scales = labels && mix === 'times' ? labels : undefined;
  const shared = (): tf.Tensor =>
    op === 'mean'
      ? tf.div(
          dy,
          column(
            Float32Array.from(links.degrees(), (degree) => degree || 1),
            dy,
          ),
        )
      : dy;
  /** The gradient of what each link carries. Rows that tie for an extreme share its gradient evenly. */
  const carried = (): tf.Tensor => {
    if (op === 'sum' || op === 'mean') return takeRows(shared(), to);
    const rows = takeRows(detach(x!), from);
    const messages = !labels ? rows : scales ? tf.mul(rows, detach(labels)) : tf.add(rows, detach(labels));
    const wins = tf.cast(detach(tf.equal(messages, takeRows(y!, to))), 'float32');
    const ties = aggregate(wins, segmentsOf(to, links.targetCount), 'sum');
    return tf.mul(wins, takeRows(tf.div(dy, tf.maximum(ties, 1)), to));
  };
  const forX = (): tf.Tensor => {
    if ((op === 'sum' || op === 'mean') && links.incoming.links.length === links.count)
      return aggregate(shared(), links.reversed, 'sum', scales);
    return aggregate(scales ? tf.mul(carried(), scales) : carried(), segmentsOf(from, links.sourceCount), 'sum');
  };
  const forLabels = (): tf.Tensor => {
    const each = scales ? tf.mul(carried(), takeRows(x!, from)) : carried();
    const flat = tf.reshape(each, [links.count, widthOf(x!)]);
    return tf.reshape(widthOf(labels!) === widthOf(x!) ? flat : tf.sum(flat, 1), labels!.shape);
  };
  return labels ? { x: forX, labels: forLabels } : { x: forX };
}

tf.registerGradient({
  kernelName: 'MgGather',
  inputsToSave: ['x'],
  gradFunc: (dy, [x], attrs) => ({
    x: () =>
      aggregate(dy as tf.Tensor, segmentsOf((attrs as unknown as { indices: Int32Array }).indices, x!.shape[0]), 'sum'),
  }),
});

for (const [kernelName, inputsToSave] of Object.entries({ MgReduce: ['x'], MgMixReduce: ['x', 'labels'] })) {
  tf.registerGradient({
    kernelName,
    inputsToSave,
    outputsToSave: [true],
    gradFunc: (dy, saved, attrs) =>
      reduceGradients(dy as tf.Tensor, [saved.at(-1), ...saved.slice(0, -1)], attrs as unknown as Reducing),
  });
}
