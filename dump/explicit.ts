// Recording by hand from a Node script. Under mg-dump a script needs none of this.
import path from 'node:path';
import { asInputError, InputError } from '../src/errors';
import { runIn } from '../src/run/reader';
import { endReplacement, isReplacement } from '../src/run/replacement';
import { prepareRunFolder } from '../src/run/writer';
import { seedAll } from '../src/runtime/seed';
import { elementCount } from '../src/tensor/dtype';
import { CONFIG_VARIABLE, makeConfig, type RecordOptions } from './config';
import { activate, activeConfig, deactivate, session } from './tfjs/recorder';
import type { Tensor } from './tfjs/types';
import { isReadable, newValue, valueOf, type Value } from './tfjs/values';
import { warn } from './tfjs/warn';

type NestedNumbers = number | readonly NestedNumbers[];

/** A TF.js tensor, a typed array, a number, or nested arrays of numbers. */
export type Recordable =
  | { readonly shape: readonly number[]; readonly dtype: string; dataSync(): unknown }
  | Float64Array
  | Float32Array
  | Int32Array
  | Uint8Array
  | NestedNumbers;

function read(name: string, tensor: Recordable): Value {
  if (typeof tensor === 'object' && tensor !== null && 'dataSync' in tensor) {
    if (isReadable(tensor as Tensor)) return valueOf(tensor as Tensor);
    throw new InputError(name, `a tensor of ${tensor.dtype} cannot be recorded`);
  }
  if (ArrayBuffer.isView(tensor)) {
    const dtype = ({ Float32Array: 'float32', Int32Array: 'int32', Uint8Array: 'uint8' } as const)[
      tensor.constructor.name
    ];
    return dtype
      ? newValue(tensor.slice(), [tensor.length], dtype)
      : newValue(Float64Array.from(tensor), [tensor.length], 'float64');
  }
  const shape: number[] = [];
  for (let level: unknown = tensor; Array.isArray(level); level = level[0]) shape.push(level.length);
  const values = [tensor as unknown].flat(shape.length as 1);
  if (values.length !== elementCount(shape) || values.some((value) => typeof value !== 'number')) {
    throw new InputError(name, 'is neither a tensor nor a rectangular array of numbers');
  }
  return newValue(Float64Array.from(values as number[]), shape, 'float64');
}

/** The recording that is to overwrite a run, if there is one. */
let replacing: { hidden: string; onExit: (status: number) => void } | undefined;

function settle(succeeded: boolean): void {
  deactivate();
  if (!replacing) return;
  const { hidden, onExit } = replacing;
  replacing = undefined;
  process.off('exit', onExit);
  try {
    endReplacement(hidden, { steps: runIn(hidden)?.ranks[0]?.metrics().steps.length ?? 0, succeeded });
  } catch (error) {
    warn(asInputError(hidden, error).message);
  }
}

/** Begins recording this process. Under mg-dump the command line decides instead. */
export function start(options?: RecordOptions): void {
  if (process.env[CONFIG_VARIABLE]) return;
  if (!options) throw new InputError('start', 'needs an output folder when the script is not run by mg-dump');
  const active = activeConfig();
  if (active) throw new InputError(active.output, 'is being recorded; call stop() first');
  const config = makeConfig(options, process.argv);
  config.output = path.resolve(prepareRunFolder(options.output, options.overwrite ?? false));
  if (config.seed !== null) seedAll(config.seed);
  activate(config);
  if (isReplacement(config.output)) {
    const onExit = (status: number): void => settle(status === 0);
    replacing = { hidden: config.output, onExit };
    process.on('exit', onExit);
  }
}

/** Ends the current step. From the first call on, only this ends a step. */
export function step(): void {
  session()?.endStepByHand();
}

/** Adds a tensor to the current step, if that step is recorded in detail. */
export function record(name: string, tensor: Recordable): void {
  session()?.record(name, () => read(name, tensor));
}

/** Sets a number of the current step. "loss", "global_norm" and "lr" replace what the probe found. */
export function metric(name: string, value: Recordable): void {
  if (['', 'step'].includes(name.trim().toLowerCase())) throw new InputError('metric', `"${name}" cannot be its name`);
  const recording = session();
  if (!recording) return;
  const { data } = read(name, value);
  if (data.length !== 1) throw new InputError(name, `a metric is one number, not ${data.length}`);
  recording.metric(name, data[0]!);
}

/** Writes what is pending and ends the recording. It also happens when the process exits. */
export function stop(): void {
  settle(true);
}
