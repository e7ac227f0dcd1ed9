// Overwriting a run without losing it. The new run begins in a hidden folder inside the old one, and moves up once it
// has a training step. dump/python/mg_align/_replacement.py follows the same protocol.
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import path from 'node:path';

const HIDDEN_NAME = /^\.new-run-[0-9a-f]+\.partial$/;
/** Lists the old run's entries, one on a line, while that run is still in place. */
const PENDING = '.replaces';
/** The same list while one process removes them. Renaming it decides which process that is. */
const CLAIMED = '.replacing';
/** The old entries are moved here first, because that is quick and deleting them is not. */
const DISCARDED = '.discarded';

export const isReplacement = (folder: string): boolean => HIDDEN_NAME.test(path.basename(folder));

/** Makes the hidden folder of a run that will replace the entries `old` of `folder`. */
export function beginReplacement(folder: string, old: readonly string[]): string {
  const hidden = path.join(folder, `.new-run-${randomBytes(4).toString('hex')}.partial`);
  fs.mkdirSync(hidden);
  fs.writeFileSync(path.join(hidden, PENDING), old.join('\n'));
  return hidden;
}

export const isOldRunKept = (hidden: string): boolean => fs.existsSync(path.join(hidden, PENDING));

/** Call it only when no other process is recording: it also completes the work of one that was killed. */
function discardOldRun(hidden: string): void {
  const [claimed, discarded] = [path.join(hidden, CLAIMED), path.join(hidden, DISCARDED)];
  if (isOldRunKept(hidden)) fs.renameSync(path.join(hidden, PENDING), claimed);
  if (!fs.existsSync(claimed)) return;
  const bin = fs.mkdtempSync(discarded);
  for (const [at, name] of fs.readFileSync(claimed, 'utf8').split('\n').entries()) {
    const entry = path.join(path.dirname(hidden), name);
    if (name && fs.existsSync(entry)) fs.renameSync(entry, path.join(bin, String(at)));
  }
  fs.rmSync(claimed);
  fs.rmSync(bin, { recursive: true });
}

function moveInto(source: string, target: string): void {
  if (!fs.statSync(target, { throwIfNoEntry: false })?.isDirectory()) fs.renameSync(source, target);
  else for (const name of fs.readdirSync(source)) moveInto(path.join(source, name), path.join(target, name));
}

/** Puts all that the hidden folder holds in the old run's place, and returns that place. */
export function moveUp(hidden: string): string {
  const folder = path.dirname(hidden);
  discardOldRun(hidden);
  for (const name of fs.readdirSync(hidden).filter((name) => !name.startsWith('.')))
    moveInto(path.join(hidden, name), path.join(folder, name));
  return folder;
}

/**
 * Settles a recording that has ended, and returns the folder that now holds it. If no training step has replaced the
 * old run, what there is (inference, or the evaluation before training) does so only if the script succeeded.
 */
export function endReplacement(hidden: string, { steps, succeeded }: { steps: number; succeeded: boolean }): string {
  const isKept = isOldRunKept(hidden);
  if (isKept && steps > 0 && !succeeded) return hidden;
  const folder = isKept && steps === 0 ? hidden : moveUp(hidden);
  fs.rmSync(hidden, { recursive: true, force: true });
  return folder;
}
