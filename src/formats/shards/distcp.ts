// Reads torch.distributed.checkpoint's folders. `.metadata` is a pickle that lists each tensor's chunks, and says where
// in the .distcp files each chunk lies. A chunk is a small file of torch.save.
import fs from 'node:fs';
import path from 'node:path';
import { InputError } from '../../errors';
import { resolveInside } from '../../files';
import { elementCount, isDType, sameShape, shapeText, type DType } from '../../tensor/dtype';
import type { Storage, TensorSource } from '../../tensor/source';
import { storedTensor } from '../../tensor/storage';
import { byteLength, reshaped, storageOf, zeros } from '../../tensor/views';
import { addTensor, emptyCheckpoint, isCount, readBytes, sizeOf, type Checkpoint } from '../checkpoint';
import { Global, Instance, unpickle, type Dict, type Pickled } from '../pickle';
import { openSaved, tensorIn } from '../torch/read';
import { dictOf, findStateDict } from '../torch/state-dict';
import type { Stretch } from '../zip';
import { assembled, requireShard, rowOf, tiled, type Block } from './assemble';
import { field, listOf, namedIn, sizesIn } from './pickled-values';

export const METADATA_FILE = '.metadata';
/** A chunk takes about 60 opcodes and 300 bytes to describe, so these allow some 300,000 chunks. */
const MAX_METADATA_OPCODES = 20_000_000;
const MAX_METADATA_BYTES = 256 << 20;

type Place = Stretch & { file: string };

const chunkKey = (name: string, offsets: readonly number[] | undefined): string => `${offsets?.join() ?? ''} ${name}`;

function damaged(file: string, what: string): never {
  throw new InputError(file, `has a damaged description of ${what}`);
}

function readMetadata(file: string): Pickled {
  if (!fs.existsSync(file))
    throw new InputError(file, 'is missing: the save did not finish, or hidden files were not copied');
  const size = sizeOf(file);
  if (size > MAX_METADATA_BYTES) throw new InputError(file, `is over ${MAX_METADATA_BYTES} bytes long`);
  const { value } = unpickle(readBytes(file, 0, size), 0, file, 'utf8', MAX_METADATA_OPCODES);
  return dictOf(field(value, 'state_dict_metadata')) ? value : damaged(file, 'the checkpoint');
}

/** Where each chunk lies. Every file is checked to be there, and to be long enough. */
function placesIn(metadata: Pickled, label: string): Map<string, Place> {
  const folder = path.dirname(label);
  const places = new Map<string, Place>();
  const shards = new Map<string, { file: string; size: number }>();
  for (const [index, info] of dictOf(field(metadata, 'storage_data')) ?? []) {
    const name = field(index, 'fqn');
    const [relative, offset, length] = ['relative_path', 'offset', 'length'].map((key) => field(info, key));
    if (typeof name !== 'string' || typeof relative !== 'string' || !isCount(offset) || !isCount(length))
      damaged(label, 'its files');
    if (listOf(field(info, 'transform_descriptors')).length > 0)
      throw new InputError(folder, 'was saved through an extension, such as compression, which is not supported');
    if (!shards.has(relative)) {
      const file = requireShard(path.join(folder, relative));
      shards.set(relative, { file, size: sizeOf(resolveInside(folder, relative, { links: true })) });
    }
    const { file, size } = shards.get(relative)!;
    if (offset + length > size) throw new InputError(file, `is truncated: it ends before "${name}" does`);
    places.set(chunkKey(name, sizesIn(field(index, 'offset'))), { file, offset, length });
  }
  return places;
}

/** A large model has very many chunks, so each is opened only when its elements are wanted. */
function chunkAt(place: Place, dtype: DType, shape: readonly number[], name: string): TensorSource {
  if (byteLength({ dtype, shape }) > place.length)
    throw new InputError(place.file, `a chunk of "${name}" claims more data than the file holds`);
  const open = async (): Promise<Storage> => {
    const saved = await openSaved(place.file, place);
    const tensor = tensorIn(saved, saved.root, name);
    // Megatron's chunks may lack the leading axes of length 1.
    const squeezed = (sizes: readonly number[]): number[] => sizes.filter((size) => size !== 1);
    if (tensor.dtype !== dtype || !sameShape(squeezed(tensor.shape), squeezed(shape)))
      throw new InputError(
        place.file,
        `holds ${tensor.dtype} ${shapeText(tensor.shape)} for a chunk of "${name}", not ${dtype} ${shapeText(shape)}`,
      );
    return storageOf(tensor);
  };
  return storedTensor(dtype, shape, { open, offset: 0 });
}

