// Streaming reader and writer of npy files.
import fs from 'node:fs';
import { blaming, InputError } from '../errors';
import { writeFiles, type Output } from '../output';
import { cast } from '../tensor/cast';
import { decodeInto } from '../tensor/decode';
import { DTYPES, elementCount } from '../tensor/dtype';
import type { ByteReader, Storage, TensorSource } from '../tensor/source';
import { byteSwapped, isRowMajor, openFile, sequentialReader, storedTensor } from '../tensor/storage';
import { readBytes, sizeOf } from './checkpoint';
import { NPY_MAGIC, npyHeader, parseDictionary, readNpyHeader, type NpyHeader } from './npy-header';

/** Two ways into the bytes of one npy file, wherever it is kept. */
export interface NpyBytes {
  label: string;
  size: number;
  inOrder(): Promise<ByteReader>;
  /** May be costly, so it is used only when the order of the elements requires it. */
  atRandom(): Promise<Storage>;
}

export async function npySource(bytes: NpyBytes): Promise<TensorSource> {
  const start = await bytes.inOrder();
  const header = await readNpyHeader(start, bytes.size, bytes.label).finally(() => start.close());
  const { dtype, shape, offset, bigEndian } = header;
  const strides = header.fortranOrder ? shape.map((_, axis) => elementCount(shape.slice(0, axis))) : undefined;
  const tensor = storedTensor(dtype, shape, { open: () => bytes.atRandom(), offset, strides, bigEndian });
  if (strides && !isRowMajor(shape, strides)) return tensor;
  return {
    ...tensor,
    async open() {
      const reader = await bytes.inOrder();
      await reader.read(new Uint8Array(offset)).catch(async (error: unknown) => {
        await reader.close();
        throw error;
      });
      return bigEndian ? byteSwapped(reader, DTYPES[dtype].bytes) : reader;
    },
  };
}

/** Reads the header of an npy file. The elements are read when they are used. */
export async function openNpy(file: string): Promise<TensorSource> {
  return npySource({
    label: file,
    size: blaming(file, () => fs.statSync(file).size),
    inOrder: async () => sequentialReader(await openFile(file), 0),
    atRandom: () => openFile(file),
  });
}

/** For code that cannot wait. It checks that the data is there. */
export function npyHeaderOf(file: string): NpyHeader {
  const head = readBytes(file, 0, 4096);
  const [start, end] = [head[6] === 1 ? 10 : 12, head.indexOf('\n', 12) + 1];
  if (!head.subarray(0, 6).equals(NPY_MAGIC) || end === 0)
    throw new InputError(file, 'is not an npy file, or is cut short in its header');
  const header = { ...parseDictionary(head.toString('latin1', start, end), file), offset: end };
  const needed = end + elementCount(header.shape) * DTYPES[header.dtype].bytes;
  if (sizeOf(file) < needed) throw new InputError(file, `is cut short at byte ${sizeOf(file)} of ${needed}`);
  return header;
}

/** A small row-major file, at once and as float32. */
export function parseNpy(file: string): { shape: number[]; values: Float32Array } {
  const { dtype, shape, bigEndian, fortranOrder, offset } = npyHeaderOf(file);
  if (bigEndian || fortranOrder) throw new InputError(file, 'is not a little-endian array in C order');
  const values = new Float64Array(elementCount(shape));
  decodeInto(values, new Uint8Array(readBytes(file, offset, values.length * DTYPES[dtype].bytes)), dtype);
  return { shape, values: new Float32Array(values) };
}

/** The two parts of an npy file. bfloat16 and float8, which NumPy lacks, are widened exactly to float32. */
export function npyParts(source: TensorSource): [header: Buffer, elements: TensorSource] {
  const header = npyHeader(source.dtype, source.shape);
  return header ? [header, source] : npyParts(cast(source, 'float32'));
}

/** Writes an npy file, whole or not at all. */
export function writeNpy(file: string, source: TensorSource, options: { overwrite?: boolean } = {}): Promise<void> {
  return writeFiles([{ file, write: (output: Output) => output.write(...npyParts(source)) }], options);
}
