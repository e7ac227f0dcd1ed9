// Writes a run directory from Node; dump/python/mg_align/_writer.py does the same from Python.
import { randomUUID } from 'node:crypto';
import fs from 'node:fs';
import path from 'node:path';
import { asInputError, blaming, InputError, systemCode } from '../errors';
import { writeWhole } from '../files';
import { formatCsv, type CsvCell } from '../formats/csv';
import { npyHeader } from '../formats/npy-header';
import { bytesOf } from '../tensor/source';
import { GRAPH_DUMP_FOLDER, MANIFEST_FILE, RUN_FORMAT, RUN_VERSION, type Manifest } from './manifest';
import { METRIC_COLUMNS, METRICS_FILE } from './metrics';
import { manifestIn, numberedEntries } from './reader';
import { beginReplacement, isOldRunKept, isReplacement, moveUp } from './replacement';
import { BATCH_FOLDER, batchFolder } from './replay';
import type { Row } from './row';
import { formatRows, STATISTIC_FILE } from './rows';

const OWN_ENTRIES = [MANIFEST_FILE, GRAPH_DUMP_FOLDER, BATCH_FOLDER];

/** Permissions do not show a full disk, a quota or a network file system's own rules, so a file is really written. */
function checkWritable(folder: string): void {
  const trial = path.join(folder, `.${randomUUID()}.partial`);
  try {
    makeFolder(folder);
    fs.writeFileSync(trial, RUN_FORMAT);
  } catch (error) {
    throw new InputError(folder, `cannot be written: ${asInputError(folder, error).reason}`);
  } finally {
    if (fs.existsSync(trial)) fs.rmSync(trial);
  }
}

/** Node's own recursive mkdir never returns where a file system refuses with ENOENT, as /proc does. */
function makeFolder(folder: string): void {
  if (fs.existsSync(folder)) return;
  if (path.dirname(folder) !== folder) makeFolder(path.dirname(folder));
  try {
    fs.mkdirSync(folder);
  } catch (error) {
    if (systemCode(error) !== 'EEXIST') throw error; // Another rank's mg-dump may have been quicker.
  }
}

/** A script in graph mode that ends early leaves no manifest, but the probe has written the settings of its Dump. */
function hasOurGraphDump(folder: string): boolean {
  const graphs = path.join(folder, GRAPH_DUMP_FOLDER);
  if (!fs.statSync(graphs, { throwIfNoEntry: false })?.isDirectory()) return false;
  return fs.readdirSync(graphs).some((name) => /^settings-\d+\.json$/.test(name));
}

/**
 * Makes `folder` ready for a new run, and returns the folder to record into: a hidden one if a run is to be replaced
 * (see replacement.ts). Only that run's own files will be removed. A `shared` folder may hold other ranks already.
 */
export function prepareRunFolder(folder: string, overwrite: boolean, shared = false): string {
  return blaming(folder, () => {
    if (fs.statSync(folder, { throwIfNoEntry: false })?.isDirectory() === false) {
      throw new InputError(folder, 'is a file, not a folder');
    }
    checkWritable(folder);
    const entries = fs.readdirSync(folder);
    const isOurs = (name: string): boolean => /^(rank_\d+|\..*\.partial)$/.test(name) || OWN_ENTRIES.includes(name);
    if (entries.length === 0 || (shared && entries.every(isOurs))) return folder;
    if (!overwrite) throw new InputError(folder, 'is not empty; choose another folder or add --overwrite');
    const ranks = numberedEntries(folder, 'rank').map((rank) => `rank_${rank}`);
    const own = [...OWN_ENTRIES.filter((name) => entries.includes(name)), ...ranks];
    if (own.length === 0) return folder;
    if (![folder, ...ranks.map((name) => path.join(folder, name))].some(manifestIn) && !hasOurGraphDump(folder)) {
      throw new InputError(folder, `holds ${ranks[0] ?? own[0]} but is not a run, so it is not overwritten`);
    }
    return beginReplacement(folder, [...own, ...entries.filter(isReplacement)]);
  });
}

export function writeManifest(folder: string, content: Omit<Manifest, 'format' | 'version'>): void {
  const manifest = { format: RUN_FORMAT, version: RUN_VERSION, ...content };
  writeWhole(path.join(folder, MANIFEST_FILE), JSON.stringify(manifest, null, 1));
}

