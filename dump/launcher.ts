// Runs a command with the probes injected through its environment, and says what was recorded.
import { spawn } from 'node:child_process';
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { openMindSporeDump } from '../src/dumps/mindspore';
import { asInputError, InputError, systemCode } from '../src/errors';
import { profileOf } from '../src/frameworks/profiles';
import { PACKAGE_ROOT } from '../src/package';
import { GRAPH_DUMP_FOLDER } from '../src/run/manifest';
import { manifestIn, numberedEntries, openRun } from '../src/run/reader';
import { prepareRunFolder, writeManifest } from '../src/run/writer';
import { seededEnvironment } from '../src/runtime/seed';
import { isOneOfMany } from './cluster';
import { CONFIG_VARIABLE, makeConfig, type Config, type RecordOptions } from './config';
import { graphSettings, optionsFrom, readDumpSettings } from './mindspore-settings';
import { steeringFor, type ReplayOptions } from './replay-options';

export interface DumpOptions extends Partial<RecordOptions>, ReplayOptions {
  /** A file of MindSpore's dump settings. It supplies the options that are not given. */
  config?: string;
  /** The program and its arguments. No shell is involved. */
  command: readonly string[];
  /** Other mg-dump processes record other ranks into the same folder. Default: as the command and the environment suggest. */
  shared?: boolean;
  /** The command's working folder. `output` is still relative to the caller's. */
  cwd?: string;
  env?: NodeJS.ProcessEnv;
  /** "inherit", the default, shares this process's input and output with the command. */
  stdio?: 'inherit' | 'ignore';
}

export interface DumpResult {
  /** The run's folder. */
  output: string;
  /** The command's exit status; 128 + N if signal N ended it, as in a shell. */
  status: number;
  /** How many steps were recorded, on the first rank. */
  steps: number;
  /** Those recorded in detail. */
  detailedSteps: number[];
  ranks: number;
  /** Why nothing, or only a part, was recorded. */
  warnings: string[];
}

/** The command could not be started. `status` is what a shell would exit with. */
export class CommandError extends InputError {
  constructor(
    command: string,
    reason: string,
    readonly status: number,
  ) {
    super(command, reason);
  }
}

/** The folder that holds the Python package mg_align. */
export function pythonPath(): string {
  return path.join(PACKAGE_ROOT, 'dump', 'python');
}

function probeEnvironment(config: Config, base: NodeJS.ProcessEnv): NodeJS.ProcessEnv {
  const preload = `--require ${JSON.stringify(path.join(__dirname, 'tfjs', 'preload.js'))}`;
  return {
    ...(config.seed === null ? base : seededEnvironment(config.seed, base)),
    [CONFIG_VARIABLE]: JSON.stringify(config),
    PYTHONPATH: [pythonPath(), base.PYTHONPATH].filter(Boolean).join(path.delimiter),
    NODE_OPTIONS: [preload, base.NODE_OPTIONS].filter(Boolean).join(' '),
  };
}

/** Whether a terminal's Ctrl-C goes to this process's whole group, the command included. */
function isInForeground(): boolean {
  try {
    const [, , group, , , foreground] = fs
      .readFileSync('/proc/self/stat', 'utf8')
      .replace(/^.*\) /s, '')
      .split(' ');
    return group === foreground;
  } catch {
    return process.stdin.isTTY || process.stderr.isTTY;
  }
}

function run(options: DumpOptions, env: NodeJS.ProcessEnv): Promise<number> {
  const [program = '', ...args] = options.command;
  const child = spawn(program, args, { cwd: options.cwd, env, stdio: options.stdio ?? 'inherit' });
  const forward = (signal: NodeJS.Signals): void => {
    if (signal !== 'SIGINT' || !isInForeground()) child.kill(signal);
  };
  const signals = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;
  for (const signal of signals) process.on(signal, forward);
  return new Promise<number>((resolve, reject) => {
    child.on('exit', (code, signal) => resolve(code ?? 128 + os.constants.signals[signal!]));
    child.on('error', (error) => {
      const missing = systemCode(error) === 'ENOENT';
      const reason = missing ? 'command not found' : asInputError(program, error).reason;
      reject(new CommandError(program, reason, missing ? 127 : 126));
    });
  }).finally(() => signals.forEach((signal) => process.off(signal, forward)));
}

