// Reads Megatron's legacy checkpoints: a folder mp_rank_TT[_PPP][_EEE] for each tensor-parallel rank, pipeline stage and
// expert-parallel rank. Each numbers its own layers and experts from 0.
import fs from 'node:fs';
import path from 'node:path';
import { largest } from '../../collections';
import { InputError } from '../../errors';
import { addTensor, emptyCheckpoint, isCount, type Checkpoint } from '../checkpoint';
import { checkpointOf, openSaved, type Saved } from '../torch/read';
import { requireShard } from './assemble';
import { mergeTensorParallel } from './megatron-tensor-parallel';
import { field, namedIn } from './pickled-values';

export const MEGATRON_RANK = /^mp_rank_(\d\d)(?:_(\d{3}))?(?:_(\d{3}))?$/;
const RANK_FILE = 'model_optim_rng.pt';
const LAYER = /(?<=(?:^|\.)(?:de|en)coder\.layers\.)\d+(?=\.)/;
const EXPERT = /(?<=\.local_experts\.)\d+(?=\.)/;
const FINAL_NORM = /final_(layer)?norm\./;
/** Three digits number a stage or a rank. */
const MAX_RANKS = 1000;

interface Grid {
  tensor: number;
  stages: number;
  experts: number;
}

const range = (length: number): number[] => Array.from({ length }, (_, index) => index);
const countOf = (numbered: RegExp, { tensors }: Checkpoint): number =>
  largest([...tensors.keys()].map((name) => Number(numbered.exec(name)?.[0] ?? -1) + 1));
const hasName = (pattern: RegExp, { tensors }: Checkpoint): boolean =>
  [...tensors.keys()].some((name) => pattern.test(name));

function folderName(grid: Grid, tensor: number, stage: number, expert: number): string {
  const part = (count: number, index: number): string => (count > 1 ? `_${String(index).padStart(3, '0')}` : '');
  return `mp_rank_${String(tensor).padStart(2, '0')}${part(grid.stages, stage)}${part(grid.experts, expert)}`;
}

/** Megatron's own file, or the only one there is. */
function fileIn(folder: string): string {
  const names = fs.readdirSync(requireShard(folder)).filter((name) => /(?<!optim)\.(pt|pth|ckpt)$/.test(name));
  return requireShard(path.join(folder, names.length === 1 ? names[0]! : RANK_FILE));
}

/** Transformer Engine's grouped experts are named "experts.linear_fc1.weight3". They get the names of separate ones. */
const ungrouped = (name: string): string =>
  name.replace(/\.experts\.(linear_fc[12]\.(?:weight|bias))(\d+)$/, '.experts.local_experts.$2.$1');

/** One rank's weights: a part for each of its virtual stages. */
function partsOf(saved: Saved, key: string | undefined): Checkpoint[] {
  const virtual = range(namedIn(saved.root).filter(([name]) => /^model\d+$/.test(name)).length);
  const keys = key === undefined && virtual.length > 0 ? virtual.map((index) => `model${index}`) : [key];
  return keys.map((one) => {
    const part = checkpointOf(saved, one);
    const isState = (name: string): boolean => name.endsWith('_extra_state');
    const names = [...part.leftOut.filter((name) => !keys.includes(name)), ...[...part.tensors.keys()].filter(isState)];
    const weights = [...part.tensors].filter(([name]) => !isState(name));
    return {
      ...part,
      leftOut: names.map((name) => (isState(name) ? '_extra_state' : name)),
      tensors: new Map(weights.map(([name, tensor]) => [ungrouped(name), tensor])),
    };
  });
}

/** Joins parts whose layers, or experts, follow each other. What has no such number comes from the first that has it. */
function renumbered(parts: Checkpoint[], numbered: RegExp, folder: string): Checkpoint {
  const whole = emptyCheckpoint('torch');
  let before = 0;
  for (const part of parts) {
    const shifted = (name: string): string => name.replace(numbered, (own) => String(before + Number(own)));
    for (const [name, tensor] of part.tensors) {
      if (!whole.tensors.has(shifted(name))) addTensor(whole, shifted(name), tensor, folder);
      else if (numbered === EXPERT ? name.includes('.experts.') : name.includes('.layers.'))
        throw new InputError(folder, `"${name}" is on several ranks, in a form that cannot be renumbered`);
    }
    for (const [name, reason] of part.unreadable) whole.unreadable.set(shifted(name), reason);
    before += countOf(numbered, part);
  }
  return { ...whole, leftOut: [...new Set(parts.flatMap(({ leftOut }) => leftOut))] };
}

