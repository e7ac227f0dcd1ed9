// Merges the files that MindSpore and MindFormers write into rank_0, rank_1 and so on, by their strategy files.
import fs from 'node:fs';
import path from 'node:path';
import { largest } from '../../collections';
import { blaming, InputError } from '../../errors';
import { elementCount, sameShape } from '../../tensor/dtype';
import { chunksOf, type TensorSource } from '../../tensor/source';
import { addTensor, type Checkpoint } from '../checkpoint';
import { readText } from '../text';
import { lined, requireShard, tiled } from './assemble';
import { cellsOf, readStrategy, type Layout } from './strategy';

export const RANK_FOLDER = /^rank_(0|[1-9]\d{0,4})$/;
const MAX_META_BYTES = 1 << 20;
/** Shards that agree in this many leading elements are taken for copies. */
const SAMPLED_ELEMENTS = 1 << 16;
const EMBEDDING = /(^|\.)(word_embeddings\.weight|tok_embeddings\.embedding_weight)$/;
const ATTENTION_OUTPUT = /\.(self_attention\.linear_proj|attention\.wo)\.weight$/;
const STACKED_EXPERTS = /\.experts\.weight[12]$/;

/** A rank's checkpoint, and the file that it came from. */
export interface Rank extends Checkpoint {
  file: string;
}

export const weightFilesIn = (folder: string): string[] =>
  fs.statSync(folder, { throwIfNoEntry: false })?.isDirectory()
    ? fs.readdirSync(folder).filter((name) => /\.(safetensors|ckpt)$/.test(name))
    : [];

/** The only file of a rank, or the last that MindFormers saved. */
function fileIn(folder: string): string {
  const names = weightFilesIn(requireShard(folder));
  const meta = path.join(folder, 'meta.json');
  const last = fs.existsSync(meta)
    ? blaming(meta, () => (JSON.parse(readText(meta, MAX_META_BYTES)) as Record<string, unknown>).last_ckpt_file)
    : undefined;
  if (typeof last === 'string') return requireShard(path.join(folder, path.basename(last)));
  if (names.length === 1) return path.join(folder, names[0]!);
  const problem = 'holds several checkpoints; give mg-convert the name of one, with {rank} for the number';
  throw new InputError(folder, names.length === 0 ? 'this shard is missing: the folder has no checkpoint' : problem);
}

/** One file from each rank's folder, all of the same step. */
export function rankFilesIn(folder: string): string[] {
  const length = largest(fs.readdirSync(folder).map((name) => Number(RANK_FOLDER.exec(name)?.[1] ?? -1) + 1));
  const files = Array.from({ length }, (_, rank) => fileIn(path.join(folder, `rank_${rank}`)));
  const stepOf = (file: string): string | undefined => /-\d+_\d+(?=\.\w+$)/.exec(file)?.[0];
  const odd = files.find((file) => stepOf(file) !== stepOf(files[0]!));
  if (odd) throw new InputError(odd, `is from another step than ${files[0]}`);
  return files;
}

async function areCopies(parts: readonly TensorSource[]): Promise<boolean> {
  const sampleOf = async (part: TensorSource): Promise<Buffer> => {
    for await (const chunk of chunksOf(part, SAMPLED_ELEMENTS)) return Buffer.from(chunk);
    return Buffer.alloc(0);
  };
  const first = await sampleOf(parts[0]!);
  for (const part of parts.slice(1))
    if (!sameShape(part.shape, parts[0]!.shape) || !first.equals(await sampleOf(part))) return false;
  return true;
}

/** Builds the whole from what `merge` makes of each name: a tensor, or the reason why there is none. */
async function mergeEach(
  ranks: readonly Rank[],
  note: string,
  merge: (name: string, parts: TensorSource[]) => Promise<TensorSource | string>,
): Promise<Checkpoint> {
  const { format, strings, leftOut, file } = ranks[0]!;
  const unreadable = new Map(ranks.flatMap((rank) => [...rank.unreadable]));
  const whole: Checkpoint = { format, strings, leftOut, unreadable, tensors: new Map(), notes: [note] };
  for (const name of new Set(ranks.flatMap(({ tensors }) => [...tensors.keys()]))) {
    const merged = await merge(
      name,
      ranks.flatMap(({ tensors }) => tensors.get(name) ?? []),
    );
    if (typeof merged === 'string') unreadable.set(name, merged);
    else addTensor(whole, name, merged, file);
  }
  return whole;
}

