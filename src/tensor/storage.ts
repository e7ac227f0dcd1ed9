// Reads a tensor's elements out of a file in row-major order, however they are laid out there.
import { appendFile, mkdtemp, open, rm } from 'node:fs/promises';
import os from 'node:os';
import path from 'node:path';
import { asInputError, InputError } from '../errors';
import { DTYPES, elementCount, type DType } from './dtype';
import { readerOfPieces, type ByteReader, type Storage, type Stored, type TensorSource } from './source';

export async function openFile(file: string, label = file): Promise<Storage> {
  const fail = (error: unknown): never => {
    throw asInputError(label, error);
  };
  const handle = await open(file).catch(fail);
  return {
    async readAt(into, position) {
      for (let done = 0; done < into.length;) {
        const { bytesRead } = await handle.read(into, done, into.length - done, position + done).catch(fail);
        if (bytesRead === 0) throw new InputError(label, 'is truncated');
        done += bytesRead;
      }
    },
    close: () => handle.close(),
  };
}

export function sequentialReader(storage: Storage, offset: number): ByteReader {
  let position = offset;
  return {
    read: (into) => storage.readAt(into, (position += into.length) - into.length),
    close: () => storage.close(),
  };
}

/** Stretches of files read as one. */
export function joinedStorage(parts: readonly { file: string; offset: number; length: number }[]): Storage {
  let current: { file: string; storage: Storage } | undefined;
  return {
    async readAt(into, position) {
      let start = 0;
      for (const { file, offset, length } of parts) {
        const [from, to] = [Math.max(position, start), Math.min(position + into.length, start + length)];
        if (from < to) {
          if (current?.file !== file) await current?.storage.close();
          if (current?.file !== file) current = { file, storage: await openFile(file) };
          await current.storage.readAt(into.subarray(from - position, to - position), offset + from - start);
        }
        start += length;
      }
    },
    close: async () => current?.storage.close(),
  };
}

/** Gives random access to `size` bytes that can only be read in order: in memory if they are few, else in a temporary file. */
export async function spill(reader: ByteReader, size: number): Promise<Storage> {
  const buffer = new Uint8Array(Math.min(size, TILE_BYTES));
  let folder: string | undefined;
  const remove = async (): Promise<void> => void (folder && (await rm(folder, { recursive: true, force: true })));
  try {
    if (size <= TILE_BYTES) {
      await reader.read(buffer);
      return {
        readAt: (into, position) => Promise.resolve(into.set(buffer.subarray(position, position + into.length))),
        close: remove,
      };
    }
    folder = await mkdtemp(path.join(os.tmpdir(), 'mg-align-'));
    const copy = path.join(folder, 'copy');
    for (let done = 0; done < size; done += buffer.length) {
      const part = buffer.subarray(0, size - done);
      await reader.read(part);
      await appendFile(copy, part);
    }
    const storage = await openFile(copy);
    return { ...storage, close: () => storage.close().finally(remove) };
  } catch (error) {
    await remove();
    throw asInputError(os.tmpdir(), error);
  } finally {
    await reader.close();
  }
}

/** Reverses the bytes of each element. */
export function byteSwapped(reader: ByteReader, width: number): ByteReader {
  return {
    async read(into) {
      await reader.read(into);
      const buffer = Buffer.from(into.buffer, into.byteOffset, into.length);
      if (width === 2) buffer.swap16();
      else if (width === 4) buffer.swap32();
      else if (width === 8) buffer.swap64();
    },
    close: () => reader.close(),
  };
}

export interface StridedLayout {
  /** Byte position of the first element. */
  offset: number;
  /** Bytes per element. */
  width: number;
  shape: readonly number[];
  /** Elements between neighbours along each axis; none is negative. */
  strides: readonly number[];
}

/** How much of the reordered tensor is held at once. Each tile costs at most one pass over the storage. */
const TILE_BYTES = 16 << 20;
/** The largest single read. */
const WINDOW_BYTES = 1 << 20;
/** A read up to this size costs about the same whatever share of it is wanted. */
const CHEAP_BYTES = 1 << 15;

/** An axis of a box of elements: its length, and its step in the storage and in the tile. */
interface Axis {
  size: number;
  from: number;
  to: number;
}

