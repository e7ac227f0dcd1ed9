// What a data set is made of: rows of named values.
import { InputError } from '../errors';
import { decodeInto } from '../tensor/decode';
import { DTYPES, elementCount, shapeText, type DType } from '../tensor/dtype';
import { bytesOf } from '../tensor/source';

const ARRAYS = {
  float64: Float64Array,
  float32: Float32Array,
  int8: Int8Array,
  int16: Int16Array,
  int32: Int32Array,
  int64: BigInt64Array,
  uint8: Uint8Array,
  uint16: Uint16Array,
  uint32: Uint32Array,
  uint64: BigUint64Array,
  bool: Uint8Array,
};

export type ArrayType = keyof typeof ARRAYS;
type Numbers =
  Float64Array | Float32Array | Int8Array | Int16Array | Int32Array | Uint8Array | Uint16Array | Uint32Array;
export type Elements = Numbers | BigInt64Array | BigUint64Array;

/** Row-major. */
export interface NDArray {
  dtype: ArrayType;
  shape: readonly number[];
  data: Elements;
}

/** A Uint8Array is bytes, such as an encoded image. An integer is a bigint only if a number cannot hold it. */
export type Value = number | bigint | string | Uint8Array | NDArray;
export type Row = Record<string, Value>;

/** Where a value is taken, typed arrays and nested lists are too. */
export type ValueLike = Value | boolean | Elements | readonly ValueLike[];

export interface Field {
  type: DType | 'string' | 'bytes';
  /** −1 is a size that varies. */
  shape?: readonly number[];
}

export type Schema = Record<string, Field>;

/** What a reader of a format gives. */
export interface Source {
  format: string;
  schema: Schema;
  size: number;
  /** For a format with random access. */
  at?: (index: number) => Row;
  rows: () => Iterable<Row>;
  /** What is wrong with it but does not keep it from being read. */
  warnings?: string[];
  /** Where the format says how many classes there are, and what they are called. */
  classCount?: number;
  classes?: Record<string, number>;
}

export function indexed(source: Omit<Source, 'rows'> & Required<Pick<Source, 'at'>>): Source {
  return {
    ...source,
    *rows() {
      for (let index = 0; index < source.size; index++) yield source.at(index);
    },
  };
}

const tagOf = (value: unknown): string | undefined =>
  ArrayBuffer.isView(value) ? (value as Uint8Array)[Symbol.toStringTag] : undefined;

export const isBytes = (value: unknown): value is Uint8Array => tagOf(value) === 'Uint8Array';
export const isArray = (value: unknown): value is NDArray =>
  ArrayBuffer.isView((value as NDArray | undefined)?.data) && Array.isArray((value as NDArray).shape);
export const isWide = (dtype: string): boolean => dtype.endsWith('int64');
export const narrowed = (value: number | bigint): number | bigint =>
  Number.isSafeInteger(Number(value)) ? Number(value) : value;

export function blank(dtype: ArrayType, shape: readonly number[]): NDArray {
  return { dtype, shape, data: new ARRAYS[dtype](elementCount(shape)) };
}

/** A copy. The half and quarter floats become float32. */
export function fromBytes(bytes: Uint8Array, dtype: DType, shape: readonly number[]): NDArray {
  const array = blank(dtype in ARRAYS ? (dtype as ArrayType) : 'float32', shape);
  if (dtype in ARRAYS) bytesOf(array.data).set(bytes);
  else {
    const values = new Float64Array(array.data.length);
    decodeInto(values, new Uint8Array(bytes), dtype);
    (array.data as Float32Array).set(values);
  }
  return array;
}

/** Its elements as numbers, without a copy where they are. */
export function numbersOf({ dtype, data }: NDArray): Numbers {
  if (!isWide(dtype)) return data as Float64Array;
  const [halves, values] = [
    new Uint32Array(data.buffer, data.byteOffset, 2 * data.length),
    new Float64Array(data.length),
  ];
  for (let at = 0; at < values.length; at++)
    values[at] = (dtype === 'int64' ? halves[2 * at + 1]! | 0 : halves[2 * at + 1]!) * 2 ** 32 + halves[2 * at]!;
  return values;
}

