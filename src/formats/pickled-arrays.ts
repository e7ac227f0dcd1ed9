// NumPy arrays and SciPy's CSR matrices as they appear inside a pickle.
import fs from 'node:fs';
import { blaming, InputError } from '../errors';
import { decodeInto } from '../tensor/decode';
import { DTYPES, elementCount, isDType } from '../tensor/dtype';
import { isShape, sizeOf } from './checkpoint';
import { Instance, unpickle, type Pickled } from './pickle';

const MAX_BYTES = 1 << 30;
const KINDS: Record<string, string> = { f: 'float', i: 'int', u: 'uint' };

export interface DenseArray {
  shape: number[];
  /** Row-major. */
  data: Float32Array | Float64Array | Uint8Array;
}

/** Python 2's strings are bytes, so each character of one stands for a byte. */
export function readPickle(file: string): Pickled {
  if (sizeOf(file) > MAX_BYTES) throw new InputError(file, `is over ${MAX_BYTES} bytes long`);
  return unpickle(
    blaming(file, () => fs.readFileSync(file)),
    0,
    file,
    'latin1',
  ).value;
}

export function bytesIn(value: Pickled | undefined): Uint8Array | undefined {
  if (value instanceof Instance && value.callable === '_codecs.encode') return bytesIn(value.args[0]);
  return typeof value === 'string' ? Buffer.from(value, 'latin1') : value instanceof Uint8Array ? value : undefined;
}

function ndarray(value: Pickled | undefined, file: string): DenseArray {
  const { callable = '', state, args = [] } = value instanceof Instance ? value : {};
  const [raw, type, shape, order] = callable.endsWith('._frombuffer')
    ? args
    : Array.isArray(state)
      ? [state[4], state[2], state[1], state[3] && 'F']
      : [];
  const [code, ending] = type instanceof Instance && Array.isArray(type.state) ? [type.args[0], type.state[1]] : [];
  const dtype =
    code === 'b1' ? 'bool' : typeof code === 'string' ? `${KINDS[code[0]!]}${8 * Number(code.slice(1))}` : '';
  const bytes = bytesIn(raw);
  if (
    !bytes ||
    !isShape(shape) ||
    !isDType(dtype) ||
    ending === '>' ||
    bytes.length !== elementCount(shape) * DTYPES[dtype].bytes
  )
    throw new InputError(file, 'holds no little-endian array of numbers where one belongs');
  if (dtype === 'uint8' && order !== 'F') return { shape, data: bytes };
  const data = new Float64Array(elementCount(shape));
  decodeInto(data, new Uint8Array(bytes), dtype);
  if (order !== 'F' || shape.length < 2) return { shape, data };
  if (shape.length > 2) throw new InputError(file, 'holds an array of more than two axes in Fortran order');
  const [rows, width] = shape as [number, number];
  return { shape, data: data.map((_, at) => data[(at % width) * rows + Math.floor(at / width)]!) };
}

/** A NumPy array, or a CSR matrix with its zeros filled in. */
export function arrayIn(value: Pickled | undefined, file: string): DenseArray {
  const fields = value instanceof Instance && value.state instanceof Map ? value.state : undefined;
  if (!fields) return ndarray(value, file);
  const shape = fields.get('_shape') ?? fields.get('shape');
  const [values, columns, offsets] = ['data', 'indices', 'indptr'].map((key) => ndarray(fields.get(key), file).data);
  const fits =
    isShape(shape) && shape.length === 2 && offsets!.length === shape[0]! + 1 && 4 * elementCount(shape) <= MAX_BYTES;
  if (
    !fits ||
    offsets!.some((end, row) => end < (offsets![row - 1] ?? 0) || end > columns!.length) ||
    columns!.some((column) => !(column >= 0 && column < shape[1]!))
  )
    throw new InputError(
      file,
      `holds a sparse matrix that is not CSR, is damaged, or would fill over ${MAX_BYTES} bytes`,
    );
  const data = new Float32Array(elementCount(shape));
  for (let row = 0; row < shape[0]!; row++)
    for (let k = offsets![row]!; k < offsets![row + 1]!; k++) data[row * shape[1]! + columns![k]!]! += values![k]!;
  return { shape, data };
}

/** The entries of an npy file of text or of objects that are text and numbers. */
export function textsIn(file: string): string[] {
  if (sizeOf(file) > MAX_BYTES) throw new InputError(file, `is over ${MAX_BYTES} bytes long`);
  const bytes = blaming(file, () => fs.readFileSync(file));
  const start = bytes.indexOf('\n', 10) + 1;
  const width = 4 * Number(/'descr': '<U(\d+)'/.exec(bytes.toString('latin1', 0, start))?.[1]);
  const textAt = (at: number): string =>
    Array.from({ length: width / 4 }, (_, k) => String.fromCodePoint(bytes.readUInt32LE(at + 4 * k)))
      .join('')
      .replace(/\0+$/, '');
  if (width > 0)
    return blaming(file, () =>
      Array.from({ length: (bytes.length - start) / width }, (_, index) => textAt(start + index * width)),
    );
  const { value } = unpickle(bytes, start, file, 'latin1');
  const items = value instanceof Instance && Array.isArray(value.state) ? value.state[4] : undefined;
  if (Array.isArray(items) && items.every((item) => typeof item === 'string' || typeof item === 'number'))
    return items.map(String);
  throw new InputError(file, 'holds no array of text');
}
