#!/usr/bin/env node
// The arguments of mg-data.
import type { Command } from 'commander';
import type { DataSet, OpenOptions, SaveOptions } from '../src/data/index';
import { checkCount } from '../src/errors';
import { refuseSame } from '../src/files';
import { command, main, parseNumber, parseSize, stopSignal, tell } from './main';
import { progressBar } from './progress';

const NAME = 'mg-data';

const parseList = (text: string): string[] => text.split(',').map((name) => name.trim());

async function open(input: string, { split, labelMap, rank }: OpenOptions): Promise<DataSet> {
  const data = (await import('../src/data/index')).openData(input, { split, labelMap, rank });
  for (const warning of data.warnings) tell(NAME, warning);
  return data;
}

async function list(
  input: string,
  flags: OpenOptions & { rows: number; json?: boolean; vocabSize?: number },
): Promise<void> {
  const data = await open(input, flags);
  const listing = {
    format: data.format,
    count: data.size,
    schema: data.schema,
    rows: data.take(checkCount('--rows', flags.rows)).toArray(),
  };
  process.stdout.write((await import('../reports/data')).dataReport(listing, flags.json ?? false));
  const tokens =
    flags.vocabSize === undefined ? undefined : new (await import('../src/data/tokens')).TokenCheck(flags.vocabSize);
  let index = 0;
  if (tokens) for (const row of data) tokens.see(row, index++);
  for (const message of tokens?.messages ?? []) tell(NAME, `${input}: ${message}`);
  process.exitCode = tokens?.messages.length ? 1 : 0;
}

async function convert(
  input: string,
  output: string,
  flags: OpenOptions & SaveOptions & { columns?: string[]; limit?: number; index?: string[] },
): Promise<void> {
  const { split, labelMap, rank, columns, limit, index, ...options } = flags;
  refuseSame(output, [input]);
  const whole = await open(input, { split, labelMap, rank });
  const data = (columns ? whole.project(columns) : whole).take(checkCount('--limit', limit ?? whole.size));
  const progress = progressBar(NAME);
  const { rows, files, notes } = await data
    .save(output, {
      ...options,
      indexFields: index,
      signal: stopSignal(output),
      onProgress: (done) => progress.update(done, data.size!),
    })
    .finally(progress.stop);
  for (const note of notes) tell(NAME, note);
  tell(
    NAME,
    `wrote ${rows} row${rows === 1 ? '' : 's'} to ${files.length > 1 ? `${files[0]} and ${files.length - 1} more` : files[0]}`,
  );
  process.exitCode = 0;
}

const program = command(NAME).description('Inspect a data set, or convert it to MindRecord or batch folders.');

const reading = (name: string, description: string): Command =>
  program
    .command(name)
    .description(description)
    .argument('<IN>', 'MindRecord, CIFAR, MNIST, an image folder, CSV, TFRecord, Megatron, batch folders, or a run')
    .option('--split <name>', 'of CIFAR or MNIST: train (the default), test or all')
    .option('--label-map <file>', 'for an image folder: lines of "folder label", or JSON')
    .option('--rank <n>', "of batch folders, only this rank's", parseNumber);

reading('list', 'Show the schema, the count and the first rows.')
  .option('--rows <n>', 'how many rows to show', parseNumber, 3)
  .option('--vocab-size <n>', 'also look for token ids out of range, and exit 1 if there are any', parseNumber)
  .option('--json', 'print it as JSON')
  .action(list);

reading('convert', 'Write MindRecord, or with --batch-size folders step_N/rank_M of npy files.')
  .argument('<OUT>', 'the file or the folder')
  .option('--columns <list>', 'only these, separated by commas', parseList)
  .option('--limit <n>', 'only the first so many rows', parseNumber)
  .option('--shards <n>', 'the number of MindRecord files', parseNumber)
  .option('--index <list>', 'the index fields (default: all single numbers and strings)', parseList)
  .option('--page-size <size>', 'default: 32MiB', parseSize)
  .option('--header-size <size>', 'default: 16MiB', parseSize)
  .option('--append', 'add to the MindRecord set that is there')
  .option('--batch-size <n>', 'samples for each rank in a step', parseNumber)
  .option('--ranks <n>', 'default: 1', parseNumber)
  .option('--pad <value>', 'fill sequences up to the longest of their batch', parseNumber)
  .option('--overwrite', 'replace what is there')
  .action(convert);

main(program);
