// Reads MindFormers' newer checkpoints: a safetensors file for each rank, and a metadata.json that places each shard.
import path from 'node:path';
import { blaming, InputError } from '../../errors';
import { resolveInside } from '../../files';
import { elementCount, sameShape, shapeText } from '../../tensor/dtype';
import type { TensorSource } from '../../tensor/source';
import { addTensor, emptyCheckpoint, isShape, type Checkpoint } from '../checkpoint';
import { readSafetensors } from '../safetensors';
import { readText } from '../text';
import { requireShard, tiled } from './assemble';

export const DESCRIPTION_FILE = 'metadata.json';
export const MINDFORMERS_SHARD = /(^|-)(model|opt)-\d{7}-\d{7}\.safetensors$/;
const OPTIMIZER_SHARD = /(^|-)opt-\d{7}-\d{7}\.safetensors$/;
const MAX_DESCRIPTION_BYTES = 256 << 20;

interface Description {
  state_dict_metadata: Record<string, { global_shape?: unknown; axis_fragmentations?: unknown }>;
  /** By Python's text for (name, (index,)). The index counts a tensor's shards in row-major order. */
  storage_data: Record<string, { file_name: string }[]>;
}

/** Each tensor's shape, its grid of shards, and the file of each shard. */
function readDescription(file: string): { name: string; shape: number[]; counts: number[]; files: string[] }[] {
  const { state_dict_metadata: tensors, storage_data: places } = Object(
    JSON.parse(readText(file, MAX_DESCRIPTION_BYTES)),
  ) as Partial<Description>;
  if (!tensors || !places) throw new InputError(file, 'lacks state_dict_metadata or storage_data');
  return Object.entries(tensors).map(([name, entry]) => {
    const [shape, counts] = [entry.global_shape ?? [], entry.axis_fragmentations ?? []];
    if (!isShape(shape) || !isShape(counts) || counts.includes(0))
      throw new InputError(file, `has a damaged description of "${name}"`);
    const files: string[] = [];
    while (files.length < elementCount(counts)) {
      const holder = places[`('${name}', (${files.length},))`]?.[0]?.file_name;
      if (typeof holder !== 'string')
        throw new InputError(file, `gives no file for shard ${files.length} of "${name}"`);
      files.push(holder);
    }
    return { name, shape, counts, files };
  });
}

/** The optimizer's files are read only `withOptimizer`. */
export function readMindFormers(folder: string, withOptimizer: boolean): Checkpoint {
  const label = path.join(folder, DESCRIPTION_FILE);
  const checkpoint = { ...emptyCheckpoint('safetensors'), strings: new Map([['format', 'ms']]) };
  const opened = new Map<string, Checkpoint>();
  const shardIn = (relative: string, name: string): TensorSource => {
    const file = path.join(folder, relative);
    if (!opened.has(relative)) {
      requireShard(file);
      resolveInside(folder, relative, { links: true });
      opened.set(relative, readSafetensors(file));
    }
    const { tensors, unreadable } = opened.get(relative)!;
    if (tensors.has(name)) return tensors.get(name)!;
    throw new InputError(file, `its shard of "${name}" cannot be read: ${unreadable.get(name) ?? 'it is not there'}`);
  };
  for (const { name, shape, counts, files } of blaming(label, () => readDescription(label))) {
    if (!withOptimizer && OPTIMIZER_SHARD.test(files[0]!)) {
      checkpoint.leftOut.push(name);
      continue;
    }
    const shards = files.map((file) => shardIn(file, name));
    const whole = tiled(shards, counts, `${label} (${name})`);
    if (!sameShape(whole.shape, shape) && elementCount(whole.shape) * elementCount(shape) !== 1)
      throw new InputError(label, `the shards of "${name}" make ${shapeText(whole.shape)}, not ${shapeText(shape)}`);
    addTensor(checkpoint, name, whole, label);
  }
  return checkpoint;
}
