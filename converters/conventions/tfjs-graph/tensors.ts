// A tensor on its way through a TF.js model, and how the layers that only move or join its elements change it.
import { sum } from '../../../src/collections';
import { elementCount } from '../../../src/tensor/dtype';
import {
  concatenated,
  flattened,
  newAxis,
  onlyUnchanged,
  sizeOfAll,
  unknown,
  type Axis,
  type Orders,
} from './features';

/** How the PyTorch model orders the same tensor's axes. With neither `order` nor `unknown`, it is as in TF.js. */
export interface Twin {
  order?: Axis[];
  /** Why it cannot be known, as long as there is no `order`. */
  unknown?: string;
  /** The first layer that takes the tensor as an image sets `order`. */
  open?: true;
}

/** Without its batch axis. */
export interface Tensor {
  axes: Axis[];
  twin: Twin;
}

/** An input whose last axis is no longer than this may be a picture with its colours last (RGBA has four). */
const MAX_COLOURS = 4;

const wide = (axes: readonly Axis[]): Axis[] => axes.filter(({ size }) => size !== 1);
const areSame = (x: readonly Axis[], y: readonly Axis[]): boolean => x.every((axis, at) => axis === y[at]);

/** These axes of a tensor in PyTorch's order, or why that is not known. */
export function inPyTorch(axes: Axis[], { order, unknown: reason }: Twin): Axis[] | string {
  if (order) return axes.toSorted((x, y) => order.indexOf(x) - order.indexOf(y));
  return (wide(axes).length > 1 && reason) || axes;
}

export function isAsInPyTorch({ axes, twin }: Tensor): boolean {
  const order = inPyTorch(wide(axes), twin);
  return typeof order !== 'string' && areSame(order, wide(axes));
}

/** The twin after a layer for which PyTorch has to move an image's channels, and may or may not move them back. */
export function afterMoving(x: Tensor, layer: string): Twin {
  if (isAsInPyTorch(x) || (x.twin.open && !x.twin.order)) return {};
  return { unknown: x.twin.order ? `PyTorch may have the channels first or last after ${layer}` : x.twin.unknown };
}

export function inputOf(sizes: (number | null)[], layer: string): Tensor {
  const mayBePicture = sizes.length > 2 && (sizes.at(-1) ?? Infinity) <= MAX_COLOURS;
  const reason = `no convolution shows whether PyTorch takes ${layer} with its channels first or last`;
  return { axes: sizes.map((size) => newAxis(size)), twin: { open: true, ...(mayBePicture && { unknown: reason }) } };
}

export function flatten({ axes, twin }: Tensor, layer: string): Tensor {
  const features = flattened(axes, (some) => inPyTorch(some, twin), layer);
  return { axes: [{ ...newAxis(sizeOfAll(axes), features), doubt: axes.find((one) => one.doubt)?.doubt }], twin: {} };
}

/** A Permute that gives PyTorch's order is taken to be there for that. Any other may or may not be in both models. */
export function permute(x: Tensor, dims: number[], layer: string): Tensor {
  const moved = { axes: dims.map((dim) => x.axes[dim - 1] ?? newAxis(null)), twin: x.twin };
  if (x.twin.open && !x.twin.order) return x.twin.unknown ? { ...moved, twin: {} } : moved;
  if (!x.twin.order || isAsInPyTorch(moved)) return moved;
  return { ...moved, twin: { unknown: `PyTorch may or may not move the axes as ${layer} does` } };
}

/** The shortest runs of axes before and after a reshape that hold the same elements. */
function groupsOf(before: Axis[], after: Axis[]): [Axis[], Axis[]][] {
  const groups: [Axis[], Axis[]][] = [];
  for (const rest = [wide(before), wide(after)]; rest[0]!.length > 0;) {
    const group: [Axis[], Axis[]] = [[rest[0]!.shift()!], [rest[1]!.shift()!]];
    while (sizeOfAll(group[0]) !== sizeOfAll(group[1])) {
      const side = sizeOfAll(group[0])! < sizeOfAll(group[1])! ? 0 : 1;
      group[side].push(rest[side]!.shift()!);
    }
    groups.push(group);
  }
  return groups;
}

