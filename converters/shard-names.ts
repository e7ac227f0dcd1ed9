// The files of a tensor-parallel checkpoint, named by one path with {rank} in it, or {rank:02} for two digits.
import fs from 'node:fs';
import path from 'node:path';
import { InputError } from '../src/errors';
import type { Checkpoint } from '../src/formats/checkpoint';
import { openCheckpoint } from '../src/formats/open-checkpoint';
import { mergeByStrategy, mergeOptimizerShards, type Rank } from '../src/formats/shards/mindspore-ranks';
import { strategyFilesNear } from '../src/formats/shards/strategy';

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

/**
 * Opens the input of a conversion: one whole checkpoint, or a tensor-parallel shard for each rank, which a preset merges.
 * Ranks with MindSpore's strategy files, and optimizer-parallel ones, are merged here. `files` are the `existingShards`.
 */
export async function openShards(
  pattern: string,
  files: readonly string[],
  { key, from }: { key?: string; from?: string },
): Promise<Checkpoint[]> {
  const ranks: Rank[] = [];
  for (const file of files) ranks.push({ ...(await openCheckpoint(file, { key })), file });
  // MindFormers' inference fuses Q, K and V on each rank by itself, so joining its ranks would mix them up.
  if (!hasRank(pattern) || ranks[0]!.format === 'torch' || from === 'mindformers-mcore-inference') return ranks;
  const strategies = strategyFilesNear(path.dirname(`${pattern.slice(0, pattern.search(PLACEHOLDER))}rank`));
  const whole =
    strategies.length > 0
      ? await mergeByStrategy(ranks, strategies, (rank) => forRank(pattern, rank))
      : await mergeOptimizerShards(ranks, pattern);
  return whole ? [whole] : ranks;
}
