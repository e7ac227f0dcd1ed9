// File operations that lose nothing: whole-or-absent writes, and paths that stay inside their folder.
import fs from 'node:fs';
import path from 'node:path';
import { asInputError, blaming, InputError, systemCode } from './errors';

const TEMPORARY_END = /\.(\d+)-\d+\.partial$/;

export function temporaryName(file: string, index = 0): string {
  return path.join(path.dirname(file), `.${path.basename(file).slice(0, 40)}.${process.pid}-${index}.partial`);
}

function isRunning(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return systemCode(error) !== 'ESRCH';
  }
}

/** A process on another machine may be writing to a shared folder, but not without a change for this long. */
const ABANDONED_AFTER_MS = 24 * 3600 * 1000;

/** Removes the temporary files that a killed process left while it wrote one of `files`, or long ago beside them. */
export function removeLeftovers(files: readonly string[]): void {
  const stems = new Set(files.map((file) => temporaryName(path.resolve(file)).replace(TEMPORARY_END, '')));
  for (const folder of new Set(files.map((file) => path.dirname(path.resolve(file))))) {
    try {
      for (const name of fs.readdirSync(folder).filter((one) => one.startsWith('.'))) {
        const [leftover, pid] = [path.join(folder, name), TEMPORARY_END.exec(name)?.[1]];
        if (pid === undefined || isRunning(Number(pid))) continue;
        const stats = fs.lstatSync(leftover);
        const isOurs =
          stems.has(leftover.replace(TEMPORARY_END, '')) || Date.now() - stats.mtimeMs > ABANDONED_AFTER_MS;
        // A folder of that name may be the old output, which is moved aside just before it is replaced.
        if (isOurs && stats.isFile()) fs.rmSync(leftover);
      }
    } catch {
      // The folder is new, or is not ours to tidy. If that stops the writing too, that says so.
    }
  }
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