function whyNothing({ command }: Config, events: string[], status: number): string {
  if (status !== 0) return `the command ended with status ${status} before a step was complete`;
  if (path.basename(command[0]!) === 'msrun' && !/--join[= ]true/i.test(command.join(' ')))
    return 'msrun has left its workers running; add --join=True';
  if (events.includes('framework')) return 'the command never called a layer or ran a backward pass';
  if (events.includes('python')) return 'the command never imported torch or mindspore';
  if (events.includes('node'))
    return 'the command never loaded @tensorflow/tfjs-layers (a bundled copy cannot be seen)';
  return 'no Python or Node process took the probe; python -I, -E and -S, and a cleared environment, keep it out';
}

function conclude(config: Config, status: number, events: string[]): Omit<DumpResult, 'output'> {
  const notes = [...new Set(events.filter((event) => event.startsWith('note ')).map((event) => event.slice(5)))];
  const folders = numberedEntries(config.output, 'rank').map((rank) => path.join(config.output, `rank_${rank}`));
  const manifest = [config.output, ...folders].map(manifestIn).find(Boolean);
  // The failure of another machine's part stands.
  if (manifest) writeManifest(config.output, { ...manifest, status: status || (manifest.status ?? 0) });
  const ranks = manifest ? openRun(config.output).ranks : [];
  const graphs = path.join(config.output, GRAPH_DUMP_FOLDER);
  const [kernelSteps] = (fs.existsSync(graphs) && openMindSporeDump(graphs)?.steps.values()) || [];
  const detailedSteps = [...(kernelSteps ?? ranks[0]?.steps ?? [])];
  const steps = Math.max(ranks[0]?.metrics().steps.length ?? 0, detailedSteps.length);
  const warnings = notes.map((note) => `${steps ? 'only part' : 'nothing'} was recorded: ${note}`);
  const framework = profileOf(manifest?.framework?.name);
  if (config.steering?.float64 && steps > 0 && !framework.runsInFloat64)
    warnings.push(
      `--float64 had no effect: ${framework.title} cannot be made to run in float64, so use the PyTorch script`,
    );
  const taken = events.find((event) => event.startsWith('taken '));
  if (taken) warnings.push(`${taken.slice(6)} was there already, so a process was not recorded`);
  if (steps === 0)
    warnings.push(...(notes.length > 0 ? [] : [`nothing was recorded: ${whyNothing(config, events, status)}`]));
  else if (detailedSteps.length === 0)
    warnings.push(`no step was recorded in detail: the run ended after step ${steps}`);
  else if (config.include.length > 0 && !manifest?.layers.some((layer) => layer.parent !== null && layer.source)) {
    warnings.push(`no layer matches ${config.include.join(' or ')}; manifest.json lists the paths`);
  }
  return { status, steps, detailedSteps, ranks: ranks.length, warnings };
}

/** Runs a training command and records it: the library form of mg-dump. */
export async function dump(given: DumpOptions): Promise<DumpResult> {
  const settings = given.config === undefined ? undefined : readDumpSettings(given.config);
  const stated = Object.fromEntries(Object.entries(given).filter(([, value]) => value !== undefined));
  const options: DumpOptions & RecordOptions = {
    output: '',
    ...(settings && optionsFrom(settings, given.config!)),
    ...stated,
    command: given.command,
  };
  if (!options.command[0]) throw new InputError('command', 'none was given');
  const config = makeConfig(options, options.command);
  config.graph_dump = graphSettings(config.steps, config.level, settings);
  config.steering = steeringFor(options, options.output);
  const shared = options.shared ?? isOneOfMany(options.command, options.env ?? process.env);
  if (shared && options.overwrite && fs.existsSync(options.output))
    throw new InputError(
      options.output,
      'is shared with other ranks, whose files --overwrite would remove; choose a new folder',
    );
  prepareRunFolder(options.output, options.overwrite ?? false, shared);
  const scratch = fs.mkdtempSync(path.join(os.tmpdir(), 'mg-dump-'));
  try {
    config.events = path.join(scratch, 'events');
    fs.writeFileSync(config.events, '');
    if (config.steering) config.steering.scratch = scratch;
    const status = await run(options, probeEnvironment(config, options.env ?? process.env));
    try {
      return {
        output: options.output,
        ...conclude(config, status, fs.readFileSync(config.events, 'utf8').split(/\r?\n/)),
      };
    } catch (error) {
      const warnings = [`the run cannot be read back: ${asInputError(options.output, error).message}`];
      return { output: options.output, status, steps: 0, detailedSteps: [], ranks: 0, warnings };
    }
  } finally {
    fs.rmSync(scratch, { recursive: true, force: true });
  }
}
