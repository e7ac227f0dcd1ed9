// Recognises, by content, what the user has given as one side of a comparison.
import fs from 'node:fs';
import path from 'node:path';
import { findData } from '../src/data/recognise';
import type { Dump } from '../src/dumps/dump';
import { asInputError, blaming, InputError } from '../src/errors';
import { addTensor, emptyCheckpoint, readBytes, type Checkpoint } from '../src/formats/checkpoint';
import { chooseRun, RunFilter, splitChoice } from '../src/logs/runs';
import { GRAPH_DUMP_FOLDER } from '../src/run/manifest';
import { METRICS_FILE } from '../src/run/metrics';
import { manifestIn, numberedEntries, openRun, runIn, type Run } from '../src/run/reader';
import { isPlain, type Source, type TensorSet } from './model/source';

const MAX_FOLDER_DEPTH = 32;

async function openTensorFolder(folder: string): Promise<Checkpoint> {
  const { default: glob } = await import('fast-glob');
  const { openCheckpoint } = await import('../src/formats/open-checkpoint');
  // Links to files are read; links to folders, which may loop, are not entered.
  const options = {
    cwd: folder,
    caseSensitiveMatch: false,
    deep: MAX_FOLDER_DEPTH,
    followSymbolicLinks: false,
    onlyFiles: false,
  };
  const names = await glob('**/*.np[yz]', options).catch((error: unknown) =>
    Promise.reject(asInputError(folder, error)),
  );
  if (names.length === 0) {
    throw new InputError(
      folder,
      fs.readdirSync(folder).length === 0
        ? 'is empty'
        : 'holds no recorded run, dump, checkpoint or event file, and no npy or npz files',
    );
  }
  const all = emptyCheckpoint('npz');
  for (const name of names.sort(new Intl.Collator('en', { numeric: true }).compare)) {
    const file = path.join(folder, name);
    if (!blaming(file, () => fs.statSync(file)).isFile()) continue;
    const { format, tensors } = await openCheckpoint(file);
    for (const [inner, tensor] of tensors)
      addTensor(all, name.slice(0, -'.npy'.length) + (format === 'npy' ? '' : `/${inner}`), tensor, folder);
  }
  return all;
}

function ofTensors(given: string, content: Checkpoint): Source {
  const tensors: TensorSet = { kind: 'tensors', path: given, content };
  return { side: { path: given, kind: isPlain(tensors) ? 'tensors' : 'checkpoint' }, tensors };
}

const ofDump = (given: string, dump: Dump): Source => ({
  side: { path: given, kind: 'dump', framework: dump.framework, format: dump.tool },
  dump,
});

function ofText(given: string, { log, config }: Pick<Source, 'log' | 'config'>): Source {
  return { side: { path: given, kind: log ? 'log' : 'config', format: log?.dialect ?? config?.kind }, log, config };
}

async function openRecorded(given: string, run: Run): Promise<Source> {
  const graphs = path.join(given, GRAPH_DUMP_FOLDER);
  const dump = fs.existsSync(graphs) ? (await import('../src/dumps/mindspore')).openMindSporeDump(graphs) : undefined;
  return { side: { path: given, kind: 'run', framework: run.manifest.framework?.name }, run, dump };
}

const filesIn = (folder: string): string[] =>
  fs.existsSync(folder) && fs.statSync(folder).isDirectory()
    ? fs.readdirSync(folder).map((name) => path.join(folder, name))
    : [];

/** Those of TensorBoard, which Keras puts into "train", and MindSpore's summaries. */
const eventFilesIn = (folder: string): string[] =>
  [...filesIn(folder), ...filesIn(path.join(folder, 'train'))]
    .filter((file) => /tfevents|\.summary\..*_MS$/.test(path.basename(file)))
    .sort();

/** Lightning's CSVLogger, Hugging Face's Trainer, MMEngine and DeepSpeed's monitor give their logs these names. */
const LOG_FILES = ['trainer_state.json', 'metrics.csv', 'vis_data/scalars.json', 'Train_Samples_train_loss.csv'];

const logFileIn = (folder: string): string | undefined =>
  LOG_FILES.map((name) => path.join(folder, name)).find((file) => fs.existsSync(file));

const hasLog = (folder: string): boolean => eventFilesIn(folder).length > 0 || logFileIn(folder) !== undefined;

/** A folder with a log, or with a folder for each run. */
async function openLogFolder(
  given: string,
  pattern: string | undefined,
  wanted: string | undefined,
): Promise<Source | undefined> {
  const runs = hasLog(given)
    ? []
    : filesIn(given)
        .filter(hasLog)
        .map((folder) => path.basename(folder));
  const folder = path.join(given, chooseRun(given, runs.sort(), wanted) ?? '');
  const [events, file] = [eventFilesIn(folder), logFileIn(folder)];
  if (events.length > 0) return ofText(given, { log: (await import('./text-sources')).eventLog(events, given) });
  return file === undefined ? undefined : openFile(new RunFilter(file), pattern);
}

