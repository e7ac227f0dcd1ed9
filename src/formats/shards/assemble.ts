// Puts a tensor together from its shards, and checks that they fit. Nothing is read until the tensor is.
import fs from 'node:fs';
import { append } from '../../collections';
import { InputError } from '../../errors';
import { elementCount, sameShape, shapeText } from '../../tensor/dtype';
import type { TensorSource } from '../../tensor/source';
import { concatenated, reshaped, sliced } from '../../tensor/views';

/** Bounds the work for blocks that do not line up, and so have to be cut at each other's edges. */
const MAX_CUTS_PER_BLOCK = 64;

/** A box of a tensor. */
export interface Block {
  /** Where its first element lies in the whole, along each axis. */
  offsets: readonly number[];
  tensor: TensorSource;
}

export function requireShard(file: string): string {
  if (!fs.existsSync(file)) throw new InputError(file, 'this shard is missing');
  return file;
}

/** The tensor that the blocks cover. Where they overlap, the first counts. `label` names it in messages. */
export function assembled(shape: readonly number[], all: readonly Block[], label: string): TensorSource {
  const refuse = (problem: string): never => {
    throw new InputError(label, problem);
  };
  for (const { offsets, tensor } of all) {
    const fits =
      [offsets, tensor.shape].every(({ length }) => length === shape.length) &&
      shape.every((size, axis) => offsets[axis]! + tensor.shape[axis]! <= size);
    if (!fits) refuse(`has a shard of ${shapeText(tensor.shape)} that lies outside its ${shapeText(shape)}`);
    if (tensor.dtype !== all[0]!.tensor.dtype) refuse('has shards of different dtypes');
  }
  let cutsLeft = MAX_CUTS_PER_BLOCK * all.length;

  /** The blocks all cover the same range of the axes before `axis`, which starts at `corner`. */
  function join(blocks: readonly Block[], corner: readonly number[]): TensorSource {
    const axis = corner.length;
    if (blocks.length === 0)
      refuse(`no shard holds its elements from ${shapeText(shape.map((_, at) => corner[at] ?? 0))} on`);
    if (axis === shape.length) return blocks[0]!.tensor;
    const range = ({ offsets, tensor }: Block): number[] => [offsets[axis]!, offsets[axis]! + tensor.shape[axis]!];
    const edges = [...new Set([0, shape[axis]!, ...blocks.flatMap(range)])].sort((x, y) => x - y);
    const edgeNumbers = new Map(edges.map((edge, number) => [edge, number]));
    const slabs = new Map<number, Block[]>();
    for (const block of blocks) {
      const [first, last] = range(block).map((edge) => edgeNumbers.get(edge)!) as [number, number];
      if ((cutsLeft -= last - first - 1) < 0) refuse('has shards that are too irregular to be joined');
      const cut = (slab: number): TensorSource =>
        sliced(block.tensor, axis, edges[slab]! - edges[first]!, edges[slab + 1]! - edges[first]!);
      for (let slab = first; slab < last; slab++)
        append(slabs, slab, last - first === 1 ? block : { ...block, tensor: cut(slab) });
    }
    const parts = edges.slice(0, -1).map((edge, slab) => join(slabs.get(slab) ?? [], [...corner, edge]));
    return concatenated(parts, axis);
  }
  const filled = all.filter(({ tensor }) => elementCount(tensor.shape) > 0);
  return elementCount(shape) === 0 && all[0] ? reshaped(all[0].tensor, shape) : join(filled, []);
}

/** The position in a grid of `counts` cells along each axis, of the cell with a row-major index. */
export function cellAt(index: number, counts: readonly number[]): number[] {
  return counts.map((count, axis) => Math.floor(index / elementCount(counts.slice(axis + 1))) % count);
}

/** Equal shards in row-major order, `counts` of them along each axis, as one tensor. */
export function tiled(cells: readonly TensorSource[], counts: readonly number[], label: string): TensorSource {
  const { shape } = cells[0]!;
  if (cells.length === 1) return cells[0]!;
  if (shape.length !== counts.length || cells.some((cell) => !sameShape(cell.shape, shape)))
    throw new InputError(label, `has shards whose shapes do not fit a grid of ${counts.join(' × ')}`);
  const times = (factors: readonly number[]): number[] => factors.map((factor, axis) => factor * shape[axis]!);
  const blocks = cells.map((tensor, index) => ({ offsets: times(cellAt(index, counts)), tensor }));
  return assembled(times(counts), blocks, label);
}

/** Equal shards in a row along one axis. */
export function lined(parts: readonly TensorSource[], axis: number, label: string): TensorSource {
  const counts = parts[0]!.shape.map((_, at) => (at === axis ? parts.length : 1));
  if (axis >= counts.length) throw new InputError(label, `has no axis ${axis} to join its shards along`);
  return tiled(parts, counts, label);
}

/** The tensor at one index of the first axis. */
export const rowOf = (stack: TensorSource, index: number): TensorSource =>
  reshaped(sliced(stack, 0, index, index + 1), stack.shape.slice(1));
