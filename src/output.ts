// Writes a set of large files so that all of them appear or none does.
import fs from 'node:fs';
import type { FileHandle } from 'node:fs/promises';
import path from 'node:path';
import { asInputError, InputError } from './errors';
import { refuseExisting, removeLeftovers, temporaryName } from './files';
import { removeInterimParts, switchToNewParts, type Listing } from './listing';
import { DTYPES } from './tensor/dtype';
import { chunksOf, type TensorSource } from './tensor/source';

const CHUNK_BYTES = 4 << 20;

export interface WriteOptions {
  overwrite?: boolean;
  /** Told the size of each piece of a tensor as it is written. */
  onProgress?: (bytes: number) => void;
  signal?: AbortSignal;
}

/** One file being written from its start. */
export class Output {
  position = 0;
  /** Sees all that is appended, for a checksum. */
  observer?: (bytes: Uint8Array) => void;

  constructor(
    private readonly handle: FileHandle,
    private readonly options: WriteOptions,
  ) {}

  async write(...parts: (Uint8Array | TensorSource)[]): Promise<void> {
    for (const part of parts) {
      if (part instanceof Uint8Array || ArrayBuffer.isView(part)) await this.append(part as Uint8Array);
      else {
        for await (const chunk of chunksOf(part, CHUNK_BYTES / DTYPES[part.dtype].bytes)) {
          await this.append(chunk);
          this.options.onProgress?.(chunk.length);
        }
      }
    }
  }

  private async append(bytes: Uint8Array): Promise<void> {
    this.options.signal?.throwIfAborted();
    const written = this.writeAt(bytes, this.position);
    this.position += bytes.length;
    this.observer?.(bytes);
    await written;
  }

  async writeAt(bytes: Uint8Array, position: number): Promise<void> {
    for (let done = 0; done < bytes.length;) {
      done += (await this.handle.write(bytes, done, bytes.length - done, position + done)).bytesWritten;
    }
  }
}

export interface PlannedFile {
  file: string;
  write(output: Output): Promise<void>;
  /** Set on a file that lists others, which are planned before it and lie beside it. */
  listing?: Listing;
}

export function textFile(file: string, text: string): PlannedFile {
  return { file, write: (output) => output.write(Buffer.from(text)) };
}

/** A text file that names the files which hold the data. */
export function listingFile(file: string, listing: Listing): PlannedFile {
  return { ...textFile(file, listing.text(listing.parts)), listing };
}

/** Writes each file under a temporary name, creating its folder, and renames them in order once all are complete. */
export async function writeFiles(files: readonly PlannedFile[], options: WriteOptions): Promise<void> {
  for (const { file } of files) {
    if (!options.overwrite) refuseExisting(file);
    else if (fs.existsSync(file) && fs.statSync(file).isDirectory())
      throw new InputError(file, 'is a folder, not a file');
  }
  removeLeftovers(files.map(({ file }) => file));
  const made: string[] = [];
  const temporaries = files.map(({ file }, index) => temporaryName(file, index));
  let current = '';
  try {
    for (const [index, planned] of files.entries()) {
      current = planned.file;
      made.push(fs.mkdirSync(path.dirname(current), { recursive: true }) ?? temporaries[index]!);
      const handle = await fs.promises.open(temporaries[index]!, 'w');
      await planned.write(new Output(handle, options)).finally(() => handle.close());
    }
    made.length = 0;
    const written = new Map(files.map(({ file }, index) => [path.resolve(file), temporaries[index]!]));
    for (const { file, listing } of files) if (listing) switchToNewParts((current = file), listing, written);
    files.forEach(({ file }, index) => fs.renameSync(temporaries[index]!, (current = file)));
    for (const { file, listing } of files) if (listing) removeInterimParts((current = file));
  } catch (error) {
    for (const leftover of [...temporaries, ...made])
      if (fs.existsSync(leftover)) fs.rmSync(leftover, { recursive: true });
    throw options.signal?.aborted ? error : asInputError(current, error);
  }
}

/** Has `fill` write a temporary folder, which then takes the name. Only a folder that `isOurs` is ever replaced. */
export async function writeFolder(
  folder: string,
  { overwrite, isOurs }: { overwrite?: boolean; isOurs: (folder: string) => boolean },
  fill: (temporary: string) => Promise<void>,
): Promise<void> {
  const final = path.resolve(folder);
  const [temporary, old] = [temporaryName(final), temporaryName(final, 1)];
  try {
    const occupied = fs.existsSync(final) && (!fs.statSync(final).isDirectory() || fs.readdirSync(final).length > 0);
    if (occupied && !overwrite) refuseExisting(folder);
    if (occupied && !(fs.statSync(final).isDirectory() && isOurs(final)))
      throw new InputError(folder, 'holds something else, so it is not overwritten');
    fs.mkdirSync(temporary, { recursive: true });
    await fill(temporary);
    if (occupied) fs.renameSync(final, old);
    fs.renameSync(temporary, final);
    fs.rmSync(old, { recursive: true, force: true });
  } catch (error) {
    if (fs.existsSync(temporary)) fs.rmSync(temporary, { recursive: true });
    throw asInputError(folder, error);
  }
}
