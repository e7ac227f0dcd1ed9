// The files that make up a checkpoint, in the format that its name asks for.
import path from 'node:path';
import { InputError } from '../errors';
import type { Output, PlannedFile } from '../output';
import type { TensorSource } from '../tensor/source';
import type { FormatName } from './checkpoint';
import { mindSporeObjection, writeMindSpore } from './mindspore/write';
import { writeNpz } from './npz';
import { writeSafetensors } from './safetensors';
import { INDEX_SUFFIX, shardedFiles } from './sharded';
import { tfjsFiles, tfjsObjection } from './tfjs';
import { writeTorch } from './torch/write';

type Tensors = ReadonlyMap<string, TensorSource>;

export interface Extras {
  strings: ReadonlyMap<string, string>;
  model?: Record<string, unknown>;
  crc?: boolean;
  /** For torch.save: the keys that lead to a tensor, if the file is more than one flat dict. */
  nesting?: (name: string) => string[];
  shardBytes: number;
}

export interface OutputFormat {
  name: FormatName;
  files(file: string, tensors: Tensors, extras: Extras): PlannedFile[];
  /** Why the format cannot hold a tensor, if it cannot. */
  objection?(tensor: TensorSource, name: string): string | undefined;
}

type Writer = (output: Output, tensors: Tensors, extras: Extras) => Promise<void>;

const single =
  (write: Writer): OutputFormat['files'] =>
  (file, tensors, extras) => [{ file, write: (output) => write(output, tensors, extras) }];

const sharded =
  (write: Writer): OutputFormat['files'] =>
  (file, tensors, extras) =>
    shardedFiles(file, tensors, extras.shardBytes, (output, shard) => write(output, shard, extras));

const safetensors: Writer = (output, tensors, { strings }) => writeSafetensors(output, tensors, strings);
const reserved = (_: TensorSource, name: string): string | undefined =>
  name === '__metadata__' ? 'safetensors reserves this name' : undefined;
const climbs = (_: TensorSource, name: string): string | undefined =>
  /^\/|^\w:|\\|(^|\/)\.\.\//.test(name) || name.length > 10_000
    ? 'it is no safe name for a member of a zip archive'
    : undefined;

/** By the end of the file's name; the first that fits is taken. */
const FORMATS: [string[], OutputFormat][] = [
  [[`.safetensors${INDEX_SUFFIX}`], { name: 'safetensors', files: sharded(safetensors), objection: reserved }],
  [[`.bin${INDEX_SUFFIX}`], { name: 'torch', files: sharded(writeTorch) }],
  [['.pth', '.pt', '.bin'], { name: 'torch', files: single(writeTorch) }],
  [['.ckpt'], { name: 'mindspore', files: single(writeMindSpore), objection: mindSporeObjection }],
  [['.safetensors'], { name: 'safetensors', files: single(safetensors), objection: reserved }],
  [['.npz'], { name: 'npz', files: single(writeNpz), objection: climbs }],
  [
    ['.json'],
    { name: 'tfjs', files: (file, tensors, { model }) => tfjsFiles(file, tensors, model), objection: tfjsObjection },
  ],
];

/** A name that ends in a slash asks for a Hugging Face folder. */
export function outputFormat(given: string): { file: string; format: OutputFormat } {
  const file = /[\\/]$/.test(given) ? path.join(given, `model.safetensors${INDEX_SUFFIX}`) : given;
  const format = FORMATS.find(([endings]) => endings.some((ending) => file.toLowerCase().endsWith(ending)))?.[1];
  if (format) return { file, format };
  throw new InputError(
    given,
    'must end in .pth, .pt, .bin, .ckpt, .safetensors, .npz, .json (TF.js) or / (a sharded folder)',
  );
}
