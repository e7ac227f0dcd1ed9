// Reads DeepSpeed's ZeRO checkpoints. The trained weights are the optimizer's float32 copies, flattened and shared out
// among the *_optim_states.pt files. The *_model_states.pt files have their shapes, the buffers and the frozen weights.
import fs from 'node:fs';
import path from 'node:path';
import { largest, sum } from '../../collections';
import { InputError } from '../../errors';
import { elementCount } from '../../tensor/dtype';
import type { TensorSource } from '../../tensor/source';
import { concatenated, reshaped, sliced } from '../../tensor/views';
import { addTensor, emptyCheckpoint, isCount, type Checkpoint } from '../checkpoint';
import type { Pickled } from '../pickle';
import { checkpointOf, openSaved, tensorIn, type Saved } from '../torch/read';
import { requireShard } from './assemble';
import { field, listOf, namedIn, sizesIn } from './pickled-values';

export const ZERO_FILE = /^(bf16_)?zero_pp_rank_\d+_mp_rank_\d+_(model|optim)_states\.pt$/;
export const WHOLE_MODEL_FILE = 'mp_rank_00_model_states.pt';
const OTHER_PARALLELISM = /mp_rank_(?!00)\d+_.*states\.pt$|^(layer|expp)_.*states\.pt$/;

type Shapes = [string, number[]][];
type Tensors = [string, TensorSource][];

function misfit(folder: string): never {
  throw new InputError(folder, "its shards do not add up to the parameters' shapes; are they all from one save?");
}

function shapesIn(value: Pickled | undefined, { archive: { file } }: Saved): Shapes {
  return namedIn(value).map(([name, size]) => {
    const shape = sizesIn(size);
    if (!shape) throw new InputError(file, `has a damaged shape for "${name}"`);
    return [name, shape];
  });
}

const flattened = (tensor: TensorSource): TensorSource => reshaped(tensor, [elementCount(tensor.shape)]);

function chained(parts: TensorSource[], folder: string): TensorSource {
  if (parts.length === 0 || parts.some(({ dtype }) => dtype !== parts[0]!.dtype)) misfit(folder);
  return concatenated(parts.map(flattened), 0);
}

function stretchOf(flat: TensorSource, start: number, shape: number[], folder: string): TensorSource {
  const end = start + elementCount(shape);
  return end > flat.shape[0]! ? misfit(folder) : reshaped(sliced(flat, 0, start, end), shape);
}

/** Stages 1 and 2 chain the parameters of a group, and give each rank a stretch of the chain. */
function fromChainedGroups(groups: Shapes[], ranks: TensorSource[][], paddings: Pickled[], folder: string): Tensors {
  if (ranks.some(({ length }) => length !== groups.length)) misfit(folder);
  return groups.flatMap((shapes, group) => {
    const flat = chained(
      ranks.map((own) => own[group]!),
      folder,
    );
    let start = 0;
    const tensors = shapes.map(([name, shape], index): Tensors[number] => {
      const tensor = stretchOf(flat, start, shape, folder);
      const padding = listOf(paddings[group])[index];
      start += elementCount(shape) + (isCount(padding) ? padding : 0);
      return [name, tensor];
    });
    // The chain is padded to a multiple of twice the ranks.
    const padded = (length: number): number => Math.ceil(length / (2 * ranks.length));
    return padded(start) === padded(flat.shape[0]!) ? tensors : misfit(folder);
  });
}

/** Stage 3 pads each parameter and gives each rank an equal share of it. A rank chains its shares. */
function fromShares(shapes: Shapes, ranks: TensorSource[][], folder: string): Tensors {
  const flats = ranks.map((groups) => chained(groups, folder));
  const shareOf = (shape: number[]): number => Math.ceil(elementCount(shape) / ranks.length);
  const total = sum(shapes.map(([, shape]) => shareOf(shape)));
  if (flats.some(({ shape }) => shape[0] !== total)) misfit(folder);
  let start = 0;
  return shapes.map(([name, shape]) => {
    const shares = flats.map((flat) => stretchOf(flat, start, [shareOf(shape)], folder));
    start += shareOf(shape);
    return [name, stretchOf(chained(shares, folder), 0, shape, folder)];
  });
}