async function openFolder(given: string, pattern: string | undefined, wanted: string | undefined): Promise<Source> {
  const hasMetrics = (rank: number): boolean => fs.existsSync(path.join(given, `rank_${rank}`, METRICS_FILE));
  const run = runIn(given) ?? (numberedEntries(given, 'rank').some(hasMetrics) ? openRun(given) : undefined);
  if (run) return openRecorded(given, run);
  const { mainFileIn, openCheckpoint } = await import('../src/formats/open-checkpoint');
  if (mainFileIn(given)) return ofTensors(given, await openCheckpoint(given));
  const dump =
    (await import('../src/dumps/msprobe')).openMsprobe(given) ??
    (await import('../src/dumps/mindspore')).openMindSporeDump(given);
  if (dump) return ofDump(given, dump);
  const isOwnLog = eventFilesIn(given).length > 0 || fs.existsSync(path.join(given, LOG_FILES[0]!));
  const hasTensors = filesIn(given).some((file) => /\.np[yz]$/i.test(file));
  const log = isOwnLog || !hasTensors ? await openLogFolder(given, pattern, wanted) : undefined;
  if (log) return log;
  const isSharded = (await import('../src/formats/shards/sets')).shardSetIn(given) !== undefined;
  return ofTensors(given, await (isSharded ? openCheckpoint(given) : openTensorFolder(given)));
}

/** NUL bytes alone do not make a file binary: a crash leaves them in a log. */
function isBinary(head: Buffer): boolean {
  const start = head.subarray(0, 4096);
  const isControl = (byte: number): boolean => (byte > 0 && byte < 7) || (byte > 13 && byte < 27) || byte > 0xf4;
  return start.includes('\0\0\0') && (start.some(isControl) || !start.includes('\n'));
}

async function openFile(runs: RunFilter, pattern: string | undefined): Promise<Source> {
  const given = runs.file;
  const { isCheckpoint, openCheckpoint } = await import('../src/formats/open-checkpoint');
  const own = fs.statSync(given).isFile() ? readBytes(given, 0, 512) : undefined;
  if (!own || isCheckpoint(given, own)) return ofTensors(given, await openCheckpoint(given));
  const { eventLog, readTextSource } = await import('./text-sources');
  if ((await import('../src/formats/tfrecord')).isTfRecord(own))
    return ofText(given, { log: eventLog([given], given) });
  const head = await (await import('../src/formats/lines')).headOf(given);
  if (path.basename(given) === 'statistic.csv' && !/^\W*kind,/.test(String(head)))
    return ofDump(
      given,
      (await import('../src/dumps/mindspore')).openMindSporeDump(path.dirname(given)) ?? notADump(given),
    );
  const content = isBinary(head) ? 'checkpoint' : await readTextSource(runs, head, own[0] === 0x1f, pattern);
  if (content === 'checkpoint') return ofTensors(given, await openCheckpoint(given));
  if (content !== 'msprobe') return ofText(given, content);
  return ofDump(given, (await import('../src/dumps/msprobe')).msprobeAt([[0, 1, given]]));
}

function notADump(file: string): never {
  throw new InputError(file, "lacks the columns of MindSpore's Dump");
}

/** `pattern` is the user's way to read a log. "PATH#NAME" chooses one of several runs. */
export async function openSource(given: string, pattern?: string): Promise<Source> {
  const { file, run } = splitChoice(given);
  const runs = new RunFilter(file, run);
  const isFolder = blaming(file, () => fs.statSync(file)).isDirectory();
  const source = await (isFolder ? openFolder(file, pattern, run) : openFile(runs, pattern));
  if (!isFolder || !source.log) runs.end();
  return run === undefined ? source : { ...source, side: { ...source.side, path: given } };
}

/** A run, a folder of batches and a CSV file may also be something else, so the other side decides. */
export async function areDataSets(a: string, b: string, pattern?: string): Promise<boolean> {
  const formats = [a, b].map((given) => blaming(given, () => findData(given))?.format);
  if (formats.some((format) => format && format !== 'CSV' && format !== 'batches')) return true;
  if (formats.includes(undefined) || [a, b].every((given) => manifestIn(given))) return false;
  const tables = [a, b].filter((_, side) => formats[side] === 'CSV');
  if (tables.length === 0) return true;
  const { UnknownText } = await import('./text-sources');
  const isLog = (file: string): Promise<boolean> =>
    openSource(file, pattern).then(
      () => true,
      (error: unknown) => pattern !== undefined || !(error instanceof UnknownText),
    );
  for (const file of tables) if (await isLog(file)) return false;
  return true;
}
