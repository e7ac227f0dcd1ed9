// The header of NumPy's npy format, versions 1 to 3. It is matched as text; nothing in it is evaluated.
import { InputError } from '../errors';
import { DTYPES, elementCount, type DType } from '../tensor/dtype';
import type { ByteReader } from '../tensor/source';

export const NPY_MAGIC = Buffer.from('\x93NUMPY', 'latin1');
const MAX_HEADER_BYTES = 1 << 16;
export const MAX_AXES = 64;
const ALIGNMENT = 64;

const TYPE_CODES: Record<string, DType> = {
  f8: 'float64',
  f4: 'float32',
  f2: 'float16',
  i1: 'int8',
  i2: 'int16',
  i4: 'int32',
  i8: 'int64',
  u1: 'uint8',
  u2: 'uint16',
  u4: 'uint32',
  u8: 'uint64',
  b1: 'bool',
  // What numpy.save writes for the types of the ml_dtypes package.
  V2: 'bfloat16',
  f1: 'float8_e5m2',
};

const REFUSED_KINDS: Record<string, string> = {
  O: 'holds pickled Python objects, which are never loaded',
  c: 'holds complex numbers; save the real and imaginary parts as real arrays',
  U: 'holds text, not numbers',
  S: 'holds text, not numbers',
  M: 'holds dates, not numbers',
  m: 'holds time spans, not numbers',
  V: 'holds raw bytes of a type that npy cannot name (float8?); save it as float32',
};

export interface NpyHeader {
  dtype: DType;
  shape: number[];
  bigEndian: boolean;
  fortranOrder: boolean;
  /** Where the elements begin. */
  offset: number;
}

export function parseDictionary(text: string, label: string): Omit<NpyHeader, 'offset'> {
  const field = (name: string, value: RegExp): string | undefined =>
    new RegExp(`['"]${name}['"]\\s*:\\s*${value.source}`).exec(text)?.[1];
  if (field('descr', /(\[)/)) throw new InputError(label, 'is a structured array; save each field as its own array');
  const descr = field('descr', /['"]([^'"]{1,32})['"]/);
  const order = field('fortran_order', /(True|False)/);
  const sizes = field('shape', /\(([^()]*)\)/)?.split(',');
  if (sizes?.at(-1)?.trim() === '') sizes.pop();
  if (!descr || !order || !sizes?.every((size) => /^\d{1,16}L?$/.test(size.trim()))) {
    throw new InputError(label, 'has a damaged npy header');
  }
  if (sizes.length > MAX_AXES) throw new InputError(label, `has ${sizes.length} axes (limit ${MAX_AXES})`);
  const code = descr.replace(/^[<>|=]/, '');
  const dtype = Object.hasOwn(TYPE_CODES, code) ? TYPE_CODES[code] : undefined;
  if (!dtype) throw new InputError(label, REFUSED_KINDS[code.charAt(0)] ?? `has the unsupported dtype ${descr}`);
  const shape = sizes.map((size) => parseInt(size, 10));
  return { dtype, shape, bigEndian: descr.startsWith('>'), fortranOrder: order === 'True' };
}

/** Reads the header from the start of an npy stream of `size` bytes, and checks that the data it promises is there. */
export async function readNpyHeader(reader: ByteReader, size: number, label: string): Promise<NpyHeader> {
  let offset = 0;
  const take = async (count: number): Promise<Buffer> => {
    if (offset + count > size) throw new InputError(label, size ? 'is truncated inside its npy header' : 'is empty');
    const bytes = Buffer.alloc(count);
    await reader.read(bytes);
    offset += count;
    return bytes;
  };
  if (!(await take(NPY_MAGIC.length)).equals(NPY_MAGIC)) throw new InputError(label, 'is not an npy file');
  const version = (await take(2)).readUInt8(0);
  if (version < 1 || version > 3) throw new InputError(label, `is npy version ${version}; versions 1 to 3 are known`);
  const length = version === 1 ? (await take(2)).readUInt16LE() : (await take(4)).readUInt32LE();
  if (length > MAX_HEADER_BYTES) {
    throw new InputError(label, `has an npy header of ${length} bytes (limit ${MAX_HEADER_BYTES})`);
  }
  const header = parseDictionary((await take(length)).toString('latin1'), label);
  const needed = elementCount(header.shape) * DTYPES[header.dtype].bytes;
  if (needed > size - offset) {
    throw new InputError(
      label,
      `is truncated: its header promises ${needed} bytes of data, but ${size - offset} follow`,
    );
  }
  return { ...header, offset };
}

/** The version 1 header of a row-major, little-endian array, or undefined when NumPy has no such dtype. */
export function npyHeader(dtype: DType, shape: readonly number[]): Buffer | undefined {
  const code = Object.keys(TYPE_CODES).find((key) => TYPE_CODES[key] === dtype);
  if (!code || code === 'V2' || code === 'f1') return undefined;
  const descr = (DTYPES[dtype].bytes === 1 ? '|' : '<') + code;
  const sizes = shape.join(', ') + (shape.length === 1 ? ',' : '');
  const text = `{'descr': '${descr}', 'fortran_order': False, 'shape': (${sizes}), }`;
  const start = NPY_MAGIC.length + 4;
  const header = Buffer.alloc(Math.ceil((start + text.length + 1) / ALIGNMENT) * ALIGNMENT, ' ');
  header.set([...NPY_MAGIC, 1, 0]);
  header.writeUInt16LE(header.length - start, start - 2);
  header.write(text, start, 'latin1');
  header.write('\n', header.length - 1);
  return header;
}