/** Throws if an integer type cannot hold a value. */
function arrayOf(
  values: ArrayLike<number | bigint | boolean>,
  dtype: ArrayType,
  shape: readonly number[] = [values.length],
  label = 'array',
): NDArray {
  if (elementCount(shape) !== values.length)
    throw new InputError(label, `${values.length} values do not fill ${shapeText(shape)}`);
  const array = blank(dtype, shape);
  const [data, wide, exact] = [array.data, isWide(dtype), DTYPES[dtype].unit === 0];
  for (let at = 0; at < values.length; at++) {
    const given = values[at];
    const value = typeof given === 'boolean' ? Number(given) : given!;
    const usable = typeof value === 'bigint' || (typeof value === 'number' && (!exact || Number.isInteger(value)));
    if (usable) data[at] = wide ? BigInt(value) : Number(value);
    if (!usable || (exact && data[at] != value))
      throw new InputError(label, `holds ${typeof value === 'string' ? 'text' : String(value)}, which is no ${dtype}`);
  }
  return array;
}

/** Without `dtype`, plain numbers are int32 if all are whole and fit, and otherwise float64. */
export function toArray(given: ValueLike, dtype?: ArrayType, label = 'array'): NDArray {
  const own = tagOf(given)
    ?.replace(/^Big|Clamped|Array/g, '')
    .toLowerCase() as ArrayType | undefined;
  const array = isArray(given)
    ? given
    : own
      ? { dtype: own, shape: [(given as Elements).length], data: given as Elements }
      : undefined;
  if (array) return !dtype || dtype === array.dtype ? array : arrayOf(array.data, dtype, array.shape, label);
  const shape: number[] = [];
  let level: unknown[] = [given];
  while (Array.isArray(level[0]) || ArrayBuffer.isView(level[0])) {
    const { length } = level[0] as unknown[];
    if (level.some((list) => (list as unknown[] | undefined)?.length !== length))
      throw new InputError(label, 'has rows of different lengths');
    shape.push(length);
    level = level.flatMap((list) => Array.from(list as unknown[]));
  }
  const values = level as (number | bigint)[];
  const whole = values.every((value) => typeof value !== 'number' || Number.isSafeInteger(value));
  return arrayOf(
    values,
    dtype ?? (!whole ? 'float64' : values.every((value) => Math.abs(Number(value)) < 2 ** 31) ? 'int32' : 'int64'),
    shape,
    label,
  );
}

/** An array without axes is a number. */
export const valueOf = (array: NDArray): Value =>
  array.shape.length > 0 ? array : typeof array.data[0] === 'bigint' ? narrowed(array.data[0]) : array.data[0]!;

/** A view of one entry along the first axis. */
export function entryOf({ dtype, shape, data }: NDArray, index: number): NDArray {
  const size = elementCount(shape.slice(1));
  return { dtype, shape: shape.slice(1), data: data.subarray(index * size, (index + 1) * size) };
}

/** An array of `shape`, filled from `source`, where a step along each axis moves by its stride. */
export function gathered(source: NDArray, shape: readonly number[], strides: readonly number[], start = 0): NDArray {
  const result = blank(source.dtype, shape);
  const [from, to] = [source.data as Float64Array, result.data as Float64Array];
  let next = 0;
  const copy = (axis: number, offset: number): void => {
    const [size, stride] = [shape[axis] ?? 1, strides[axis] ?? 0];
    if (axis >= shape.length - 1) for (let at = 0; at < size; at++) to[next++] = from[offset + at * stride]!;
    else for (let at = 0; at < size; at++) copy(axis + 1, offset + at * stride);
  };
  copy(0, start);
  return result;
}

export const stridesOf = (shape: readonly number[]): number[] =>
  shape.map((_, axis) => elementCount(shape.slice(axis + 1)));

export function transposed(array: NDArray, axes: readonly number[]): NDArray {
  const strides = stridesOf(array.shape);
  return gathered(
    array,
    axes.map((axis) => array.shape[axis]!),
    axes.map((axis) => strides[axis]!),
  );
}

/** Copies `source` into `target`, with its first element at `start` and the target's strides. */
export function paste(target: NDArray, source: NDArray, start: number): void {
  const [strides, width] = [stridesOf(target.shape).slice(-source.shape.length), source.shape.at(-1) ?? 1];
  let next = 0;
  const copy = (axis: number, offset: number): void => {
    if (axis >= source.shape.length - 1)
      (target.data as Float64Array).set((source.data as Float64Array).subarray(next, (next += width)), offset);
    else for (let at = 0; at < source.shape[axis]!; at++) copy(axis + 1, offset + at * strides[axis]!);
  };
  copy(0, start);
}

export function filled(dtype: ArrayType, shape: readonly number[], value: number, label: string): NDArray {
  const array = blank(dtype, shape);
  (array.data as Float64Array).fill(arrayOf([value], dtype, [1], label).data[0] as number);
  return array;
}