/** The routers know how many experts there are. */
function lacksExperts(model: Checkpoint): boolean {
  const found = countOf(EXPERT, model);
  return (
    found > 0 && [...model.tensors].some(([name, { shape }]) => /\.router\.weight$/.test(name) && shape[0]! > found)
  );
}

/** How many ranks of each kind there must be: by the saved arguments, or else by the folders' names. */
function gridOf(names: string[], saved: Saved, folder: string): Grid {
  const numbers = names.map((name) => MEGATRON_RANK.exec(name)!);
  const seen = (at: number): number => largest(numbers.map((match) => Number(match[at] ?? -1) + 1));
  const argument = (kind: string): number | undefined => {
    const size = field(field(saved.root, 'args'), `${kind}_parallel_size`);
    return isCount(size) && size > 0 && size <= MAX_RANKS ? size : undefined;
  };
  // A second number alone counts stages or experts. Only a rank without stages has both ends of the model.
  const own = partsOf(saved, undefined);
  const hasBothEnds = [/embedding/, FINAL_NORM].every((end) => own.some((part) => hasName(end, part)));
  const hasStages = (argument('pipeline_model') ?? (hasBothEnds ? 1 : 2)) > 1;
  const [stages, experts] = seen(3) > 0 || hasStages ? [seen(2), seen(3)] : [0, seen(2)];
  // A number is only written when there are at least two.
  const size = (kind: string, found: number): number => Math.max(argument(kind) ?? 1, found && Math.max(found, 2));
  const grid = {
    tensor: Math.max(argument('tensor_model') ?? 1, seen(1)),
    stages: size('pipeline_model', stages),
    experts: size('expert_model', experts),
  };
  if ((argument('expert_tensor') ?? grid.tensor) !== grid.tensor && own.some((part) => hasName(EXPERT, part)))
    throw new InputError(folder, 'its experts have a tensor-parallel size of their own; save it as torch_dist');
  return grid;
}

export async function readMegatronRanks(folder: string, key: string | undefined): Promise<Checkpoint> {
  const names = fs.readdirSync(folder).filter((name) => MEGATRON_RANK.test(name));
  const grid = gridOf(names, await openSaved(fileIn(path.join(folder, names.sort()[0]!))), folder);
  const at = (tensor: number, stage: number, expert: number): string =>
    path.join(folder, folderName(grid, tensor, stage, expert));

  async function readPipeline(tensor: number, expert: number): Promise<Checkpoint> {
    const stages: Checkpoint[][] = [];
    for (const stage of range(grid.stages))
      stages.push(partsOf(await openSaved(fileIn(at(tensor, stage, expert))), key));
    if (stages.some(({ length }) => length !== stages[0]!.length))
      throw new InputError(folder, 'its ranks have different numbers of virtual stages');
    // The model goes through every stage's first part, then through every stage's second, and so on.
    const parts = stages[0]!.flatMap((_, virtual) => stages.map((stage) => stage[virtual]!));
    const isUnfinished = !parts.some((part) => hasName(FINAL_NORM, part) || hasName(/output_layer\./, part));
    if (grid.stages > 1 && isUnfinished) requireShard(at(tensor, grid.stages, expert));
    return renumbered(parts, LAYER, folder);
  }

  const ranks: Checkpoint[] = [];
  for (const tensor of range(grid.tensor)) {
    const pipelines: Checkpoint[] = [];
    for (const expert of range(grid.experts)) pipelines.push(await readPipeline(tensor, expert));
    ranks.push(renumbered(pipelines, EXPERT, folder));
    if (grid.experts > 1 && lacksExperts(ranks.at(-1)!)) requireShard(at(tensor, 0, grid.experts));
  }
  return mergeTensorParallel(ranks, folder);
}