/** A parameter that several stages share is taken from the first. */
function layoutsIn(files: readonly string[]): { layouts: Map<string, Layout>; stages: number; devices: number } {
  const layouts = new Map<string, Layout>();
  let [stages, devices] = [1, 1];
  for (const file of files) {
    for (const layout of readStrategy(file)) {
      if (layout.stage < (layouts.get(layout.name)?.stage ?? Infinity)) layouts.set(layout.name, layout);
      stages = Math.max(stages, layout.stage + 1);
      devices = Math.max(devices, elementCount(layout.devices));
    }
  }
  return { layouts, stages, devices };
}

/** `nameOf` gives the path that a rank's file or folder would have. */
export async function mergeByStrategy(
  ranks: readonly Rank[],
  strategies: readonly string[],
  nameOf: (rank: number) => string,
): Promise<Checkpoint> {
  const { layouts, stages, devices } = layoutsIn(strategies);
  const label = strategies[0]!;
  if (ranks.length < stages * devices) throw new InputError(nameOf(ranks.length), `this shard is missing, by ${label}`);
  if (ranks.length > stages * devices)
    throw new InputError(
      label,
      `the strategy is for ${stages * devices} ranks, not ${ranks.length}; is a stage's file missing?`,
    );
  return mergeEach(ranks, `${ranks.length} ranks are merged by the strategy in ${label}`, async (name, parts) => {
    // An optimizer's moments, such as adam_m.NAME, are cut as their parameter is.
    const layout = layouts.get(name) ?? layouts.get(name.replace(/^\w+\./, ''));
    if (!layout) {
      const isWhole = elementCount(parts[0]!.shape) === 1 || (await areCopies(parts));
      return isWhole ? parts[0]! : 'it differs between ranks, and the strategy has no layout for it';
    }
    const cells = layout.irregular ? undefined : cellsOf(layout);
    if (!cells) return 'the strategy cuts it irregularly';
    // With remove_redundancy, only one of the ranks that hold a shard saves it.
    const shards = cells.holders.map((holders) => {
      const shard = holders.map((rank) => ranks[rank]!.tensors.get(name)).find((tensor) => tensor !== undefined);
      if (!shard) throw new InputError(ranks[holders[0]!]!.file, `lacks its shard of "${name}"`);
      return shard;
    });
    // A strategy from another run would join copies, or drop shards.
    const copies = cells.holders[0]!.flatMap((rank) => ranks[rank]!.tensors.get(name) ?? []);
    if (elementCount(shards[0]!.shape) > 1 && !(await areCopies(copies.slice(0, 2))))
      throw new InputError(
        label,
        `gives two ranks the same part of "${name}", but theirs differ; is it from another run?`,
      );
    return tiled(shards, cells.counts, `${label} (${name})`);
  });
}

/**
 * Merges a language model's ranks without a strategy, if the shapes show that only optimizer parallelism cut them: it
 * alone cuts the rows of attention's output matrix. undefined if they are cut in another way.
 */
export async function mergeOptimizerShards(ranks: readonly Rank[], label: string): Promise<Checkpoint | undefined> {
  const shapeOf = (pattern: RegExp): readonly number[] =>
    [...ranks[0]!.tensors].find(([name]) => pattern.test(name))?.[1].shape ?? [];
  const [hidden, rows] = [shapeOf(EMBEDDING)[1], shapeOf(ATTENTION_OUTPUT)[0]];
  if (hidden === undefined || rows === undefined || rows >= hidden) return undefined;
  if (rows * ranks.length !== hidden)
    throw new InputError(
      label,
      `optimizer parallelism cuts it ${hidden / rows} ways and there are ${ranks.length} ranks; ` +
        'a shard is missing, or its strategy folder must be put beside the ranks',
    );
  const note =
    "there is no strategy file; by their shapes, the ranks are optimizer-parallel shards of the tensors' rows";
  return mergeEach(ranks, note, async (name, parts) => {
    const absent = ranks.find(({ tensors }) => !tensors.has(name));
    if (absent) throw new InputError(absent.file, `lacks "${name}"; merging it needs the strategy folder`);
    // Small tensors stay whole. The shards of a new norm look like copies too, since they hold only ones.
    const isCutNorm =
      /(attention_|ffn_|(input|mlp|final)_layer)norm\.|norm_out\./.test(name) && parts[0]!.shape[0] === rows;
    const isWhole = elementCount(parts[0]!.shape) === 1 || (!isCutNorm && (await areCopies(parts)));
    if (!isWhole && STACKED_EXPERTS.test(name))
      return 'expert parallelism may have cut it too, in an order that only the strategy folder tells';
    return isWhole ? parts[0]! : lined(parts, 0, `${label} (${name})`);
  });
}