function frozenIn(models: Saved[], folder: string): Tensors {
  return shapesIn(field(models[0]!.root, 'frozen_param_shapes'), models[0]!).map(([name, shape]) => {
    const shares = models.map((one) => tensorIn(one, field(field(one.root, 'frozen_param_fragments'), name), name));
    return [name, stretchOf(chained(shares, folder), 0, shape, folder)];
  });
}

const optimizerField = (saved: Saved, name: string): Pickled | undefined =>
  field(field(saved.root, 'optimizer_state_dict'), name);

/** Every rank's file. The first says how many there are. */
async function openOptimizers(folder: string, names: string[]): Promise<Saved[]> {
  const prefix = names.some((name) => name.startsWith('bf16_zero')) ? 'bf16_' : '';
  const open = (rank: number): Promise<Saved> =>
    openSaved(requireShard(path.join(folder, `${prefix}zero_pp_rank_${rank}_mp_rank_00_optim_states.pt`)));
  const ranks = [await open(0)];
  const count = largest([optimizerField(ranks[0]!, 'partition_count')].flat().filter(isCount));
  if (count === 0) throw new InputError(ranks[0]!.archive.file, 'does not say how many ranks there were');
  while (ranks.length < count) ranks.push(await open(ranks.length));
  return ranks;
}

export async function readZero(folder: string): Promise<Checkpoint> {
  const names = fs.readdirSync(folder);
  const other = names.find((name) => OTHER_PARALLELISM.test(name));
  if (other)
    throw new InputError(
      path.join(folder, other),
      "DeepSpeed's tensor, pipeline and expert parallelism are not merged",
    );
  if (!names.some((name) => ZERO_FILE.test(name))) {
    const saved = await openSaved(path.join(folder, WHOLE_MODEL_FILE));
    const notes = [`there are no ZeRO shards, so the weights are those of ${WHOLE_MODEL_FILE}`];
    return { ...checkpointOf(saved, 'module'), notes };
  }
  const optimizers = await openOptimizers(folder, names);
  const isStage3 = optimizerField(optimizers[0]!, 'fp32_flat_groups') !== undefined;
  const models: Saved[] = [];
  for (const name of isStage3
    ? optimizers.map((_, rank) => `zero_pp_rank_${rank}_${WHOLE_MODEL_FILE}`)
    : [WHOLE_MODEL_FILE])
    models.push(await openSaved(requireShard(path.join(folder, name))));
  const model = models[0]!;
  if (['ds_autoep_layers', 'autoep_layers'].some((name) => listOf(field(model.root, name)).length > 0))
    throw new InputError(folder, "DeepSpeed's expert parallelism is not merged");

  const groups = listOf(field(model.root, 'param_shapes')).map((group) => shapesIn(group, model));
  const flatKey = isStage3 ? 'fp32_flat_groups' : 'single_partition_of_fp32_groups';
  const flats = optimizers.map((one) =>
    listOf(optimizerField(one, flatKey)).map((flat) => tensorIn(one, flat, flatKey)),
  );
  if (groups.length === 0) throw new InputError(model.archive.file, "does not list the parameters' shapes");
  const paddings = listOf(optimizerField(optimizers[0]!, 'param_alignment_paddings'));
  const merged = new Map([
    ...frozenIn(models, folder),
    ...(isStage3 ? fromShares(groups.flat(), flats, folder) : fromChainedGroups(groups, flats, paddings, folder)),
  ]);
  for (const [alias, name] of namedIn(field(model.root, 'shared_params')))
    if (typeof name === 'string' && merged.has(name)) merged.set(alias, merged.get(name)!);

  // The module's own state dict gives the order and the buffers. In stage 3 its parameters are empty.
  const { tensors: own, leftOut, unreadable } = checkpointOf(model, 'module');
  const buffers = new Set(listOf(field(model.root, 'buffer_names')));
  const checkpoint = { ...emptyCheckpoint('torch'), leftOut: ['optimizer_state_dict', ...leftOut], unreadable };
  for (const [name, tensor] of new Map([...own, ...merged])) {
    const isPlaceholder = isStage3 && !merged.has(name) && !buffers.has(name) && elementCount(tensor.shape) === 0;
    if (isPlaceholder) unreadable.set(name, 'ZeRO stage 3 did not save its elements');
    else addTensor(checkpoint, name, tensor, folder);
  }
  return checkpoint;
}