/** Cuts the tensor into boxes that are consecutive in row-major order and hold at most `capacity` elements. */
function* boxes(axes: Axis[], start: number, capacity: number): Generator<{ axes: Axis[]; start: number }, void, void> {
  const [outer, ...inner] = axes;
  if (!outer) return yield { axes, start };
  const fit = Math.floor(capacity / outer.to);
  for (let i = 0; i < outer.size; i += Math.max(fit, 1)) {
    const next = start + i * outer.from;
    if (fit === 0) yield* boxes(inner, next, capacity);
    else yield { axes: [{ ...outer, size: Math.min(fit, outer.size - i) }, ...inner], start: next };
  }
}

function copyBox(axes: Axis[], depth: number, source: Words, from: number, target: Words, to: number): void {
  const axis = axes[depth]!;
  if (depth === axes.length - 1) {
    for (let i = 0; i < axis.size; i++) target[to + i * axis.to] = source[from + i * axis.from]!;
  } else {
    for (let i = 0; i < axis.size; i++)
      copyBox(axes, depth + 1, source, from + i * axis.from, target, to + i * axis.to);
  }
}

type Words = Uint8Array | Uint16Array | Uint32Array;

/** Reads elements that are not stored in row-major order, such as a Fortran-order array, one tile at a time. */
export function stridedReader(storage: Storage, layout: StridedLayout, tileBytes = TILE_BYTES): ByteReader {
  // Elements are moved as words of at most 4 bytes, so a wider element becomes one more axis.
  const word = Math.min(layout.width, 4);
  const Word = word === 1 ? Uint8Array : word === 2 ? Uint16Array : Uint32Array;
  const shape = [...layout.shape, layout.width / word];
  const all = shape.map((size, axis) => ({
    size,
    from: axis < layout.shape.length ? (layout.strides[axis]! * layout.width) / word : 1,
    to: elementCount(shape.slice(axis + 1)),
  }));
  const tile = new Word(Math.min(elementCount(shape), tileBytes / word));
  const window = new Word(Math.min(WINDOW_BYTES, tileBytes) / word);
  const remaining = boxes(all, 0, tile.length);

  /** `axes` are sorted by falling stride. Halves the box until its span in the storage fits the window. */
  async function gather(axes: Axis[], from: number, to: number): Promise<void> {
    const span = axes.reduce((sum, axis) => sum + (axis.size - 1) * axis.from, 1);
    const dense = span <= Math.max(8 * elementCount(axes.map((axis) => axis.size)), CHEAP_BYTES / word);
    if (span <= window.length && dense) {
      await storage.readAt(new Uint8Array(window.buffer, 0, span * word), layout.offset + from * word);
      const moving = axes.filter((axis) => axis.size > 1);
      return copyBox(moving.length ? moving : axes, 0, window, 0, tile, to);
    }
    const index = axes.findIndex((axis) => axis.size > 1);
    const axis = axes[index]!;
    const half = Math.ceil(axis.size / 2);
    await gather(axes.with(index, { ...axis, size: half }), from, to);
    await gather(axes.with(index, { ...axis, size: axis.size - half }), from + half * axis.from, to + half * axis.to);
  }

  async function nextTile(): Promise<Uint8Array> {
    const box = remaining.next();
    if (box.done) throw new RangeError('read past the end of a tensor');
    const { axes, start } = box.value;
    await gather(
      axes.toSorted((x, y) => y.from - x.from),
      start,
      0,
    );
    return new Uint8Array(tile.buffer, 0, elementCount(axes.map((axis) => axis.size)) * word);
  }

  return readerOfPieces(nextTile, () => storage.close());
}

export function rowMajorStrides(shape: readonly number[]): number[] {
  return shape.map((_, axis) => elementCount(shape.slice(axis + 1)));
}

export function isRowMajor(shape: readonly number[], strides: readonly number[]): boolean {
  return (
    shape.includes(0) || rowMajorStrides(shape).every((stride, axis) => shape[axis] === 1 || stride === strides[axis])
  );
}

/** The tensor that lies in a storage; row-major unless `stored` has strides. */
export function storedTensor(
  dtype: DType,
  shape: readonly number[],
  place: Omit<Stored, 'strides'> & Partial<Stored>,
): TensorSource {
  const stored = { ...place, strides: place.strides ?? rowMajorStrides(shape) };
  const { offset, strides, bigEndian } = stored;
  const width = DTYPES[dtype].bytes;
  return {
    dtype,
    shape,
    stored,
    async open() {
      const storage = await stored.open();
      const reader = isRowMajor(shape, strides)
        ? sequentialReader(storage, offset)
        : stridedReader(storage, { offset, width, shape, strides });
      return bigEndian ? byteSwapped(reader, width) : reader;
    },
  };
}
