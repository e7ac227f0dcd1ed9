// Recognises, by content, what the user has given as one side of a comparison.
import fs from 'node:fs';
import path from 'node:path';
import { asInputError, blaming, InputError } from '../src/errors';
import { addTensor, emptyCheckpoint, type Checkpoint } from '../src/formats/checkpoint';
import { METRICS_FILE } from '../src/run/metrics';
import { manifestIn, numberedEntries, openRun, type Run } from '../src/run/reader';

/** A checkpoint, or plain arrays in the same form. */
export interface TensorSet {
  kind: 'tensors';
  path: string;
  content: Checkpoint;
}

export type Source = { kind: 'run'; path: string; run: Run } | TensorSet;

const MAX_FOLDER_DEPTH = 32;

/** Whether it is npy or npz, whose names and layouts are taken as they are. */
export const isPlain = ({ content }: TensorSet): boolean => content.format === 'npy' || content.format === 'npz';

async function openTensorFolder(folder: string): Promise<Checkpoint> {
  const { default: glob } = await import('fast-glob');
  const { openCheckpoint } = await import('../src/formats/open-checkpoint');
  // Links to files are read; links to folders, which may loop, are not entered.
  const options = {
    cwd: folder,
    caseSensitiveMatch: false,
    deep: MAX_FOLDER_DEPTH,
    followSymbolicLinks: false,
    onlyFiles: false,
  };
  const names = await glob('**/*.np[yz]', options).catch((error: unknown) =>
    Promise.reject(asInputError(folder, error)),
  );
  if (names.length === 0) {
    throw new InputError(
      folder,
      fs.readdirSync(folder).length === 0 ? 'is empty' : 'holds no recorded run, no checkpoint and no npy or npz files',
    );
  }
  const all = emptyCheckpoint('npz');
  for (const name of names.sort(new Intl.Collator('en', { numeric: true }).compare)) {
    const file = path.join(folder, name);
    if (!blaming(file, () => fs.statSync(file)).isFile()) continue;
    const { format, tensors } = await openCheckpoint(file);
    for (const [inner, tensor] of tensors)
      addTensor(all, name.slice(0, -'.npy'.length) + (format === 'npy' ? '' : `/${inner}`), tensor, folder);
  }
  return all;
}

export async function openSource(given: string): Promise<Source> {
  const isFolder = blaming(given, () => fs.statSync(given)).isDirectory();
  const hasMetrics = (rank: number): boolean => fs.existsSync(path.join(given, `rank_${rank}`, METRICS_FILE));
  if (isFolder && (manifestIn(given) ?? numberedEntries(given, 'rank').some(hasMetrics)))
    return { kind: 'run', path: given, run: openRun(given) };
  const { mainFileIn, openCheckpoint } = await import('../src/formats/open-checkpoint');
  const content = isFolder && !mainFileIn(given) ? await openTensorFolder(given) : await openCheckpoint(given);
  return { kind: 'tensors', path: given, content };
}