/** Rank 0 of a run. */
export class RunWriter {
  private columns: string[] = [];
  private lastRow = { step: 0, offset: 0 };

  /** Throws EEXIST if another process has claimed the rank. */
  constructor(private run: string) {
    if (isReplacement(run) && !isOldRunKept(run)) this.run = path.dirname(run);
    fs.mkdirSync(this.folder);
    this.clear();
  }

  private get folder(): string {
    return path.join(this.run, 'rank_0');
  }

  private get metricsFile(): string {
    return path.join(this.folder, METRICS_FILE);
  }

  /** If this run is to overwrite another, it does so now. */
  replaceOldRun(): void {
    if (isReplacement(this.run)) this.run = moveUp(this.run);
  }

  writeManifest(content: Omit<Manifest, 'format' | 'version'>): void {
    writeManifest(this.run, content);
  }

  /** Takes back all the steps written so far. */
  clear(): void {
    const discarded = path.join(this.folder, '.discarded');
    for (const step of numberedEntries(this.folder, 'step')) {
      fs.renameSync(path.join(this.folder, `step_${step}`), discarded);
      fs.rmSync(discarded, { recursive: true });
    }
    this.columns = [...METRIC_COLUMNS];
    this.lastRow = { step: 0, offset: 0 };
    writeWhole(this.metricsFile, formatCsv([['step', ...this.columns]]));
  }

  /** Writes a step, or writes it again with more in it. `data` holds the tensors to keep, by number. */
  writeStep(step: number, rows: readonly Row[], data: ReadonlyMap<number, ArrayBufferView>): void {
    const final = path.join(this.folder, `step_${step}`);
    const folder = fs.existsSync(final) ? final : path.join(this.folder, `.step_${step}.partial`);
    fs.mkdirSync(data.size ? path.join(folder, 'tensors') : folder, { recursive: true });
    const files = new Map<number, string>();
    for (const row of rows) {
      const values = data.get(row.tensor);
      if (!values || files.has(row.tensor)) continue;
      const file = `tensors/${row.tensor}.${row.name.replace(/[^\w.-]+/g, '_').slice(0, 80)}.${row.kind}.npy`;
      files.set(row.tensor, file);
      writeWhole(path.join(folder, file), Buffer.concat([npyHeader(row.dtype, row.shape)!, bytesOf(values)]));
    }
    const placed = rows.map((row) => ({ ...row, file: files.get(row.tensor) ?? '' }));
    writeWhole(path.join(folder, STATISTIC_FILE), formatRows(placed));
    if (folder !== final) fs.renameSync(folder, final);
  }

  /** Keeps a step's batch for a replay. */
  writeBatch(step: number, rows: readonly Row[], data: ReadonlyMap<number, ArrayBufferView>): void {
    const folder = batchFolder(path.join(this.folder, '..', BATCH_FOLDER), step, 0);
    fs.mkdirSync(folder, { recursive: true });
    for (const { pass = 1, name, dtype, shape, tensor } of rows.filter(
      ({ kind, stored }) => kind === 'batch' && !stored,
    ))
      writeWhole(
        path.join(folder, `${pass}.${name}.npy`),
        Buffer.concat([npyHeader(dtype, shape)!, bytesOf(data.get(tensor)!)]),
      );
  }

  /** Adds a step's row, or replaces it if it is the last one. */
  writeMetrics(step: number, values: ReadonlyMap<string, CsvCell>): void {
    if (this.lastRow.step === step) fs.truncateSync(this.metricsFile, this.lastRow.offset);
    const added = [...values.keys()].filter((name) => !this.columns.includes(name));
    if (added.length > 0) {
      const header = (): string => formatCsv([['step', ...this.columns]]);
      const rows = fs.readFileSync(this.metricsFile, 'utf8').slice(header().length);
      this.columns.push(...added);
      writeWhole(this.metricsFile, header() + rows.replaceAll('\n', `${','.repeat(added.length)}\n`));
    }
    this.lastRow = { step, offset: fs.statSync(this.metricsFile).size };
    try {
      fs.appendFileSync(this.metricsFile, formatCsv([[step, ...this.columns.map((name) => values.get(name))]]));
    } catch (error) {
      fs.truncateSync(this.metricsFile, this.lastRow.offset); // A full disk may have cut a number short.
      throw error;
    }
  }
}
