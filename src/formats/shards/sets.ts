// Recognises the folders that distributed training writes, by the names of their files.
import fs from 'node:fs';
import path from 'node:path';
import { blaming, InputError } from '../../errors';
import { resolveInside } from '../../files';
import type { Checkpoint } from '../checkpoint';
import { readText } from '../text';
import { METADATA_FILE, readDistcp } from './distcp';
import { COMMON_FILE, readMegatronDistcp } from './megatron-distcp';
import { MEGATRON_RANK, readMegatronRanks } from './megatron-ranks';
import { DESCRIPTION_FILE, MINDFORMERS_SHARD, readMindFormers } from './mindformers';
import {
  mergeByStrategy,
  mergeOptimizerShards,
  RANK_FOLDER,
  rankFilesIn,
  weightFilesIn,
  type Rank,
} from './mindspore-ranks';
import { strategyFilesNear } from './strategy';
import { readZero, WHOLE_MODEL_FILE, ZERO_FILE } from './zero';

/** DeepSpeed's holds the name of the last save's folder. That of Megatron and MindFormers holds its number. */
const TRACKERS = ['latest', 'latest_checkpointed_iteration.txt'];
const MAX_TRACKER_BYTES = 4096;

interface Reading {
  key: string | undefined;
  readFile: (file: string) => Promise<Checkpoint>;
}

export type SetReader = (reading: Reading) => Checkpoint | Promise<Checkpoint>;

const namesIn = (folder: string): string[] => blaming(folder, () => fs.readdirSync(folder));

function refuseKey(folder: string, key: string | undefined): void {
  if (key !== undefined) throw new InputError(folder, '--key cannot choose from this kind of checkpoint');
}

async function readRankFolders(folder: string, { key, readFile }: Reading): Promise<Checkpoint> {
  refuseKey(folder, key);
  const ranks: Rank[] = [];
  for (const file of rankFilesIn(folder)) ranks.push({ ...(await readFile(file)), file });
  const strategies = strategyFilesNear(folder);
  if (strategies.length > 0) return mergeByStrategy(ranks, strategies, (rank) => path.join(folder, `rank_${rank}`));
  const whole = (await mergeOptimizerShards(ranks, folder)) ?? (ranks.length === 1 ? ranks[0] : undefined);
  if (whole) return whole;
  throw new InputError(
    folder,
    'has no strategy folder in it or beside it; for tensor-parallel shards, give mg-convert a name with {rank}',
  );
}

function distcpIn(folder: string, names: string[]): SetReader | undefined {
  if (!names.some((name) => name.endsWith('.distcp')) && !isFile(path.join(folder, METADATA_FILE))) return undefined;
  const isMegatron = names.includes(COMMON_FILE) || names.includes(DESCRIPTION_FILE);
  return ({ key }) => (isMegatron ? readMegatronDistcp(folder, key) : readDistcp(folder, key));
}

const isFile = (file: string): boolean => fs.statSync(file, { throwIfNoEntry: false })?.isFile() ?? false;

/** The reader for one save, whose files lie in the folder itself. */
function oneSaveIn(folder: string, names = namesIn(folder)): SetReader | undefined {
  const has = (pattern: RegExp): boolean => names.some((name) => pattern.test(name));
  if (has(ZERO_FILE) || names.includes(WHOLE_MODEL_FILE))
    return ({ key }) => (refuseKey(folder, key), readZero(folder));
  if (has(MEGATRON_RANK)) return ({ key }) => readMegatronRanks(folder, key);
  if (has(MINDFORMERS_SHARD))
    return ({ key }) => (refuseKey(folder, key === '.' ? undefined : key), readMindFormers(folder, key === '.'));
  if (names.some((name) => RANK_FOLDER.test(name) && weightFilesIn(path.join(folder, name)).length > 0))
    return (reading) => readRankFolders(folder, reading);
  return distcpIn(folder, names);
}

function readLatest(tracker: string, reading: Reading): Checkpoint | Promise<Checkpoint> {
  const [folder, tag] = [path.dirname(tracker), readText(tracker, MAX_TRACKER_BYTES).trim()];
  const numbered = /^\d+$/.test(tag) && path.basename(tracker) !== 'latest';
  const names = numbered ? [`iter_${tag.padStart(7, '0')}`, `iteration_${tag.padStart(8, '0')}`] : [tag];
  const name = names.find((one) => one !== '' && fs.existsSync(path.join(folder, one)));
  if (name !== undefined) resolveInside(folder, name, { links: true });
  const read = name === undefined ? undefined : oneSaveIn(path.join(folder, name));
  if (!read) throw new InputError(tracker, `names the save ${JSON.stringify(tag)}, which is missing or has no shards`);
  return read(reading);
}

/** The reader for a folder that holds a set of shards, or several saves and a file that names the last. */
export function shardSetIn(folder: string): SetReader | undefined {
  const tracker = TRACKERS.map((name) => path.join(folder, name)).find(isFile);
  return oneSaveIn(folder) ?? (tracker === undefined ? undefined : (reading) => readLatest(tracker, reading));
}

/** The reader for the set that a file belongs to, if the file means nothing without the rest. */
export function shardSetAround(file: string, key?: string): SetReader | undefined {
  const { dir, base: name } = path.parse(file);
  const folder = dir || '.';
  const isBeside = (other: string): boolean => isFile(path.join(folder, other));
  const isPart =
    name.endsWith('.distcp') ||
    ([METADATA_FILE, COMMON_FILE, DESCRIPTION_FILE].includes(name) && isBeside(METADATA_FILE)) ||
    // With a key, the user wants something out of this very file.
    (ZERO_FILE.test(name) && key === undefined) ||
    ((MINDFORMERS_SHARD.test(name) || name === DESCRIPTION_FILE) && isBeside(DESCRIPTION_FILE));
  return isPart ? oneSaveIn(folder) : undefined;
}
