// The files in which msprobe keeps one tensor each.
import { sum } from '../collections';
import { sizeOf } from '../formats/checkpoint';
import { openCheckpoint } from '../formats/open-checkpoint';
import { fingerprint, type Fingerprint } from '../tensor/fingerprint';
import type { TensorSource } from '../tensor/source';
import { inThreads } from '../threads';

/** Below this many bytes, threads take longer to start than they save. */
const FOR_THREADS = 200e6;

export async function tensorInFile(file: string): Promise<TensorSource | undefined> {
  return [...(await openCheckpoint(file)).tensors.values()][0];
}

export async function fingerprintFile(file: string): Promise<Fingerprint | undefined> {
  const tensor = await tensorInFile(file);
  return tensor && fingerprint(tensor);
}

export async function fingerprintFiles(files: readonly string[]): Promise<Map<string, Fingerprint | undefined>> {
  const prints: (Fingerprint | undefined)[] = [];
  if (sum(files.map(sizeOf)) < FOR_THREADS) for (const file of files) prints.push(await fingerprintFile(file));
  const all = prints.length === files.length ? prints : await inThreads(__filename, fingerprintFile, files);
  return new Map(files.map((file, at) => [file, all[at]]));
}
