// Reads what torch.save wrote, in the zip format or the legacy one.
import { InputError } from '../../errors';
import { DTYPES, isDType, type DType } from '../../tensor/dtype';
import type { Storage, TensorSource } from '../../tensor/source';
import { joinedStorage, storedTensor } from '../../tensor/storage';
import { byteLength } from '../../tensor/views';
import { addTensor, emptyCheckpoint, isCount, isShape, readBytes, sizeOf, type Checkpoint } from '../checkpoint';
import { Global, Instance, Reference, TruncatedPickle, unpickle, type Pickled } from '../pickle';
import { listZip, type Stretch, type ZipMember } from '../zip';
import { STORAGE_CLASSES } from './dtypes';
import { findOptimizers } from './optimizer';
import { findStateDict, isTensor } from './state-dict';

const MAX_PICKLE_BYTES = 100 << 20;
/** A tensor may repeat its storage's elements, as expand() does, up to this size. */
const MAX_EXPANDED_BYTES = 1 << 30;
const LEGACY_MAGIC = 0x1950a86a20f9469cfc6cn;

interface Blob {
  size: number;
  open: () => Promise<Storage>;
}

interface Archive {
  file: string;
  blobs: ReadonlyMap<string, Blob>;
  bigEndian: boolean;
}

/** The element type of a storage class; undefined for complex and quantised ones. */
function storageType(kind: Pickled | undefined): DType | undefined {
  const name = kind instanceof Global ? kind.name.replace(/^.*\./, '') : '';
  return name === 'UntypedStorage'
    ? 'uint8'
    : (Object.keys(STORAGE_CLASSES) as DType[]).find((dtype) => STORAGE_CLASSES[dtype] === name);
}

/** Parameters and tensor subclasses wrap the call that rebuilds the plain tensor. */
function unwrapped(call: Instance): Instance {
  let inner = call;
  for (let depth = 0; depth < 4; depth++) {
    const [first = null, , args] = inner.args;
    if (inner.callable.includes('_rebuild_parameter') && isTensor(first)) inner = first;
    else if (inner.callable.includes('_rebuild_from_type') && first instanceof Global && Array.isArray(args))
      inner = new Instance(first.name, args);
  }
  return inner;
}

/** The tensor and what identifies it, or the reason why it cannot be read. */
function rebuild(name: string, call: Instance, archive: Archive): [string, TensorSource] | string {
  const { callable, args } = unwrapped(call);
  const version = /_rebuild_tensor(?:_v([23]))?$/.exec(callable);
  if (!version)
    return `it is ${/sparse|meta|nested/.exec(callable)?.[0] ?? (callable.includes('qtensor') ? 'quantised' : 'not a plain tensor')}`;
  const [reference, start, shape, strides] = args;
  const [, kind, key, , , view] = reference instanceof Reference && Array.isArray(reference.id) ? reference.id : [];
  const named = version[1] === '3' && args[6] instanceof Global ? args[6].name.replace('torch.', '') : undefined;
  const dtype = named === undefined ? storageType(kind) : isDType(named) ? named : undefined;
  const isStrides = Array.isArray(strides) && strides.every(isCount);
  if (typeof key !== 'string' || !isCount(start) || !isShape(shape) || !isStrides || strides.length !== shape.length) {
    throw new InputError(archive.file, `has a damaged description of the tensor "${name}"`);
  }
  if (!dtype) return `its type is ${named ?? (kind instanceof Global ? kind.name : 'unknown')}`;
  if (args.some((flags) => flags instanceof Map && flags.get('neg') === true)) return 'it is a lazily negated view';
  const blob = archive.blobs.get(key);
  if (!blob) throw new InputError(archive.file, `lacks the data of the tensor "${name}"`);
  const first = start + (Array.isArray(view) && isCount(view[1]) ? view[1] : 0);
  const end = shape.includes(0) ? 0 : shape.reduce((last, size, axis) => last + (size - 1) * strides[axis]!, first + 1);
  const width = DTYPES[dtype].bytes;
  if (end * width > blob.size)
    throw new InputError(archive.file, `the tensor "${name}" claims more data than the file holds`);
  if (byteLength({ dtype, shape }) > Math.max(blob.size, MAX_EXPANDED_BYTES))
    throw new InputError(archive.file, `the tensor "${name}" repeats its elements to over ${MAX_EXPANDED_BYTES} bytes`);
  const tensor = storedTensor(dtype, shape, {
    open: blob.open,
    offset: first * width,
    strides,
    bigEndian: archive.bigEndian,
  });
  return [JSON.stringify([key, dtype, first, shape, strides]), tensor];
}

/** What torch.save was given, and the data of the tensors in it. */
export interface Saved {
  root: Pickled;
  archive: Archive;
}

/** The tensor that a value inside `saved.root` stands for. `name` is for messages. */
export function tensorIn({ archive }: Saved, value: Pickled | undefined, name: string): TensorSource {
  const rebuilt = value !== undefined && isTensor(value) ? rebuild(name, value, archive) : 'it is not a tensor';
  if (typeof rebuilt === 'string') throw new InputError(archive.file, `"${name}" cannot be read: ${rebuilt}`);
  return rebuilt[1];
}

