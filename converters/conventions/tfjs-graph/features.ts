// The order of the features along one axis of a TF.js tensor, relative to the same tensor in the PyTorch model.
// A later layer can decide it: a dense layer's outputs are reordered if they are reshaped into an image. So the orders
// are collected as the graph is followed, and worked out at the end.
import { elementCount } from '../../../src/tensor/dtype';
import { Derived } from '../../derived';

/** A run of features. View it with the shape `sizes` and put those axes in the order `axes`, to get PyTorch's order. */
export interface Block {
  sizes: number[];
  axes: number[];
}

/** Blocks side by side, none if both frameworks have the same order, or the reason why it cannot be known. */
export type Order = Block[] | string;

export class Features {
  /** The features that these turned out to be. */
  link?: Features;
  conflict?: string;

  /** Without `combine`, a layer makes these features and can make them in any order. */
  constructor(
    readonly parts: Features[] = [],
    readonly combine?: (orders: Block[][]) => Order,
  ) {}

  get root(): Features {
    let { link } = this;
    while (link?.link) link = link.link;
    return link ?? this;
  }
}

export interface Axis {
  size: number | null;
  features: Features;
  /** A layer of unknown kind came before, which may have flattened the image that this axis is from. */
  doubt?: string;
}

export const newAxis = (size: number | null, features = new Features()): Axis => ({
  size: Number.isSafeInteger(size) && size! > 0 ? size : null,
  features,
});
export const unchanged = (): Features => new Features([], () => []);
export const unknown = (reason: string): Features => new Features([], () => reason);

/** `features` as they are if nothing reorders them, and otherwise unknown. */
export const onlyUnchanged = (features: Features, reason: string): Features =>
  new Features([features], ([order]) => (order!.length === 0 ? [] : reason));

const asItIs = (size: number): Block => ({ sizes: [size], axes: [0] });

export function sizeOfAll(axes: readonly Axis[], total: (sizes: number[]) => number = elementCount): number | null {
  return axes.some(({ size }) => size === null) ? null : total(axes.map(({ size }) => size!));
}

/** Joins the axes that stay neighbours, so that equal orders are written alike. */
function simplified({ sizes, axes }: Block): Block[] {
  const runs: number[][] = [];
  for (const axis of axes) {
    if (runs.at(-1)?.at(-1) === axis - 1) runs.at(-1)!.push(axis);
    else runs.push([axis]);
  }
  const stored = runs.toSorted((x, y) => x[0]! - y[0]!);
  const block = {
    sizes: stored.map((run) => elementCount(run.map((axis) => sizes[axis]!))),
    axes: runs.map((run) => stored.indexOf(run)),
  };
  return runs.length > 1 ? [block] : [];
}

/** Axes flattened into one. `inPyTorch` gives the same axes in the order that PyTorch flattens them in. */
export function flattened(given: Axis[], inPyTorch: (axes: Axis[]) => Axis[] | string, layer: string): Features {
  const axes = given.filter(({ size }) => size !== 1);
  if (axes.length === 1) return axes[0]!.features;
  const combine = (orders: Block[][]): Order => {
    const twin = axes.length > 0 ? inPyTorch(axes) : [];
    if (typeof twin === 'string') return twin;
    if (orders.every((order, at) => order.length === 0 && twin[at] === axes[at])) return [];
    if (sizeOfAll(axes) === null || orders.some(({ length }) => length > 1))
      return `the order of what ${layer} flattens cannot be followed`;
    const blocks = orders.map(([block], at) => block ?? asItIs(axes[at]!.size!));
    const startOf = (at: number): number => blocks.slice(0, at).flatMap(({ sizes }) => sizes).length;
    return simplified({
      sizes: blocks.flatMap(({ sizes }) => sizes),
      axes: twin.map((axis) => axes.indexOf(axis)).flatMap((at) => blocks[at]!.axes.map((one) => one + startOf(at))),
    });
  };
  return new Features(
    axes.map(({ features }) => features),
    combine,
  );
}

export function concatenated(axes: Axis[], layer: string): Features {
  const combine = (orders: Block[][]): Order => {
    if (orders.every(({ length }) => length === 0)) return [];
    if (sizeOfAll(axes) === null) return `the sizes of what ${layer} joins are not known`;
    return orders.flatMap((order, at) => (order.length > 0 ? order : asItIs(axes[at]!.size!)));
  };
  return new Features(
    axes.map(({ features }) => features),
    combine,
  );
}

/** Holds which features must be in one order, and works the orders out. */
export class Orders {
  private readonly equal: [Features, Features, layer: string][] = [];
  private readonly known = new Map<Features, Order>();

  equate(one: Features, other: Features, layer: string): void {
    const [x, y] = [one.root, other.root];
    if (x === y) return;
    if (!x.combine) x.link = y;
    else if (!y.combine) y.link = x;
    else this.equal.push([x, y, layer]);
  }

  /** Call it once all layers are followed. Features that would need two orders at once become unknown. */
  settle(): void {
    for (let changed = true; changed;) {
      changed = false;
      this.known.clear();
      for (const [x, y, layer] of this.equal) {
        const orders = [this.of(x), this.of(y)];
        if (JSON.stringify(orders[0]) === JSON.stringify(orders[1])) continue;
        const reason = orders.find((order) => typeof order === 'string');
        for (const waiting = [x, y]; waiting.length > 0;) {
          const { root } = waiting.pop()!;
          if (root.conflict) continue;
          root.conflict = reason ?? `${layer} takes its features in another order than PyTorch's layer would`;
          waiting.push(...root.parts);
          changed = true;
        }
      }
    }
  }

  of({ root }: Features): Order {
    if (!this.known.has(root)) {
      this.known.set(root, root.conflict ?? 'its order depends on itself');
      const orders = root.conflict ? [root.conflict] : root.parts.map((part) => this.of(part));
      const reason = orders.find((order) => typeof order === 'string');
      this.known.set(root, reason ?? root.combine?.(orders as Block[][]) ?? []);
    }
    return this.known.get(root)!;
  }
}

export const inverted = ({ sizes, axes }: Block): Block => ({
  sizes: axes.map((axis) => sizes[axis]!),
  axes: axes.map((_, axis) => axes.indexOf(axis)),
});

/** A weight with one of its axes brought from TF.js's order into PyTorch's. Inverted blocks go the other way. */
export function reordered(value: Derived, axis: number, blocks: Block[]): Derived {
  if (blocks.length === 0) return value;
  const lengths = blocks.map(({ sizes }) => elementCount(sizes));
  const [before, after] = [value.shape.slice(0, axis), value.shape.slice(axis + 1)].map(elementCount);
  const parts = value.split(axis, lengths).map((part, at) => {
    const { sizes, axes } = blocks[at]!;
    if (axes.length === 1) return part;
    return part.apply(
      { reshape: [before!, ...sizes, after!] },
      { permute: [0, ...axes.map((one) => one + 1), axes.length + 1] },
      { reshape: [...part.shape] },
    );
  });
  return Derived.concatenate(parts, axis);
}
