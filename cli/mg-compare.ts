#!/usr/bin/env node
// The arguments of mg-compare. The work is loaded only once they are known to be good, which keeps --help quick.
import type { CompareOptions } from '../compare/index';
import { refuseExisting, refuseSame, writeWhole } from '../src/files';
import { command, main, parseNumber, TROUBLE } from './main';
import { progressBar } from './progress';

const NAME = 'mg-compare';
const EXIT_STATUS = { aligned: 0, diverged: 1, inconclusive: TROUBLE };

interface Flags extends Pick<CompareOptions, 'map' | 'baseline' | 'rtol' | 'pattern' | 'stepsPerEpoch'> {
  json?: boolean;
  csv?: string;
  overwrite?: boolean;
}

async function run(a: string, b: string, { json, csv, overwrite, ...options }: Flags): Promise<void> {
  if (csv !== undefined) refuseSame(csv, [a, b, options.baseline, options.map as string | undefined]);
  if (csv !== undefined && !overwrite) refuseExisting(csv);
  const { compare } = await import('../compare/index');
  const reports = await import('../reports/index');
  const progress = progressBar(NAME);
  const comparison = await compare(a, b, { ...options, onProgress: progress.update }).finally(progress.stop);
  if (csv !== undefined) writeWhole(csv, reports.csvReport(comparison));
  const color = process.stdout.isTTY && process.stdout.hasColors();
  process.stdout.write(json ? reports.jsonReport(comparison) : reports.terminalReport(comparison, { color }));
  process.exitCode = EXIT_STATUS[comparison.verdict];
}

main(
  command(NAME)
    .usage('A B [options]')
    .description('Say where B begins to diverge from the reference A.')
    .argument('<A>', "a run of mg-dump, a log, a config, another tool's dump, a checkpoint, or npy or npz files")
    .argument('<B>', 'anything that has something in common with it')
    .option('--json', 'print the result as JSON')
    .option('--csv <file>', 'also write a row for every tensor compared')
    .option('--map <file>', 'correct the pairing, with YAML or JSON of the form "name in A: name in B"')
    .option('--baseline <A2>', 'a second run of the reference, to measure its noise')
    .option('--rtol <x>', 'use one fixed limit on the relative error', parseNumber)
    .option('--pattern <regex>', 'read a log with groups named step, epoch, loss, norm and lr')
    .option('--steps-per-epoch <n>', 'for a log that does not say', parseNumber)
    .option('--overwrite', 'replace the --csv file if it exists')
    .addHelpText('after', '\nExits 0 if aligned, 1 if diverged, 2 on trouble or if it could not tell.')
    .action(run),
);
