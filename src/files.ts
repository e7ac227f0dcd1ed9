// File operations that lose nothing: whole-or-absent writes, and paths that stay inside their folder.
import fs from 'node:fs';
import path from 'node:path';
import { asInputError, blaming, InputError } from './errors';

export function temporaryName(file: string, index = 0): string {
  return path.join(path.dirname(file), `.${path.basename(file).slice(0, 40)}.${process.pid}-${index}.partial`);
}

export function refuseExisting(file: string): void {
  if (fs.existsSync(file)) throw new InputError(file, 'already exists; choose another name or ask to overwrite');
}

/** An extra output, such as a report, must not take the place of a file that the same command reads or writes. */
export function refuseSame(file: string, others: readonly (string | undefined)[]): void {
  const real = (one: string): string => (fs.existsSync(one) ? fs.realpathSync(one) : path.resolve(one));
  if (others.some((other) => other !== undefined && real(other) === real(file)))
    throw new InputError(file, 'is also an input or another output; choose another name');
}

/** Writes a temporary file, which then replaces `file` in one step. */
export function writeWhole(file: string, content: string | Uint8Array): void {
  const temporary = temporaryName(file);
  try {
    fs.writeFileSync(temporary, content);
    fs.renameSync(temporary, file);
  } catch (error) {
    if (fs.existsSync(temporary)) fs.rmSync(temporary);
    throw asInputError(file, error);
  }
}

/**
 * Resolves a path that a data file supplied, refusing one that leads out of `folder`. With `links`, the file itself
 * may be a link to elsewhere, as every file in Hugging Face's cache is.
 */
export function resolveInside(folder: string, relative: string, { links = false } = {}): string {
  const target = path.resolve(folder, relative);
  const inside = (root: string, file: string): boolean => file.startsWith(path.join(root, path.sep));
  const real = (): string =>
    links ? path.join(fs.realpathSync(path.dirname(target)), path.basename(target)) : fs.realpathSync(target);
  const safe = inside(path.resolve(folder), target) && blaming(target, () => inside(fs.realpathSync(folder), real()));
  if (!safe) throw new InputError(folder, `"${relative}" points outside the folder`);
  return target;
}
