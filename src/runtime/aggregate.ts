// Gathering rows and reducing them along links, in time linear in the data, with gradients.
import { InputError } from '../errors';
import { Links } from '../graph/links';
import { detach } from './engine';
import { Heap } from './heap';
import { isInt32, toExactFloat } from './integers';
import { defineKernel } from './kernel';
import { reduceAlong, widthOf, type Mix, type Reducing, type Reduction } from './reduce';
import tf from './tf';

export type { Mix, Reduction };

const gatherKernel = defineKernel<{ indices: Int32Array; rowCount: number }>({
  name: 'MgGather',
  run: ({ x }, { indices }) =>
    Heap.use((heap) => {
      const [from, at] = [heap.addressOf(x!), heap.copy(indices)];
      const bytes = widthOf(x!) * tf.util.bytesPerElement(x!.dtype);
      return heap.output([indices.length, ...x!.shape.slice(1)], x!.dtype, (out) =>
        heap.kernels.gather(out, from, bytes, indices.length, at),
      );
    }),
  gradients: (dy, _, { indices, rowCount }) => ({ x: () => aggregate(dy, segmentsOf(indices, rowCount), 'sum') }),
});

const reduceKernel = defineKernel<Reducing>({
  name: 'MgReduce',
  run: ({ x, labels }, reducing) => reduceAlong(x!, reducing, labels),
  gradients: reduceGradients,
  saves: ({ op, mix }) => [...(mix ? ['x', 'labels'] : []), ...(op === 'max' || op === 'min' ? ['x', 'y'] : [])],
});

/** Rows of `x` by indices that are known to be in range; a negative one gives zeros. */
export function takeRows<T extends tf.Tensor>(x: T, indices: Int32Array): T {
  return gatherKernel({ x }, { indices, rowCount: x.shape[0] }) as T;
}

/**
 * For each target of `links`, the reduction of the rows of `x` that lead to it, in one pass and with no row made for
 * each link. A target without links gets `empty`. On booleans, max is "any" and min is "all", which is true without links.
 * `labels` is float32, like `x`, with a row for each link that is one value or as wide as `x`.
 */
export function aggregate<T extends tf.Tensor>(
  x: T,
  links: Links,
  op: Reduction,
  labels?: tf.Tensor,
  mix: Mix = 'times',
  empty = 0,
): T {
  if (x.dtype === 'int32' && op === 'mean')
    return tf.tidy(() => aggregate(toExactFloat(x), links, op, labels, mix, empty));
  if (x.dtype === 'int32' && !isInt32(empty) && Math.abs(empty) !== Infinity)
    throw new InputError(`${empty}`, 'is no int32, so it cannot stand for an empty reduction of integers');
  return reduceKernel(labels ? { x, labels } : { x }, { links, op, mix: labels && mix, empty }) as T;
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
  { y, x, labels }: Partial<Record<string, tf.Tensor>>,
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