/** The whole tensor, or the reason why it cannot be read. */
function tensorOf(name: string, entry: Pickled, places: Map<string, Place>, label: string): TensorSource | string {
  const properties = field(entry, 'properties');
  const type = field(properties, 'dtype') ?? (properties instanceof Instance ? listOf(properties.state)[0] : null);
  const dtype = type instanceof Global ? type.name.replace('torch.', '') : 'unknown';
  if (!isDType(dtype)) return `its type is ${dtype}`;
  const shape = sizesIn(field(entry, 'size')) ?? damaged(label, `"${name}"`);
  if (elementCount(shape) === 0) return zeros(dtype, shape);
  const blocks = listOf(field(entry, 'chunks')).flatMap((chunk): Block[] => {
    const [offsets, sizes] = ['offsets', 'sizes'].map((key) => sizesIn(field(chunk, key)));
    if (sizes?.includes(0)) return [];
    const place = places.get(chunkKey(name, offsets));
    if (!offsets || !sizes || !place) damaged(label, `"${name}"`);
    return [{ offsets, tensor: chunkAt(place, dtype, sizes, name) }];
  });
  return assembled(shape, blocks, `${label} (${name})`);
}

/** Megatron's flattened ranges: the leading axes count equal blocks of `shape`, and the last holds a block's elements. */
function unflattened(flat: TensorSource, shape: readonly number[], label: string): TensorSource {
  if (sameShape(flat.shape, shape)) return flat;
  const counts = flat.shape.slice(0, -1);
  const block = shape.map((size, axis) => size / counts[axis]!);
  if (counts.length !== shape.length || !block.every(isCount) || elementCount(block) !== flat.shape.at(-1))
    damaged(label, 'its flattened ranges');
  const rows = reshaped(flat, [elementCount(counts), elementCount(block)]);
  const cells = Array.from({ length: rows.shape[0]! }, (_, index) => reshaped(rowOf(rows, index), block));
  return tiled(cells, counts, label);
}

/** The nested dict that was saved. A stand-in for each tensor holds its flat name. */
function savedTree(metadata: Pickled): Dict {
  const root: Dict = new Map();
  for (const [name, entry] of namedIn(field(metadata, 'state_dict_metadata'))) {
    const nested = listOf(field(field(metadata, 'planner_data'), name));
    const keys = nested.length > 0 ? nested : [name];
    let parent = root;
    for (const key of keys.slice(0, -1)) {
      if (!(parent.get(key) instanceof Map)) parent.set(key, new Map());
      parent = parent.get(key) as Dict;
    }
    parent.set(keys.at(-1)!, field(entry, 'chunks') ? new Instance('torch._rebuild_from_chunks', [name]) : null);
  }
  return root;
}

/** PyTorch's tutorials put the model and its optimizer under one more key, such as "app". */
function wrappedModelKey(root: Dict): string | undefined {
  const holders = namedIn(root).filter(([, value]) => value !== null);
  const [name, value] = holders.length === 1 ? holders[0]! : [];
  return name !== 'model' && field(value, 'model') instanceof Map ? `${name}.model` : undefined;
}

/** `key` is as for torch.save. Tensors whose flat names are not `wanted` are left out without a look at their chunks. */
export function readDistcp(folder: string, key?: string, wanted?: (name: string) => boolean): Checkpoint {
  const label = path.join(folder, METADATA_FILE);
  const metadata = readMetadata(label);
  const places = placesIn(metadata, label);
  const root = savedTree(metadata);
  const { tensors, leftOut } = findStateDict(root, key ?? wrappedModelKey(root), folder);
  const checkpoint = { ...emptyCheckpoint('torch'), leftOut };
  for (const [name, standIn] of tensors) {
    const flatName = standIn.args[0] as string;
    if (wanted?.(flatName) === false) {
      leftOut.push(name);
      continue;
    }
    const tensor = tensorOf(flatName, field(field(metadata, 'state_dict_metadata'), flatName)!, places, label);
    const shape = sizesIn(field(field(field(metadata, 'mcore_data'), flatName), 'nd_reformulated_orig_global_shape'));
    if (typeof tensor === 'string') checkpoint.unreadable.set(name, tensor);
    else addTensor(checkpoint, name, shape ? unflattened(tensor, shape, `${label} (${name})`) : tensor, folder);
  }
  return checkpoint;
}
