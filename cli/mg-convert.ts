#!/usr/bin/env node
// The arguments of mg-convert.
import type { Conversion, ConvertOptions, Issue } from '../converters/index';
import { InputError } from '../src/errors';
import { command, main, parseNumber, parseSize, stopSignal, tell } from './main';
import { progressBar } from './progress';

const NAME = 'mg-convert';

type Flags = ConvertOptions & { list?: boolean; json?: boolean };

const printJson = (value: unknown): boolean => process.stdout.write(`${JSON.stringify(value, null, 2)}\n`);

async function list(input: string, { key, json }: Flags): Promise<void> {
  const { readCheckpoint } = await import('../converters/index');
  const { issuesReport, listReport } = await import('../reports/conversion');
  const contents = await readCheckpoint(input, { key });
  if (json) printJson([...contents.tensors].map(([name, { dtype, shape }]) => ({ name, dtype, shape })));
  else process.stdout.write(listReport(contents));
  const unreadable = [...contents.unreadable].map(([name, message]): Issue => ({
    kind: 'left-out',
    message,
    names: [name],
  }));
  const others: Issue[] =
    contents.leftOut.length > 0
      ? [{ kind: 'left-out', message: 'not in the state dict', names: contents.leftOut }]
      : [];
  process.stderr.write(issuesReport([...unreadable, ...others]));
}

async function run(input: string, output: string, { json, ...options }: Flags): Promise<void> {
  const { convert, ConversionError } = await import('../converters/index');
  const { issuesReport, planReport } = await import('../reports/conversion');
  const show = (conversion: Conversion): void => {
    if (json) printJson(conversion);
    else if (options.dryRun) process.stdout.write(planReport(conversion));
    process.stderr.write(issuesReport(conversion.issues));
  };
  const progress = progressBar(NAME);
  const conversion = await convert(input, output, {
    ...options,
    onProgress: progress.update,
    signal: stopSignal(output),
  })
    .finally(progress.stop)
    .catch((error: unknown) => {
      if (error instanceof ConversionError) show(error.conversion);
      throw error;
    });
  show(conversion);
  const { refusal, files, tensors } = conversion;
  if (refusal) throw new InputError(input, refusal);
  const where = files.length > 2 ? `${files.length} files, the last ${files.at(-1)}` : files.join(' and ');
  tell(
    NAME,
    `${options.dryRun ? 'would write' : 'wrote'} ${tensors.length} tensor${tensors.length === 1 ? '' : 's'} to ${where}`,
  );
}

main(
  command(NAME)
    .usage('IN OUT [options]\n       mg-convert --list IN [--json]')
    .description('Convert a checkpoint between PyTorch, MindSpore, safetensors, npz and TF.js.')
    .argument('<IN>', 'a checkpoint, a model folder or a folder of shards; {rank} in it names a file for each rank')
    .argument('[OUT]', 'ends in .pth, .ckpt, .safetensors, .npz, .json (TF.js) or / (a sharded folder)')
    .option('--list', "print the input's tensors")
    .option('--like <target>', 'take names, shapes and order from a checkpoint or a run of the target model')
    .option('--map <file>', 'rules to rename, transpose, split, join or drop tensors')
    .option('--dtype <type>', 'round floating-point tensors to this type')
    .option('--key <path>', 'where the state dict is in a PyTorch training checkpoint')
    .option('--from <scheme>', "the input's names: a framework, or a preset for language models")
    .option('--to <scheme>', "the output's names, such as pytorch, hf, megatron or mindformers-mcore")
    .option('--config <file>', "the model's config, for presets (default: config.json beside IN)")
    .option('--tp <n>', 'split into tensor-parallel shards; OUT must hold {rank}', parseNumber)
    .option('--optimizer <name>', "also convert Adam's or SGD's state, for pytorch, nn.Adam, optim.AdamW or the like")
    .option('--optimizer-file <file>', 'where that state is, if not in IN')
    .option('--shard-size <size>', 'the largest file of a sharded folder (default: 5GB)', parseSize)
    .option('--crc', 'give a .ckpt a checksum')
    .option('--allow-missing', 'go on without the tensors that are missing')
    .option('--allow-mismatch', 'go on without the tensors of the wrong shape')
    .option('--dry-run', 'print the plan and write no checkpoint')
    .option('--save-map <file>', 'save the plan as a map to edit')
    .option('--overwrite', 'replace files that exist')
    .option('--json', 'print the list or the plan as JSON')
    .addHelpText('after', '\nExits 0 on success and 2 on trouble.')
    .action(async (input: string, output: string | undefined, flags: Flags) => {
      if ((output === undefined) !== (flags.list ?? false))
        throw new InputError('OUT', flags.list ? 'does not go with --list' : 'is missing');
      await (output === undefined ? list(input, flags) : run(input, output, flags));
      process.exitCode = 0;
    }),
);
