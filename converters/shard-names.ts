// The files of a tensor-parallel checkpoint, named by one path with {rank} in it, or {rank:02} for two digits.
import fs from 'node:fs';
import { InputError } from '../src/errors';

export const MAX_RANKS = 1024;
const PLACEHOLDER = /\{rank(?::0(\d))?\}/g;

export const hasRank = (pattern: string): boolean => pattern.search(PLACEHOLDER) >= 0;

export function forRank(pattern: string, rank: number): string {
  return pattern.replace(PLACEHOLDER, (_, digits: string | undefined) =>
    String(rank).padStart(Number(digits ?? 0), '0'),
  );
}

/** The files that exist, from rank 0 on. A path without a placeholder is its own one file. */
export function existingShards(pattern: string): string[] {
  if (!hasRank(pattern)) return [pattern];
  const all = Array.from({ length: MAX_RANKS }, (_, rank) => forRank(pattern, rank));
  const files = all.slice(0, all.findLastIndex((file) => fs.existsSync(file)) + 1);
  const absent = files.length === 0 ? all[0] : files.find((file) => !fs.existsSync(file));
  if (absent) throw new InputError(absent, 'no such shard');
  return files;
}
