// Tensors made from other tensors. Nothing is read until they are, and then only a piece at a time.
// The arguments are taken to be valid; converters/expression.ts checks what users write.
import { sum } from '../collections';
import { DTYPES, elementCount, type DType } from './dtype';
import { interleavedStorage } from './joined';
import { chunksOf, readerOfPieces, type ByteReader, type Storage, type Stored, type TensorSource } from './source';
import { isRowMajor, rowMajorStrides, sequentialReader, spill, storedTensor } from './storage';

/** Elements per piece. */
const PIECE = 1 << 16;

export const byteLength = ({ dtype, shape }: Pick<TensorSource, 'dtype' | 'shape'>): number =>
  elementCount(shape) * DTYPES[dtype].bytes;

function storedForm(source: TensorSource): Stored {
  const open = async (): ReturnType<Stored['open']> => spill(await source.open(), byteLength(source));
  return source.stored ?? { open, offset: 0, strides: rowMajorStrides(source.shape) };
}

export function reshaped(source: TensorSource, shape: readonly number[]): TensorSource {
  const { dtype, stored } = source;
  const keeps = stored && isRowMajor(source.shape, stored.strides);
  return {
    dtype,
    shape,
    open: () => source.open(),
    stored: keeps ? { ...stored, strides: rowMajorStrides(shape) } : undefined,
  };
}

export function permuted(source: TensorSource, axes: readonly number[]): TensorSource {
  const stored = storedForm(source);
  const pick = (values: readonly number[]): number[] => axes.map((axis) => values[axis]!);
  return storedTensor(source.dtype, pick(source.shape), { ...stored, strides: pick(stored.strides) });
}

export function sliced(source: TensorSource, axis: number, start: number, end: number): TensorSource {
  const stored = storedForm(source);
  const offset = stored.offset + start * stored.strides[axis]! * DTYPES[source.dtype].bytes;
  return storedTensor(source.dtype, source.shape.with(axis, end - start), { ...stored, offset });
}

export function zeros(dtype: DType, shape: readonly number[]): TensorSource {
  const reader = { read: (into: Uint8Array) => Promise.resolve(void into.fill(0)), close: () => Promise.resolve() };
  return { dtype, shape, open: () => Promise.resolve(reader) };
}

/** Opens the tensor at the first read, and makes small reads cheap. */
function buffered(source: TensorSource): ByteReader {
  const chunks = chunksOf(source, PIECE);
  const next = async (): Promise<Uint8Array> => {
    const { value } = await chunks.next();
    if (!value) throw new RangeError('read past the end of a tensor');
    return value;
  };
  return readerOfPieces(next, async () => void (await chunks.return()));
}

const closeAll = async (readers: ByteReader[]): Promise<void> =>
  void (await Promise.all(readers.map((reader) => reader.close())));

const liesInOrder = ({ shape, stored }: TensorSource): boolean =>
  stored !== undefined && !stored.bigEndian && isRowMajor(shape, stored.strides);

/** Random access to a tensor's row-major bytes. It costs a copy unless they are stored that way. */
export async function storageOf(source: TensorSource): Promise<Storage> {
  if (!liesInOrder(source)) return spill(await source.open(), byteLength(source));
  const { offset } = source.stored!;
  const storage = await source.stored!.open();
  return { readAt: (into, position) => storage.readAt(into, offset + position), close: () => storage.close() };
}

/** For a caller that reads from the first byte to the last. */
async function storageReadInOrder(source: TensorSource): Promise<Storage> {
  const reader = await source.open();
  return { readAt: (into) => reader.read(into), close: () => reader.close() };
}

/** Tensors of one dtype, joined along an axis. */
export function concatenated(parts: readonly TensorSource[], axis: number): TensorSource {
  if (parts.length === 1) return { ...parts[0]!, open: () => parts[0]!.open() };
  const { dtype } = parts[0]!;
  const shape = parts[0]!.shape.with(axis, sum(parts.map((part) => part.shape[axis]!)));
  const joined = (open: (part: TensorSource) => Promise<Storage>): Storage =>
    interleavedStorage(
      parts.map((part) => ({
        open: () => open(part),
        size: byteLength(part),
        run: byteLength({ dtype, shape: part.shape.slice(axis) }),
      })),
    );
  return parts.every(liesInOrder)
    ? storedTensor(dtype, shape, { open: () => Promise.resolve(joined(storageOf)), offset: 0 })
    : { dtype, shape, open: () => Promise.resolve(sequentialReader(joined(storageReadInOrder), 0)) };
}

/** A tensor whose elements `compute` makes from the same stretch of each of `sources`, which have one shape. */
export function mapped(
  sources: readonly TensorSource[],
  dtype: DType,
  compute: (into: Uint8Array, parts: Uint8Array[]) => void,
): TensorSource {
  const width = DTYPES[dtype].bytes;
  const { shape } = sources[0]!;
  return {
    dtype,
    shape,
    open() {
      const readers = sources.map(buffered);
      const buffers = sources.map(
        (source) => new Uint8Array(Math.min(PIECE, elementCount(shape)) * DTYPES[source.dtype].bytes),
      );
      return Promise.resolve({
        async read(into) {
          for (let done = 0; done < into.length; done += PIECE * width) {
            const piece = into.subarray(done, done + PIECE * width);
            const parts = buffers.map((buffer, index) =>
              buffer.subarray(0, (piece.length / width) * DTYPES[sources[index]!.dtype].bytes),
            );
            for (const [index, part] of parts.entries()) await readers[index]!.read(part);
            compute(piece, parts);
          }
        },
        close: () => closeAll(readers),
      });
    },
  };
}
