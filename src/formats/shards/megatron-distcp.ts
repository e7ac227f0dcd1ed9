// Megatron's distributed checkpoints are PyTorch's, with the layers and the experts stacked along leading axes. This
// takes the stacks apart, and gives each tensor the name that it has in the model.
import fs from 'node:fs';
import path from 'node:path';
import { InputError } from '../../errors';
import type { TensorSource } from '../../tensor/source';
import { addTensor, MAX_TENSORS, type Checkpoint } from '../checkpoint';
import { openSaved } from '../torch/read';
import { lined, rowOf } from './assemble';
import { readDistcp } from './distcp';
import { namedIn } from './pickled-values';

/** What is not sharded: the arguments, the iteration and the schedule. */
export const COMMON_FILE = 'common.pt';

const TRAINING_STATE = /^(chained_\d+\.)?(optimizer|rng_state|rerun_state_machine_state)\b/;

/** From the outermost axis in: the part of a name that marks a stack, and what it becomes for each index. */
const STACKS: [RegExp, (index: number) => string][] = [
  [/(?<=(^|\.)(de|en)coder\.)layers\.(?!\d+\.)/, (index) => `layers.${index}.`],
  [/\bexperts\.experts\.(?!\d+\.)/, (index) => `experts.local_experts.${index}.`],
];

/**
 * A norm is saved under the name that it has when Transformer Engine fuses it with the next matrix, even in a layer that
 * has no such matrix. For each matrix, the name that the norm has there.
 */
const UNFUSED_NORMS = { 'self_attention.linear_qkv': 'input_layernorm', 'mlp.linear_fc1': 'pre_mlp_layernorm' };

type Named = [string, TensorSource];

function unstacked(entry: Named, folder: string): Named[] {
  let entries = [entry];
  for (const [mark, numbered] of STACKS) {
    entries = entries.flatMap(([name, stack], _, { length: others }): Named[] => {
      const [length] = stack.shape;
      if (!mark.test(name) || length === undefined) return [[name, stack]];
      if (length * others > MAX_TENSORS) throw new InputError(folder, `holds more than ${MAX_TENSORS} tensors`);
      return Array.from({ length }, (_, index) => [name.replace(mark, numbered(index)), rowOf(stack, index)]);
    });
  }
  return entries;
}

/** With `singleton_local_shards`, the gate's and the up projection's rows are two tensors. */
function withGatesJoined(tensors: Map<string, TensorSource>, folder: string): Named[] {
  return [...tensors].flatMap(([name, tensor]): Named[] => {
    const stem = /^(.*linear_fc1\.(?:weight|bias))_[wv]$/.exec(name)?.[1];
    const [gate, up] = [tensors.get(`${stem}_w`), tensors.get(`${stem}_v`)];
    if (!stem || !gate || !up) return [[name, tensor]];
    return tensor === gate ? [[stem, lined([gate, up], 0, `${folder} (${stem})`)]] : [];
  });
}

function nameInModel(saved: string, tensors: Map<string, TensorSource>): string {
  for (const [matrix, norm] of Object.entries(UNFUSED_NORMS)) {
    const [layer, part] = saved.split(`${matrix}.layer_norm_`);
    if (part !== undefined && !tensors.has(`${layer}${matrix}.weight`)) return `${layer}${norm}.${part}`;
  }
  return saved.replace(/(\.experts)+\.(?=\d+\.)/, '.experts.local_experts.');
}

export async function readMegatronDistcp(folder: string, key: string | undefined): Promise<Checkpoint> {
  const isWanted = (name: string): boolean =>
    key === undefined ? !TRAINING_STATE.test(name) : key === '.' || name.startsWith(`${key}.`);
  const stacked = readDistcp(folder, '.', isWanted);
  const split = new Map([...stacked.tensors].flatMap((entry) => unstacked(entry, folder)));
  const tensors = new Map(withGatesJoined(split, folder));
  const prefix = key === undefined || key === '.' ? '' : `${key}.`;
  if (prefix && tensors.size === 0) throw new InputError(folder, `has no tensors under the key "${key}"`);
  const common = path.join(folder, COMMON_FILE);
  const others = fs.existsSync(common) ? namedIn((await openSaved(common)).root).map(([name]) => name) : [];
  // The entries that are not tensors have one name for each layer and rank, which ends in "/shard_…".
  const brief = (name: string): string => TRAINING_STATE.exec(name)?.[0] ?? name.replace(/\/shard_.*/, '');
  const leftOut = [...new Set([...stacked.leftOut.map(brief), ...others.filter((name) => !/^model\d*$/.test(name))])];
  const checkpoint = { ...stacked, leftOut, tensors: new Map<string, TensorSource>() };
  for (const [name, tensor] of tensors)
    addTensor(checkpoint, nameInModel(name, tensors).slice(prefix.length), tensor, folder);
  return checkpoint;
}