export function checkpointOf({ root, archive }: Saved, key: string | undefined): Checkpoint {
  const { tensors, leftOut } = findStateDict(root, key, archive.file);
  const checkpoint = { ...emptyCheckpoint('torch'), leftOut };
  const shared = new Map<string, TensorSource>();
  for (const [name, call] of tensors) {
    const rebuilt = rebuild(name, call, archive);
    if (typeof rebuilt === 'string') checkpoint.unreadable.set(name, rebuilt);
    else addTensor(checkpoint, name, shared.get(rebuilt[0]) ?? shared.set(...rebuilt).get(rebuilt[0])!, archive.file);
  }
  const readable = (name: string, call: Instance): TensorSource | undefined => {
    const rebuilt = rebuild(name, call, archive);
    return typeof rebuilt === 'string' ? undefined : rebuilt[1];
  };
  return { ...checkpoint, optimizers: () => findOptimizers(root, readable) };
}

async function contentOf(member: ZipMember): Promise<Buffer> {
  if (member.size > MAX_PICKLE_BYTES)
    throw new InputError(member.label, `is ${member.size} bytes long (limit ${MAX_PICKLE_BYTES})`);
  const [bytes, reader] = [Buffer.alloc(member.size), await member.inOrder()];
  await reader.read(bytes).finally(() => reader.close());
  return bytes;
}

/** undefined if the archive is not PyTorch's. */
export async function savedInZip(file: string, all: ZipMember[]): Promise<Saved | undefined> {
  const folder = all.find(({ name }) => /^[^/]*\/data\.pkl$/.test(name))?.name.slice(0, -'data.pkl'.length);
  if (folder === undefined) return undefined;
  const members = new Map(
    all.filter(({ name }) => name.startsWith(folder)).map((member) => [member.name.slice(folder.length), member]),
  );
  if (members.has('constants.pkl'))
    throw new InputError(file, 'is TorchScript; save torch.jit.load(path).state_dict() with torch.save');
  const order = members.get('byteorder');
  const blobs = new Map(
    [...members].map(([name, member]) => [
      name.replace(/^data\//, ''),
      { size: member.size, open: () => member.atRandom() },
    ]),
  );
  const { value } = unpickle(await contentOf(members.get('data.pkl')!), 0, file);
  const bigEndian = order !== undefined && (await contentOf(order)).toString() === 'big';
  return { root: value, archive: { file, blobs, bigEndian } };
}

/** The magic number, the protocol, facts about the system, the object, and the keys of its storages. */
function legacyPickles(
  file: string,
  size: number,
  length = 1 << 20,
): { values: Pickled[]; references: Reference[]; end: number } {
  const bytes = readBytes(file, 0, Math.min(length, size));
  const read = { values: [] as Pickled[], references: [] as Reference[], end: 0 };
  try {
    while (read.values.length < 5) {
      const { value, references, end } = unpickle(bytes, read.end, file);
      Object.assign(read, { end, references: read.references.concat(references) });
      if (read.values.push(value) === 1 && value !== LEGACY_MAGIC)
        throw new InputError(file, 'is a Python pickle that torch.save did not write');
    }
    return read;
  } catch (error) {
    if (!(error instanceof TruncatedPickle) || length >= size) throw error;
    if (length >= MAX_PICKLE_BYTES) throw new InputError(file, `has a pickle of more than ${MAX_PICKLE_BYTES} bytes`);
    return legacyPickles(file, size, Math.min(10 * length, MAX_PICKLE_BYTES));
  }
}

const OTHER_WIDTHS: Record<string, number> = { ComplexDouble: 16, ComplexFloat: 8, QInt32: 4 };

export function savedInLegacyFile(file: string): Saved {
  const size = sizeOf(file);
  const { values, references, end } = legacyPickles(file, size);
  const kinds = new Map(references.map(({ id }) => (Array.isArray(id) ? [id[2], id[1]] : [null, null])));
  const blobs = new Map<string, Blob>();
  let position = end;
  for (const name of Array.isArray(values[4]) ? values[4] : []) {
    const [kind, count] = [kinds.get(name), readBytes(file, position, 8)];
    const dtype = storageType(kind);
    const other = Object.entries(OTHER_WIDTHS).find(([prefix]) => kind instanceof Global && kind.name.includes(prefix));
    const length =
      count.length < 8 ? Infinity : Number(count.readBigUInt64LE()) * (dtype ? DTYPES[dtype].bytes : (other?.[1] ?? 1));
    const offset = position + 8;
    if ((position = offset + length) > size) throw new InputError(file, 'is truncated');
    if (typeof name === 'string')
      blobs.set(name, { size: length, open: () => Promise.resolve(joinedStorage([{ file, offset, length }])) });
  }
  return { root: values[3]!, archive: { file, blobs, bigEndian: false } };
}

const PICKLE_START = 0x80;

/** Opens a file, or a stretch of one, that torch.save must have written. */
export async function openSaved(file: string, stretch?: Stretch): Promise<Saved> {
  if (!stretch && readBytes(file, 0, 1)[0] === PICKLE_START) return savedInLegacyFile(file);
  const saved = await savedInZip(file, await listZip(file, stretch));
  if (!saved) throw new InputError(file, 'was not written by torch.save');
  return saved;
}