export function reshape(x: Tensor, shape: (number | null)[], orders: Orders, layer: string): Tensor {
  const total = sizeOfAll(x.axes);
  const isGiven = (size: number | null): size is number => size !== null && size >= 0;
  const rest = total && total / elementCount(shape.filter(isGiven));
  const axes = shape.map((size) => newAxis(isGiven(size) ? size : rest));
  const reason = `PyTorch may have the axes in any order at ${layer}`;
  if (wide(axes).length === 1 && wide(x.axes).length > 1) {
    const [flat] = flatten(x, layer).axes;
    return { axes: axes.map((axis) => (axis.size === 1 ? axis : { ...flat!, size: axis.size })), twin: {} };
  }
  if (!total || sizeOfAll(axes) !== total || !axes.every(({ size }) => Number.isInteger(size))) {
    const last = x.axes.at(-1);
    if (!isAsInPyTorch(x) || last?.size !== axes.at(-1)?.size) {
      for (const axis of axes)
        axis.features = isAsInPyTorch(x) ? onlyUnchanged(flatten(x, layer).axes[0]!.features, reason) : unknown(reason);
    }
    const keepsLast = last && last.size === axes.at(-1)?.size;
    return { axes: keepsLast ? axes.with(-1, last) : axes, twin: afterMoving(x, layer) };
  }
  const groups = groupsOf(x.axes, axes);
  const kept = new Map(groups.flatMap(([from, to]) => (from.length + to.length === 2 ? [[to[0]!, from[0]!]] : [])));
  const result = axes.map((axis) => kept.get(axis) ?? axis);
  if (kept.size === groups.length) return { axes: result, twin: x.twin };
  // A vector that becomes an image does so in PyTorch's order there. Of a part of the axes, that cannot be said.
  const isVector = wide(x.axes).length === 1;
  const twin: Twin = isVector ? { open: true } : { ...afterMoving(x, layer) };
  if (!twin.unknown) twin.open = true;
  const onlyAsGiven = (within: Twin) => (some: Axis[]) =>
    isAsInPyTorch({ axes: some, twin: within }) || (within.open && !within.order) ? some : reason;
  for (const [from, to] of groups.filter(([, [first]]) => !kept.has(first!))) {
    const after = flattened(to, isVector ? (some) => inPyTorch(some, twin) : onlyAsGiven(twin), layer);
    orders.equate(after, flattened(from, onlyAsGiven(x.twin), layer), layer);
  }
  return { axes: result, twin };
}

/** Tensors added, multiplied or the like; or joined along the axis `joined`, which counts from the end. */
export function merge(inputs: Tensor[], orders: Orders, layer: string, joined?: number): Tensor {
  const standing = ({ axes, twin }: Tensor): number => 4 * wide(axes).length + (twin.order ? 2 : twin.unknown ? 1 : 0);
  const main = inputs.reduce((best, one) => (standing(one) > standing(best) ? one : best));
  const rank = Math.max(...inputs.map(({ axes }) => axes.length));
  const axes = Array.from({ length: rank }, (_, index) => {
    const own = [main, ...inputs].flatMap((one) => one.axes.at(index - rank) ?? []);
    if (index - rank === joined) return newAxis(sizeOfAll(own.slice(1), sum), concatenated(own.slice(1), layer));
    for (const axis of wide(own)) orders.equate(axis.features, wide(own)[0]!.features, layer);
    return wide(own)[0] ?? own[0]!;
  });
  const { order } = main.twin;
  if (!order) return { axes, twin: main.twin };
  const placesOf = (one: Tensor): number[] =>
    (inPyTorch(one.axes, one.twin) as Axis[]).map((axis) => one.axes.indexOf(axis) - one.axes.length);
  const places = placesOf(main);
  const orderOf = (some: Axis[]): Axis[] => places.flatMap((place) => some.at(place) ?? []);
  const agreeing = inputs.map((one) => {
    if (one.twin.open && wide(one.axes).length > 1) one.twin.order ??= orderOf(one.axes);
    const own = inPyTorch(wide(one.axes), one.twin);
    return typeof own !== 'string' && areSame(own, wide(orderOf(one.axes)));
  });
  const reason = `${layer} takes tensors whose axes PyTorch may have in different orders`;
  return { axes, twin: agreeing.every(Boolean) ? { order: orderOf(axes) } : { unknown: reason } };
}

/**
 * After a layer of unknown kind, only features that nothing has reordered can be trusted. Its output is taken
 * to have its input's shape, which the shapes of later weights check.
 */
export function obscured(x: Tensor, layer: string): Tensor {
  const reason = `what ${layer} does to the order of its features is not known`;
  const isImage = !isAsInPyTorch(x);
  const axes = x.axes.map(({ size, features, doubt }) => ({
    size,
    features: onlyUnchanged(features, reason),
    doubt: isImage ? reason : doubt,
  }));
  return { axes, twin: isImage ? { unknown: reason } : {} };
}
