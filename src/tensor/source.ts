// A tensor whose values are read on demand, in pieces, so that memory does not depend on its size.
import { InputError } from '../errors';
import { decodeInto } from './decode';
import { DTYPES, elementCount, type DType } from './dtype';

/** Bytes read in order. */
export interface ByteReader {
  /** Fills all of `into` with the next bytes, or throws. */
  read(into: Uint8Array): Promise<void>;
  close(): Promise<void>;
}

export interface TensorSource {
  readonly dtype: DType;
  readonly shape: readonly number[];
  /** Starts a pass over the elements: row-major, little-endian, and read a whole number at a time. */
  open(): Promise<ByteReader>;
  /** Present if the elements can also be read in any order, which makes slices and transposes free. */
  readonly stored?: Stored;
}

/** Bytes with random access. */
export interface Storage {
  /** Fills all of `into` from `position`, or throws. */
  readAt(into: Uint8Array, position: number): Promise<void>;
  close(): Promise<void>;
}

export interface Stored {
  open(): Promise<Storage>;
  /** Byte position of the first element. */
  offset: number;
  /** Elements between neighbours along each axis; none is negative. */
  strides: readonly number[];
  bigEndian?: boolean;
}

/** Elements per read. */
export const CHUNK = 1 << 18;
/** The most elements that `readValues` holds in memory. */
const MAX_VALUES = 1 << 28;

export function bytesOf(values: ArrayBufferView): Uint8Array {
  return new Uint8Array(values.buffer, values.byteOffset, values.byteLength);
}

/** Reads across the pieces that `next` gives, whatever their sizes. A piece need only last until the next call. */
export function readerOfPieces(next: () => Promise<Uint8Array>, close: () => Promise<void>): ByteReader {
  let ready: Uint8Array = new Uint8Array(0);
  return {
    async read(into) {
      for (let done = 0; done < into.length;) {
        if (ready.length === 0) ready = await next();
        const part = ready.subarray(0, into.length - done);
        into.set(part, done);
        done += part.length;
        ready = ready.subarray(part.length);
      }
    },
    close,
  };
}

/** A tensor held in memory. `data` has the raw elements, such as a Uint16Array for bfloat16. */
export function tensorFrom(data: ArrayBufferView, dtype: DType, shape: readonly number[]): TensorSource {
  const bytes = bytesOf(data);
  if (bytes.length !== elementCount(shape) * DTYPES[dtype].bytes) {
    throw new InputError('tensor', `${bytes.length} bytes do not fill ${dtype} [${shape.join(', ')}]`);
  }
  return {
    dtype,
    shape,
    open() {
      let position = 0;
      return Promise.resolve({
        read(into) {
          into.set(bytes.subarray(position, (position += into.length)));
          return Promise.resolve();
        },
        close: () => Promise.resolve(),
      });
    },
  };
}

/**
 * The tensor's bytes, `size` elements at a time. The next chunk is read while the caller works on this one, and each
 * is valid until the next is asked for. `buffers` may give the memory for two chunks.
 */
export async function* chunksOf(
  source: TensorSource,
  size = CHUNK,
  buffers: Uint8Array[] = [],
): AsyncGenerator<Uint8Array, void> {
  const width = DTYPES[source.dtype].bytes;
  const count = elementCount(source.shape);
  const reader = await source.open();
  const read = (index: number): Promise<Uint8Array> | undefined => {
    if (index * size >= count) return undefined;
    const length = Math.min(size, count - index * size) * width;
    const chunk = (buffers[index % 2] ??= new Uint8Array(length)).subarray(0, length);
    const filled = reader.read(chunk).then(() => chunk);
    filled.catch(() => undefined); // It is awaited below, perhaps only after it has failed.
    return filled;
  };
  let next = read(0);
  try {
    for (let index = 1; next; index++) {
      const chunk = await next;
      next = read(index);
      yield chunk;
    }
  } finally {
    await next?.catch(() => undefined);
    await reader.close();
  }
}

/** All values as float64, row-major. For tensors that fit in memory. */
export async function readValues(source: TensorSource): Promise<Float64Array> {
  const count = elementCount(source.shape);
  if (count > MAX_VALUES)
    throw new InputError('tensor', `${count} elements are too many to hold (limit ${MAX_VALUES})`);
  const values = new Float64Array(count);
  let done = 0;
  for await (const chunk of chunksOf(source)) {
    decodeInto(values.subarray(done), chunk, source.dtype);
    done += chunk.length / DTYPES[source.dtype].bytes;
  }
  return values;
}
