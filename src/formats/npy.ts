// Streaming reader and writer of npy files.
import fs from 'node:fs';
import { asInputError, blaming } from '../errors';
import { refuseExisting, temporaryName } from '../files';
import { decodeInto } from '../tensor/decode';
import { DTYPES, elementCount, squeezed } from '../tensor/dtype';
import { bytesOf, chunksOf, type ByteReader, type TensorSource } from '../tensor/source';
import { byteSwapped, openFile, sequentialReader, stridedReader, type Storage } from '../tensor/storage';
import { npyHeader, readNpyHeader, type NpyHeader } from './npy-header';

/** Two ways into the bytes of one npy file, wherever it is kept. */
export interface NpyBytes {
  label: string;
  size: number;
  inOrder(): Promise<ByteReader>;
  /** Needed for Fortran order only. */
  atRandom(): Promise<Storage>;
}

async function openElements(bytes: NpyBytes, header: NpyHeader): Promise<ByteReader> {
  const { shape, offset, dtype } = header;
  if (header.fortranOrder && squeezed(shape).length > 1 && elementCount(shape) > 0) {
    const strides = shape.map((_, axis) => elementCount(shape.slice(0, axis)));
    return stridedReader(await bytes.atRandom(), { offset, width: DTYPES[dtype].bytes, shape, strides });
  }
  const reader = await bytes.inOrder();
  await reader.read(new Uint8Array(offset)).catch(async (error: unknown) => {
    await reader.close();
    throw error;
  });
  return reader;
}

export async function npySource(bytes: NpyBytes): Promise<TensorSource> {
  const reader = await bytes.inOrder();
  const header = await readNpyHeader(reader, bytes.size, bytes.label).finally(() => reader.close());
  return {
    dtype: header.dtype,
    shape: header.shape,
    async open() {
      const elements = await openElements(bytes, header);
      return header.bigEndian ? byteSwapped(elements, DTYPES[header.dtype].bytes) : elements;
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

async function* npyChunks(source: TensorSource): AsyncGenerator<Uint8Array> {
  const header = npyHeader(source.dtype, source.shape);
  yield header ?? npyHeader('float32', source.shape)!;
  if (header) return yield* chunksOf(source);
  for await (const chunk of chunksOf(source)) {
    const values = new Float64Array(chunk.length / DTYPES[source.dtype].bytes);
    decodeInto(values, chunk, source.dtype);
    yield bytesOf(new Float32Array(values));
  }
}

/** Writes an npy file, whole or not at all. bfloat16 and float8, which NumPy lacks, are widened exactly to float32. */
export async function writeNpy(
  file: string,
  source: TensorSource,
  options: { overwrite?: boolean } = {},
): Promise<void> {
  if (!options.overwrite) refuseExisting(file);
  const temporary = temporaryName(file);
  try {
    await fs.promises.writeFile(temporary, npyChunks(source));
    await fs.promises.rename(temporary, file);
  } catch (error) {
    if (fs.existsSync(temporary)) fs.rmSync(temporary);
    throw asInputError(file, error);
  }
}
