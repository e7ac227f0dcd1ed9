// What every checkpoint format is read into and written from, and the checks that their readers share.
import fs from 'node:fs';
import { blaming, InputError } from '../errors';
import { elementCount } from '../tensor/dtype';
import type { TensorSource } from '../tensor/source';
import { MAX_AXES } from './npy-header';

export const MAX_TENSORS = 1_000_000;

export type FormatName = 'torch' | 'mindspore' | 'safetensors' | 'npz' | 'npy' | 'tfjs';

/** What a PyTorch optimizer saved for one parameter. */
export interface SavedParameter {
  /** Known if the optimizer was given `named_parameters()`, or the state is keyed by name. */
  name?: string;
  /** The index of its group. */
  group: number;
  /** Such as `exp_avg` and `step`. Empty if it has never had a gradient. */
  state: Map<string, TensorSource | number>;
}

export interface SavedOptimizer {
  /** In the order of the groups. */
  parameters: SavedParameter[];
  /** Adam's, for each group. */
  betas: unknown[];
}

export interface Checkpoint {
  format: FormatName;
  /** In the file's order. Tied weights are one object under several names. */
  tensors: Map<string, TensorSource>;
  /** What else the file holds, such as an optimizer's state. */
  leftOut: string[];
  /** Tensors that are there but cannot be read, each with the reason. */
  unreadable: Map<string, string>;
  /** MindSpore's string entries, or the metadata of safetensors. */
  strings: Map<string, string>;
  /** Looks for optimizers beside the state dict of a file of torch.save. */
  optimizers?: () => SavedOptimizer[];
  /** How shards were merged, where that was a choice. */
  notes?: string[];
  /** A TF.js model.json without its list of weights. */
  model?: Record<string, unknown>;
}

export function emptyCheckpoint(format: FormatName): Checkpoint {
  return { format, tensors: new Map(), leftOut: [], unreadable: new Map(), strings: new Map() };
}

export function addTensor(checkpoint: Checkpoint, name: string, tensor: TensorSource, file: string): void {
  if (checkpoint.tensors.has(name)) throw new InputError(file, `holds two tensors named "${name}"`);
  if (checkpoint.tensors.size === MAX_TENSORS) throw new InputError(file, `holds more than ${MAX_TENSORS} tensors`);
  checkpoint.tensors.set(name, tensor);
}

export const isCount = (value: unknown): value is number => Number.isSafeInteger(value) && (value as number) >= 0;

export function isShape(value: unknown): value is number[] {
  return Array.isArray(value) && value.length <= MAX_AXES && value.every(isCount) && isCount(elementCount(value));
}

export const sizeOf = (file: string): number => blaming(file, () => fs.statSync(file).size);

/** Up to `length` bytes from `position`; fewer at the end of the file. */
export function readBytes(file: string, position: number, length: number): Buffer {
  return blaming(file, () => {
    const descriptor = fs.openSync(file, 'r');
    try {
      const bytes = Buffer.alloc(length);
      return bytes.subarray(0, fs.readSync(descriptor, bytes, 0, length, position));
    } finally {
      fs.closeSync(descriptor);
    }
  });
}
