// How megatron-core cuts each parameter among tensor-parallel ranks. The shapes decide it, so no config is needed.
import type { TensorSource } from '../../tensor/source';
import { sliced } from '../../tensor/views';
import { emptyCheckpoint, type Checkpoint } from '../checkpoint';
import { InputError } from '../../errors';
import { lined } from './assemble';

const WHOLE_ON_EACH_RANK =
  /norm[._](weight|bias)$|\.router\.|(position|tokentype)_embeddings\.|\.(linear_proj|linear_fc2)\.bias$|\.gate_weight$/;
const CUT_BY_ROWS =
  /(^|\.)(word_embeddings|output_layer|eh_proj|linear_(qkv|q|kv|fc1|q_proj|q_up_proj|kv_up_proj))\.(weight|bias)$/;
const CUT_BY_COLUMNS = /\.(linear_proj|linear_fc2)\.weight$/;

/** undefined if there is no rule for the tensor. `first` holds the tensors of rank 0. */
function merged(name: string, parts: TensorSource[], first: Checkpoint, label: string): TensorSource | undefined {
  const rows = parts[0]!.shape[0]!;
  const columnsOf = (other: string): number | undefined => first.tensors.get(other)?.shape[1];
  if (WHOLE_ON_EACH_RANK.test(name)) return parts[0];
  if (CUT_BY_COLUMNS.test(name)) return lined(parts, 1, label);
  if (/linear_fc1\.(weight|bias)$/.test(name)) {
    const width = columnsOf(name.replace(/fc1\.\w+$/, 'fc2.weight'));
    if (width === undefined) return undefined;
    // In a gated MLP, each rank has its rows of the gate, and then its rows of the up projection.
    const half = (start: number): TensorSource[] => parts.map((part) => sliced(part, 0, start, start + width));
    if (parts.every(({ shape }) => shape[0] === 2 * width)) return lined([...half(0), ...half(width)], 0, label);
  }
  if (/linear_(q|kv)_down_proj\.weight$/.test(name)) {
    // Latent attention keeps these whole with Transformer Engine, and cuts them without.
    const latent = columnsOf(name.replace('_down_', '_up_'));
    return latent === undefined ? undefined : rows >= latent ? parts[0] : lined(parts, 0, label);
  }
  return CUT_BY_ROWS.test(name) ? lined(parts, 0, label) : undefined;
}

export function mergeTensorParallel(ranks: Checkpoint[], folder: string): Checkpoint {
  if (ranks.length === 1) return ranks[0]!;
  const checkpoint: Checkpoint = {
    ...emptyCheckpoint('torch'),
    leftOut: ranks[0]!.leftOut,
    unreadable: new Map(ranks.flatMap(({ unreadable }) => [...unreadable])),
  };
  for (const name of new Set(ranks.flatMap(({ tensors }) => [...tensors.keys()]))) {
    const parts = ranks.map(({ tensors }) => tensors.get(name));
    if (!parts.every((part) => part !== undefined))
      throw new InputError(folder, `tensor-parallel rank ${parts.indexOf(undefined)} lacks "${name}"`);
    const whole = merged(name, parts, ranks[0]!, `${folder} (${name})`);
    if (whole) checkpoint.tensors.set(name, whole);
    else checkpoint.unreadable.set(name, 'how tensor parallelism cuts it is not known');
  }
  return checkpoint;
}
