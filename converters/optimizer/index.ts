// mg-convert's --optimizer: carries the state of Adam or SGD along with the weights, so that training can resume.
import { InputError } from '../../src/errors';
import type { Checkpoint, FormatName } from '../../src/formats/checkpoint';
import { openCheckpoint } from '../../src/formats/open-checkpoint';
import { place, type Entries } from '../derived';
import type { Issue, Issues } from '../issues';
import { STATE_LEFT_OUT } from './names';
import { readOptimizerState } from './read';
import { OPTIMIZER_NAMES, optimizerEntries, TORCH_STATE_PREFIX, type OptimizerName } from './write';

export type { OptimizerName } from './write';

export interface OptimizerOptions {
  /** Also convert the state of Adam or SGD, for this optimizer to load. */
  optimizer?: OptimizerName;
  /** The file with that state, if it was saved apart from the weights. */
  optimizerFile?: string;
}

export function checkOptimizerOptions(
  { optimizer, optimizerFile }: OptimizerOptions,
  output: string,
  format: FormatName,
): void {
  if (optimizer === undefined) {
    if (optimizerFile !== undefined) throw new InputError('--optimizer-file', 'needs --optimizer');
    return;
  }
  if (!OPTIMIZER_NAMES.includes(optimizer))
    throw new InputError('--optimizer', `must be one of ${OPTIMIZER_NAMES.join(', ')}`);
  const isTorchFile = format === 'torch' && !output.endsWith('.json');
  if (optimizer === 'pytorch' ? !isTorchFile : !['mindspore', 'safetensors'].includes(format))
    throw new InputError(
      output,
      `must end in ${optimizer === 'pytorch' ? '.pth' : '.ckpt or .safetensors'} for --optimizer ${optimizer}`,
    );
}

/** The tensors of the state, for weights that were converted from the one checkpoint `model`. */
export async function convertOptimizer(
  input: string,
  model: Checkpoint,
  weights: Entries,
  { optimizer, optimizerFile }: OptimizerOptions & { optimizer: OptimizerName },
  issues: Issues,
): Promise<Entries> {
  const file = optimizerFile ?? input;
  const holder = optimizerFile === undefined ? model : await openCheckpoint(optimizerFile, { key: '.' });
  const state = await readOptimizerState(model, holder, file, issues);
  const entries = optimizerEntries({ state, inputs: model.tensors, weights, optimizer, file, issues });
  const all = new Map(weights);
  for (const [name, value] of entries) place(all, name, value);
  return entries;
}

/** The plan of the weights leaves the state out, which is no longer true once it is converted. */
export function withoutLeftOutState(issues: Issue[]): Issue[] {
  return issues.flatMap((issue) => {
    if (issue.kind !== 'left-out') return issue;
    const names = issue.message === STATE_LEFT_OUT ? [] : issue.names.filter((name) => !/^optim/.test(name));
    return names.length > 0 ? { ...issue, names } : [];
  });
}

/** Where each tensor goes in a training checkpoint of PyTorch: {"model": {name: …}, "optimizer": {name: {slot: …}}}. */
export function torchNesting(state: Entries): (name: string) => string[] {
  return (name) => {
    const lastDot = name.lastIndexOf('.');
    return state.has(name)
      ? ['optimizer', name.slice(TORCH_STATE_PREFIX.length, lastDot), name.slice(lastDot + 1)]
      : ['model', name];
  };
}
