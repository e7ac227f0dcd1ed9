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
}

/** Elements per read. */
const CHUNK = 1 << 18;
/** The most elements that `readValues` holds in memory. */
const MAX_VALUES = 1 << 28;

export function bytesOf(values: ArrayBufferView): Uint8Array {
  return new Uint8Array(values.buffer, values.byteOffset, values.byteLength);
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

/** The tensor's bytes, a fixed number of elements at a time. Each chunk is overwritten by the next. */
export async function* chunksOf(source: TensorSource): AsyncGenerator<Uint8Array, void> {
  const width = DTYPES[source.dtype].bytes;
  const count = elementCount(source.shape);
  const buffer = new Uint8Array(Math.min(count, CHUNK) * width);
  const reader = await source.open();
  try {
    for (let done = 0; done < count; done += CHUNK) {
      const chunk = buffer.subarray(0, Math.min(CHUNK, count - done) * width);
      await reader.read(chunk);
      yield chunk;
    }
  } finally {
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
