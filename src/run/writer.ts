// Writes a run directory from Node; dump/python/mg_align/_writer.py does the same from Python.
import fs from 'node:fs';
import path from 'node:path';
import { blaming, InputError } from '../errors';
import { writeWhole } from '../files';
import { formatCsv, type CsvCell } from '../formats/csv';
import { npyHeader } from '../formats/npy-header';
import { bytesOf } from '../tensor/source';
import { GRAPH_DUMP_FOLDER, MANIFEST_FILE, RUN_FORMAT, RUN_VERSION, type Manifest } from './manifest';
import { METRIC_COLUMNS, METRICS_FILE } from './metrics';
import { manifestIn, numberedEntries } from './reader';
import { BATCH_FOLDER } from './replay';
import type { Row } from './row';
import { formatRows, STATISTIC_FILE } from './rows';

const OWN_ENTRIES = [MANIFEST_FILE, GRAPH_DUMP_FOLDER, BATCH_FOLDER];

/** Makes `folder` ready for a new run. Overwriting removes an earlier run's own files and nothing else. A `shared` folder may hold other ranks already. */
export function prepareRunFolder(folder: string, overwrite: boolean, shared = false): void {
  blaming(folder, () => {
    if (fs.statSync(folder, { throwIfNoEntry: false })?.isDirectory() === false) {
      throw new InputError(folder, 'is a file, not a folder');
    }
    fs.mkdirSync(folder, { recursive: true });
    const entries = fs.readdirSync(folder);
    const isOurs = (name: string): boolean => /^(rank_\d+|\..*\.partial)$/.test(name) || OWN_ENTRIES.includes(name);
    if (entries.length === 0 || (shared && entries.every(isOurs))) return;
    if (!overwrite) throw new InputError(folder, 'is not empty; choose another folder or add --overwrite');
    const ranks = numberedEntries(folder, 'rank').map((rank) => `rank_${rank}`);
    const own = [...ranks, ...entries.filter((name) => OWN_ENTRIES.includes(name))];
    if (own.length > 0 && ![folder, ...ranks.map((name) => path.join(folder, name))].some(manifestIn)) {
      throw new InputError(folder, `holds ${own[0]} but is not a run, so it is not overwritten`);
    }
    for (const name of own) fs.rmSync(path.join(folder, name), { recursive: true });
  });
}

export function writeManifest(folder: string, content: Omit<Manifest, 'format' | 'version'>): void {
  const manifest = { format: RUN_FORMAT, version: RUN_VERSION, ...content };
  writeWhole(path.join(folder, MANIFEST_FILE), JSON.stringify(manifest, null, 1));
}

/** Rank 0 of a run. */
export class RunWriter {
  private readonly folder: string;
  private readonly metricsFile: string;
  private columns: string[] = [];
  private lastRow = { step: 0, offset: 0 };

  /** Throws EEXIST if another process has claimed the rank. */
  constructor(run: string) {
    this.folder = path.join(run, 'rank_0');
    this.metricsFile = path.join(this.folder, METRICS_FILE);
    fs.mkdirSync(this.folder);
    this.clear();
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
    const folder = path.join(this.folder, '..', BATCH_FOLDER, `step_${step}`, 'rank_0');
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
