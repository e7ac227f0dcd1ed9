// Tensors made from other tensors. Nothing is read until they are, and then only a piece at a time.
// The arguments are taken to be valid; converters/expression.ts checks what users write.
import { DTYPES, elementCount, type DType } from './dtype';
import { chunksOf, readerOfPieces, type ByteReader, type Stored, type TensorSource } from './source';
import { isRowMajor, rowMajorStrides, spill, storedTensor } from './storage';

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

/** Tensors of one dtype, joined along an axis. */
export function concatenated(parts: readonly TensorSource[], axis: number): TensorSource {
  const { dtype, shape } = parts[0]!;
  const runs = parts.map((part) => byteLength({ dtype, shape: part.shape.slice(axis) }));
  return {
    dtype,
    shape: shape.with(
      axis,
      parts.reduce((size, part) => size + part.shape[axis]!, 0),
    ),
    open() {
      const readers = parts.map(buffered);
      let [turn, left] = [0, runs[0]!];
      return Promise.resolve({
        async read(into) {
          for (let done = 0; done < into.length;) {
            while (left === 0) left = runs[(turn = (turn + 1) % parts.length)]!;
            const length = Math.min(left, into.length - done);
            await readers[turn]!.read(into.subarray(done, (done += length)));
            left -= length;
          }
        },
        close: () => closeAll(readers),
      });
    },
  };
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
