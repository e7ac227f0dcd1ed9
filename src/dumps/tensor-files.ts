// The files in which msprobe keeps one tensor each. Layers are paired by their tensors' fingerprints, and only then is it
// known which differences are wanted. To read each file once, files with like names are compared on the chance.
import fs from 'node:fs';
import path from 'node:path';
import { sum } from '../collections';
import { blaming, InputError } from '../errors';
import { resolveInside } from '../files';
import { sizeOf } from '../formats/checkpoint';
import { openCheckpoint } from '../formats/open-checkpoint';
import { differenceWithFingerprints, type Difference } from '../tensor/difference';
import { elementCount } from '../tensor/dtype';
import { fingerprint, type Fingerprint } from '../tensor/fingerprint';
import type { TensorSource } from '../tensor/source';
import { inThreads } from '../threads';

/** Below this many bytes, threads take longer to start than they save. */
const FOR_THREADS = 500e6;

export async function tensorInFile(file: string): Promise<TensorSource | undefined> {
  return [...(await openCheckpoint(file)).tensors.values()][0];
}

interface Job {
  file: string;
  /** The other dump's file that probably holds its counterpart. */
  twin?: string;
}

interface Measured {
  a?: Fingerprint;
  b?: Fingerprint;
  difference?: Difference;
}

/** A twin is only a guess. If the other dump does list it, its fault is reported when that dump is read. */
function unlessBadInput(error: unknown): undefined {
  if (error instanceof InputError) return undefined;
  throw error;
}

export async function measureFile({ file, twin }: Job): Promise<Measured> {
  const tensor = await tensorInFile(file);
  if (!tensor) return {};
  const other = twin === undefined ? undefined : await tensorInFile(twin).catch(unlessBadInput);
  const isComparable = other && elementCount(other.shape) === elementCount(tensor.shape);
  const both = isComparable ? await differenceWithFingerprints(tensor, other).catch(unlessBadInput) : undefined;
  return both ?? { a: await fingerprint(tensor) };
}

async function measureFiles(jobs: readonly Job[]): Promise<Measured[]> {
  const bytes = sum(jobs.map(({ file, twin }) => sizeOf(file) * (twin ? 2 : 1)));
  if (bytes >= FOR_THREADS) return inThreads(__filename, measureFile, jobs);
  const measured: Measured[] = [];
  for (const job of jobs) measured.push(await measureFile(job));
  return measured;
}

/** A file's name without what differs between the frameworks: Module or Cell, the layer's class, and the extension. */
const placeOf = (file: string): string =>
  path.parse(file).name.replace(/^(?:Module|Cell)\.(.*?)[^.]+\.(?=forward|backward|parameters_grad)/, '$1');

/** The tensor files of one step of two dumps. A's are asked for first. */
export class TensorFiles {
  private readonly prints = new Map<string, Fingerprint | undefined>();
  private readonly differences = new Map<string, { twin: string; difference: Difference }>();
  /** B's files by their places, until A's have been read. */
  private readonly twins = new Map<string, string>();

  /** `folderOfB` is left out if only one dump has such files. */
  constructor(folderOfB?: string) {
    if (folderOfB === undefined || !fs.existsSync(folderOfB)) return;
    for (const entry of blaming(folderOfB, () => fs.readdirSync(folderOfB, { withFileTypes: true })))
      if (entry.isFile()) this.twins.set(placeOf(entry.name), resolveInside(folderOfB, entry.name));
  }

  async fingerprints(files: readonly string[]): Promise<ReadonlyMap<string, Fingerprint | undefined>> {
    const unread = files.filter((file) => !this.prints.has(file));
    const jobs = unread.map((file) => ({ file, twin: this.twins.get(placeOf(file)) }));
    this.twins.clear();
    for (const [at, { a, b, difference }] of (await measureFiles(jobs)).entries()) {
      const { file, twin } = jobs[at]!;
      this.prints.set(file, a);
      if (!twin || !difference) continue;
      this.prints.set(twin, b);
      this.differences.set(file, { twin, difference });
    }
    return this.prints;
  }

  /** Undefined unless these two files were read together. */
  differenceOf(a: string | undefined, b: string | undefined): Difference | undefined {
    const known = this.differences.get(a ?? '');
    return known && known.twin === b ? known.difference : undefined;
  }
}
