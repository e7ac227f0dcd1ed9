// Reads one batch of a replayed run, and fits its arrays to the script's tensors.
import fs from 'node:fs';
import path from 'node:path';
import { parseNpy } from '../../src/formats/npy';
import { batchFolder } from '../../src/run/replay';
import { elementCount } from '../../src/tensor/dtype';
import type { Core, Tensor } from './types';

export interface BatchArray {
  isTarget: boolean;
  /** The last part of its path among the model's arguments, such as "edge_index". Empty if that is not known. */
  name: string;
  /** Whether all of its values are whole numbers, as those of an index are. */
  isWhole: boolean;
  shape: number[];
  values: Float32Array;
}

/** Undefined when the batches have run out. Files with names of their own serve every micro-batch of their step. */
export function readBatch(root: string, step: number, pass: number): BatchArray[] | undefined {
  const folder = batchFolder(root, step, 0);
  if (!fs.existsSync(folder)) return undefined;
  const listing = path.join(folder, `${pass}.names.json`);
  const names = (fs.existsSync(listing) ? JSON.parse(fs.readFileSync(listing, 'utf8')) : {}) as Record<string, string>;
  const files = fs.readdirSync(folder).filter((file) => file.endsWith('.npy'));
  return files.sort().flatMap((file) => {
    const [, itsPass, key] = /^(\d+)\.((?:input|target)\..+)\.npy$/.exec(file) ?? [];
    if (itsPass !== undefined && Number(itsPass) !== pass) return [];
    const name = (key === undefined ? path.parse(file).name : (names[key] ?? '')).replace(/^.*\./, '');
    const { shape, values } = parseNpy(path.join(folder, file));
    return { isTarget: /target|label/.test(file), name, isWhole: values.every(Number.isInteger), shape, values };
  });
}

/** Whether an array has the elements for that shape. As a target it may also hold a class for each one-hot row. */
export function fits({ values }: BatchArray, shape: readonly number[], isTarget: boolean): boolean {
  return values.length === elementCount(shape) || (isTarget && shape.length === 2 && values.length === shape[0]);
}

/** An array that `fits`, in the script's form. */
export function tensorLike(tf: Core, { values, shape }: BatchArray, own: Pick<Tensor, 'shape' | 'dtype'>): Tensor {
  if (values.length !== elementCount(own.shape)) {
    const classes = own.shape[1]!;
    const isHot = (at: number): boolean => values[Math.floor(at / classes)] === at % classes;
    const rows = Float32Array.from({ length: elementCount(own.shape) }, (_, at) => Number(isHot(at)));
    return tf.tensor(rows, own.shape);
  }
  // Images are recorded with their channels first.
  const last = [0, ...shape.map((_, axis) => axis).slice(2), 1];
  const turns =
    shape.length > 2 &&
    String(last.map((axis) => shape[axis])) === String(own.shape) &&
    (shape.length > 3 || String(shape) !== String(own.shape));
  return tf.cast(turns ? tf.transpose(tf.tensor(values, shape), last) : tf.tensor(values, own.shape), own.dtype);
}
