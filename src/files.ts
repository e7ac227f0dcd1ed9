// File operations that lose nothing: whole-or-absent writes, and paths that stay inside their folder.
import fs from 'node:fs';
import path from 'node:path';
import { asInputError, blaming, InputError } from './errors';

export function temporaryName(file: string): string {
  return path.join(path.dirname(file), `.${path.basename(file).slice(0, 40)}.${process.pid}.partial`);
}

export function refuseExisting(file: string): void {
  if (fs.existsSync(file)) throw new InputError(file, 'already exists; choose another name or ask to overwrite');
}

/** Has `fill` write a temporary file, which then replaces `file` in one step. */
export function replaceFile(file: string, fill: (temporary: string) => void): void {
  const temporary = temporaryName(file);
  try {
    fill(temporary);
    fs.renameSync(temporary, file);
  } catch (error) {
    if (fs.existsSync(temporary)) fs.rmSync(temporary);
    throw asInputError(file, error);
  }
}

export function writeWhole(file: string, content: string | Uint8Array): void {
  replaceFile(file, (temporary) => fs.writeFileSync(temporary, content));
}

/** Resolves a path that a data file supplied, refusing one that leads out of `folder`, by links or otherwise. */
export function resolveInside(folder: string, relative: string): string {
  const target = path.resolve(folder, relative);
  const inside = (root: string, file: string): boolean => file.startsWith(root + path.sep);
  const safe =
    inside(path.resolve(folder), target) &&
    blaming(target, () => inside(fs.realpathSync(folder), fs.realpathSync(target)));
  if (!safe) throw new InputError(folder, `"${relative}" points outside the folder`);
  return target;
}
