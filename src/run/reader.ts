// Opens a run directory. Steps and tensors are read when they are asked for.
import fs from 'node:fs';
import path from 'node:path';
import { blaming, InputError } from '../errors';
import { resolveInside } from '../files';
import { readText } from '../formats/text';
import { sameShape } from '../tensor/dtype';
import type { TensorSource } from '../tensor/source';
import { MANIFEST_FILE, readManifest, type KnownManifests, type Manifest } from './manifest';
import { METRICS_FILE, parseMetrics, type Metrics } from './metrics';
import { BATCH_FOLDER, batchFolder } from './replay';
import type { Row } from './row';
import { readRows, STATISTIC_FILE } from './rows';

const MAX_CSV_BYTES = 500 << 20;

export interface RunRank {
  readonly rank: number;
  readonly manifest: Manifest;
  /** The steps recorded in detail, in order. */
  readonly steps: readonly number[];
  rows(step: number): Row[];
  metrics(): Metrics;
  /** The values of a row, or of its shard; undefined at the stats level. */
  tensor(step: number, row: Row): Promise<TensorSource | undefined>;
}

export interface Run {
  readonly path: string;
  readonly manifest: Manifest;
  readonly ranks: readonly RunRank[];
}

/** The numbers N of the entries called `${prefix}_N`, in order. */
export function numberedEntries(folder: string, prefix: string): number[] {
  const pattern = new RegExp(`^${prefix}_(0|[1-9]\\d{0,14})$`);
  const numbers = blaming(folder, () => fs.readdirSync(folder)).flatMap((name) => pattern.exec(name)?.[1] ?? []);
  return numbers.map(Number).sort((x, y) => x - y);
}

/** The manifest of the run in `folder`, or undefined if the folder holds no run. */
export function manifestIn(folder: string): Manifest | undefined {
  return manifestAmong(folder, []);
}

function manifestAmong(folder: string, known: KnownManifests): Manifest | undefined {
  const file = path.join(folder, MANIFEST_FILE);
  return fs.existsSync(file) ? readManifest(file, known) : undefined;
}

/** A run that was recorded for a replay keeps its batches apart from its rows. TF.js keeps images in another layout there. */
async function keptBatch(run: string, rank: number, step: number, row: Row): Promise<TensorSource | undefined> {
  if (!/^(input|target)\.\d+$/.test(row.name) || row.shard) return undefined;
  const folder = batchFolder(path.join(run, BATCH_FOLDER), step, rank);
  const file = path.join(folder, `${row.pass ?? 1}.${row.name}.npy`);
  if (!fs.existsSync(file)) return undefined;
  const tensor = await (await import('../formats/npy')).openNpy(file);
  return sameShape(tensor.shape, row.shape) ? tensor : undefined;
}

function openRank(folder: string, rank: number, manifest: Manifest, known: KnownManifests): RunRank {
  const stepFolder = (step: number): string => path.join(folder, `step_${step}`);
  let own: Manifest | undefined;
  return {
    rank,
    get manifest() {
      return (own ??= manifestAmong(folder, known) ?? manifest);
    },
    steps: numberedEntries(folder, 'step'),
    rows(step) {
      return readRows(path.join(stepFolder(step), STATISTIC_FILE), MAX_CSV_BYTES);
    },
    metrics() {
      const file = path.join(folder, METRICS_FILE);
      return fs.existsSync(file)
        ? parseMetrics(readText(file, MAX_CSV_BYTES), file)
        : { steps: [], columns: new Map() };
    },
    async tensor(step, row) {
      if (!row.file) return row.kind === 'batch' ? keptBatch(path.dirname(folder), rank, step, row) : undefined;
      const file = resolveInside(stepFolder(step), row.file);
      const tensor = await (await import('../formats/npy')).openNpy(file);
      if (!sameShape(tensor.shape, row.shard?.shape ?? row.shape))
        throw new InputError(file, `is not the tensor that ${STATISTIC_FILE} lists`);
      return tensor;
    },
  };
}

/** Undefined if the folder holds no run. */
export function runIn(folder: string): Run | undefined {
  const known: KnownManifests = [];
  const manifest = manifestAmong(folder, known);
  const open = (rank: number): RunRank => openRank(path.join(folder, `rank_${rank}`), rank, manifest!, known);
  return manifest && { path: folder, manifest, ranks: numberedEntries(folder, 'rank').map(open) };
}

export function openRun(folder: string): Run {
  const run = runIn(folder);
  if (!run) throw new InputError(folder, `is not a run: it has no ${MANIFEST_FILE} written by mg-dump`);
  return run;
}
