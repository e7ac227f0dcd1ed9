// Arrays in files as matrices.
import { InputError } from '../../errors';
import { elementCount } from '../../tensor/dtype';
import { bytesOf, readValues, tensorFrom, type TensorSource } from '../../tensor/source';
import { Matrix } from '../matrix';

const MAX_VALUES = 2 ** 28;
const ARRAYS = {
  float32: Float32Array,
  float64: Float64Array,
  int8: Int8Array,
  int16: Int16Array,
  int32: Int32Array,
  uint8: Uint8Array,
  uint16: Uint16Array,
  uint32: Uint32Array,
  bool: Uint8Array,
};

/** Axes after the first are flattened. 64-bit integers become int32 if they fit. */
export async function matrixOf(source: TensorSource, label: string): Promise<Matrix> {
  const { dtype, shape } = source;
  const [rows, width] = [shape[0] ?? 1, elementCount(shape.slice(1))];
  if (rows * width > MAX_VALUES) throw new InputError(label, `has ${rows * width} values (limit ${MAX_VALUES})`);
  if (dtype in ARRAYS) {
    const [data, reader] = [new ARRAYS[dtype as keyof typeof ARRAYS](rows * width), await source.open()];
    await reader.read(bytesOf(data)).finally(() => reader.close());
    return new Matrix(data, rows, width, dtype);
  }
  const values = await readValues(source);
  if (!dtype.endsWith('int64')) return new Matrix(new Float32Array(values), rows, width);
  const odd = values.find((value) => !Number.isSafeInteger(value));
  if (odd !== undefined) throw new InputError(label, `holds about ${odd}, beyond the 2⁵³ that can be held exactly`);
  return new Matrix(values.every((value) => value === (value | 0)) ? new Int32Array(values) : values, rows, width);
}

export const sourceOf = ({ data, dtype, shape }: Matrix): TensorSource => tensorFrom(data, dtype, shape);

/** The two columns of a matrix of pairs. */
export function endsIn({ data, rows, width }: Matrix, label: string): Record<'sources' | 'targets', Float64Array> {
  if (rows > 0 && width !== 2) throw new InputError(label, `has ${width} columns, not a source and a target`);
  const column = (at: number): Float64Array => new Float64Array(rows).map((_, row) => data[2 * row + at]!);
  return { sources: column(0), targets: column(1) };
}
