// Recognises, by content, what the user has given as one side of a comparison.
import fs from 'node:fs';
import path from 'node:path';
import { asInputError, blaming, InputError } from '../src/errors';
import { openNpy } from '../src/formats/npy';
import { NPY_MAGIC } from '../src/formats/npy-header';
import { manifestIn, numberedEntries, openRun, type Run } from '../src/run/reader';
import type { TensorSource } from '../src/tensor/source';

export interface TensorSet {
  kind: 'tensors';
  path: string;
  tensors: Map<string, TensorSource>;
  /** True for a file that holds one tensor and gives it no name. */
  single: boolean;
}

export type Source = { kind: 'run'; path: string; run: Run } | TensorSet;

interface TensorFormat {
  extension: string;
  magic: Buffer;
  open(file: string): Promise<TensorSource | Map<string, TensorSource>>;
}

const TENSOR_FORMATS: readonly TensorFormat[] = [
  { extension: '.npy', magic: NPY_MAGIC, open: openNpy },
  {
    extension: '.npz',
    magic: Buffer.from('PK'),
    open: async (file) => (await import('../src/formats/npz')).openNpz(file),
  },
];

const MAX_FOLDER_DEPTH = 32;
const LFS_POINTER = 'version https://git-lfs';

function firstBytes(file: string): Buffer {
  return blaming(file, () => {
    const descriptor = fs.openSync(file, 'r');
    try {
      const bytes = Buffer.alloc(LFS_POINTER.length);
      return bytes.subarray(0, fs.readSync(descriptor, bytes));
    } finally {
      fs.closeSync(descriptor);
    }
  });
}

/** undefined for a file that is none of our formats and is not named like one. */
async function openTensorFile(file: string): Promise<TensorSource | Map<string, TensorSource> | undefined> {
  const bytes = firstBytes(file);
  if (bytes.toString('latin1') === LFS_POINTER) throw new InputError(file, 'is a Git LFS pointer; run git lfs pull');
  const format =
    TENSOR_FORMATS.find(({ magic }) => bytes.subarray(0, magic.length).equals(magic)) ??
    TENSOR_FORMATS.find(({ extension }) => file.toLowerCase().endsWith(extension));
  return format?.open(file);
}

const withoutExtension = (name: string): string => name.slice(0, name.length - path.extname(name).length);

async function openTensorFolder(folder: string): Promise<Map<string, TensorSource>> {
  const { default: glob } = await import('fast-glob');
  const patterns = TENSOR_FORMATS.map(({ extension }) => `**/*${extension}`);
  // Links to files are read; links to folders, which may loop, are not entered.
  const options = {
    cwd: folder,
    caseSensitiveMatch: false,
    deep: MAX_FOLDER_DEPTH,
    followSymbolicLinks: false,
    onlyFiles: false,
  };
  const names = await glob(patterns, options).catch((error: unknown) => Promise.reject(asInputError(folder, error)));
  const tensors = new Map<string, TensorSource>();
  for (const name of names.sort(new Intl.Collator('en', { numeric: true }).compare)) {
    const file = path.join(folder, name);
    if (!blaming(file, () => fs.statSync(file)).isFile()) continue;
    const content = (await openTensorFile(file))!;
    for (const [inner, tensor] of content instanceof Map ? content : [['', content] as const]) {
      const key = withoutExtension(name) + (inner && `/${inner}`);
      if (tensors.has(key)) throw new InputError(folder, `holds two tensors named "${key}"`);
      tensors.set(key, tensor);
    }
  }
  if (names.length > 0) return tensors;
  const empty = fs.readdirSync(folder).length === 0;
  throw new InputError(folder, empty ? 'is empty' : 'holds neither a recorded run nor npy or npz files');
}

export async function openSource(given: string): Promise<Source> {
  const status = blaming(given, () => fs.statSync(given));
  if (status.isDirectory()) {
    const isRun =
      manifestIn(given) ??
      numberedEntries(given, 'rank').some((rank) => fs.existsSync(path.join(given, `rank_${rank}`, 'metrics.csv')));
    if (isRun) return { kind: 'run', path: given, run: openRun(given) };
    return { kind: 'tensors', path: given, tensors: await openTensorFolder(given), single: false };
  }
  const content = status.isFile() ? await openTensorFile(given) : undefined;
  if (!content) throw new InputError(given, 'is not a run folder, an npy or npz file, or a folder of such files');
  if (content instanceof Map) return { kind: 'tensors', path: given, tensors: content, single: false };
  return {
    kind: 'tensors',
    path: given,
    tensors: new Map([[withoutExtension(path.basename(given)), content]]),
    single: true,
  };
}
