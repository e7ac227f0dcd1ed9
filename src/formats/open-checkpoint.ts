// Recognises a checkpoint by its content, or says what the file is instead.
import fs from 'node:fs';
import path from 'node:path';
import { blaming, InputError } from '../errors';
import { emptyCheckpoint, readBytes, type Checkpoint } from './checkpoint';
import { readMindSpore } from './mindspore/read';
import { openNpy } from './npy';
import { arraysIn } from './npz';
import { readSafetensors } from './safetensors';
import { INDEX_SUFFIX, readSharded } from './sharded';
import { shardSetAround, shardSetIn } from './shards/sets';
import { readText } from './text';
import { readTfjs } from './tfjs';
import { checkpointOf, savedInLegacyFile, savedInZip } from './torch/read';
import { listZip } from './zip';

const MAX_JSON_BYTES = 128 << 20;

export interface OpenOptions {
  /** Where the state dict is in a file of torch.save: a dotted path, or "." for everything. */
  key?: string;
}

type Reader = (file: string, options: OpenOptions) => Checkpoint | Promise<Checkpoint>;

const refusal =
  (reason: string): Reader =>
  (file) => {
    throw new InputError(file, reason);
  };

const readZip: Reader = async (file, { key }) => {
  const members = await listZip(file);
  const saved = await savedInZip(file, members);
  return saved ? checkpointOf(saved, key) : { ...emptyCheckpoint('npz'), tensors: await arraysIn(file, members) };
};

const readNpy: Reader = async (file) => ({
  ...emptyCheckpoint('npy'),
  tensors: new Map([[path.parse(file).name, await openNpy(file)]]),
});

const readJson: Reader = (file) => {
  const content = blaming(file, (): unknown => JSON.parse(readText(file, MAX_JSON_BYTES)));
  const { weight_map: weightMap, weightsManifest } = Object(content) as Record<string, unknown>;
  // A shard is never JSON, so an index cannot send us round in circles.
  if (typeof weightMap === 'object' && weightMap)
    return readSharded(file, weightMap, (shard) => readFile(shard, {}, false));
  if (weightsManifest ?? Array.isArray(content)) return readTfjs(file, content);
  throw new InputError(file, 'is JSON with neither a weight_map nor a weightsManifest');
};

/* eslint-disable no-control-regex */
/** Each format by how its first bytes look, read as Latin-1. The first that fits is taken. */
const SIGNATURES: [RegExp, Reader][] = [
  [/^$/, refusal('is empty')],
  [/^[^]{4}\0{4}\s*\{/, readSafetensors],
  [/^PK/, readZip],
  [/^\x93NUMPY/, readNpy],
  [/^version https:\/\/git-lfs/, refusal('is a Git LFS pointer, not the file itself; run git lfs pull')],
  [
    /^[\xd8-\xda]\x5e\x3a\x7f/,
    refusal('is an encrypted MindSpore checkpoint; load it with its key and save it without'),
  ],
  [/^\x89HDF/, refusal('is HDF5, which is not supported; export the weights as npz')],
  [
    /^[^]{257}ustar/,
    refusal("is a tar archive, perhaps PyTorch's oldest format; load it and save it again with torch.save"),
  ],
  [/^\x80[\x02-\x05]/, (file, { key }) => checkpointOf(savedInLegacyFile(file), key)],
  [/^\n[\x80-\xff]{0,9}[\0-\x7f]\n[^]*\x12/, readMindSpore],
  [/^\x08[^]{1,4}[\x12\x1a]/, refusal('is a MindSpore parallel strategy file, which holds no weights')],
  [/^\s*<(!doctype|html)/i, refusal('is a web page; the download went wrong')],
  [/^(\xef\xbb\xbf|\xff\xfe|\xfe\xff)?[\s\0]*[{[][\s\0]*["{\]}]/, readJson],
];
/* eslint-enable no-control-regex */

/** A damaged file is best described by the reader that its name suggests. */
const BY_EXTENSION: Record<string, Reader> = {
  '.safetensors': readSafetensors,
  '.ckpt': readMindSpore,
  '.npy': readNpy,
  '.npz': readZip,
};

/** Whether a file is for `openCheckpoint`, if only to say what is wrong with it. JSON may be anything. */
export function isCheckpoint(file: string, head: Buffer): boolean {
  const read = SIGNATURES.find(([pattern]) => pattern.test(head.toString('latin1')))?.[1];
  return (
    (read !== undefined && read !== readJson && !/^PK[ -~]{2}/.test(head.toString('latin1'))) ||
    /\.(safetensors|ckpt|np[yz]|pth|pt)$/i.test(file) ||
    shardSetAround(file) !== undefined
  );
}

async function readFile(file: string, options: OpenOptions, mayBeJson = true): Promise<Checkpoint> {
  const start = blaming(file, () => fs.statSync(file)).isFile() ? readBytes(file, 0, 512).toString('latin1') : '\0';
  const read =
    SIGNATURES.find(([pattern]) => pattern.test(start))?.[1] ?? BY_EXTENSION[path.extname(file).toLowerCase()];
  if (read && (mayBeJson || read !== readJson)) return read(file, options);
  throw new InputError(
    file,
    'is none of the known formats: PyTorch, MindSpore, safetensors, npy, npz, TF.js, a sharded index',
  );
}

const MAIN_FILES = [
  `model.safetensors${INDEX_SUFFIX}`,
  'model.safetensors',
  `pytorch_model.bin${INDEX_SUFFIX}`,
  'pytorch_model.bin',
  'model.json',
];

/** The file that stands for a model's folder, if it is one. */
export function mainFileIn(folder: string): string | undefined {
  const names = blaming(folder, () => fs.readdirSync(folder));
  const indexes = names.filter((name) => name.endsWith(INDEX_SUFFIX));
  const main = MAIN_FILES.find((name) => names.includes(name)) ?? (indexes.length === 1 ? indexes[0] : undefined);
  return main && path.join(folder, main);
}

/** Reads a checkpoint's list of tensors. Their elements are read when they are used. */
export async function openCheckpoint(given: string, options: OpenOptions = {}): Promise<Checkpoint> {
  const { key } = options;
  const isFolder = blaming(given, () => fs.statSync(given)).isDirectory();
  const file = isFolder ? mainFileIn(given) : given;
  const set = isFolder ? (file ? undefined : shardSetIn(given)) : shardSetAround(given, key);
  if (set) return set({ key, readFile: (shard) => readFile(shard, {}, false) });
  if (!file) throw new InputError(given, `is a folder without a ${MAIN_FILES.join(', ')} or a known set of shards`);
  const checkpoint = await readFile(file, options);
  if (key !== undefined && checkpoint.format !== 'torch')
    throw new InputError(given, '--key is for files of torch.save, and this is not one');
  return checkpoint;
}
