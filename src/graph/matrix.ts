// Labels and features as they are held outside TF.js: a row for each node, edge or graph.
import { InputError } from '../errors';
import { elementCount, shapeText, type DType } from '../tensor/dtype';

export type NumberArray =
  Float32Array | Float64Array | Int8Array | Int16Array | Int32Array | Uint8Array | Uint16Array | Uint32Array;

type Cell = number | boolean | bigint;

/** Rows; one value a row; row-major data with its shape; or a TF.js tensor. */
export type MatrixLike =
  | Matrix
  | readonly (readonly Cell[] | NumberArray)[]
  | readonly Cell[]
  | NumberArray
  | BigInt64Array
  | { data: NumberArray | BigInt64Array | readonly Cell[]; shape: readonly number[] }
  | { dataSync(): unknown; shape: readonly number[]; dtype: string };

const isList = (value: unknown): value is ArrayLike<unknown> => Array.isArray(value) || ArrayBuffer.isView(value);

/** Such as "float32" for a Float32Array, from whichever realm. */
const typeOf = (data: ArrayBufferView): string =>
  (data as Uint8Array)[Symbol.toStringTag].replace(/^Big|Clamped|Array/g, '').toLowerCase();

function fromCells(
  count: number,
  width: number,
  cellAt: (row: number, column: number) => unknown,
  label: string,
): Matrix {
  const logical = count * width > 0 && typeof cellAt(0, 0) === 'boolean';
  const data = new (logical ? Uint8Array : Float64Array)(count * width);
  for (let row = 0; row < count; row++) {
    for (let column = 0; column < width; column++) {
      const cell = cellAt(row, column);
      if (logical ? typeof cell !== 'boolean' : typeof cell !== 'number' && typeof cell !== 'bigint') {
        const found =
          typeof cell === 'string' ? JSON.stringify(cell.slice(0, 40)) : isList(cell) ? 'a list' : String(cell);
        throw new InputError(label, `row ${row} holds ${found} where a ${logical ? 'boolean' : 'number'} belongs`);
      }
      data[row * width + column] = Number(cell);
    }
  }
  return new Matrix(data, count, width, logical ? 'bool' : 'float64');
}

/** It is never changed once made; typed arrays are held without a copy. */
export class Matrix {
  constructor(
    readonly data: NumberArray,
    readonly rows: number,
    readonly width: number,
    readonly dtype = typeOf(data) as DType,
  ) {
    if (data.length !== rows * width)
      throw new InputError('matrix', `${data.length} values do not fill ${rows} rows of ${width}`);
  }

  /** `label` names the value in errors. */
  static from(given: MatrixLike, label = 'matrix'): Matrix {
    if (given instanceof Matrix) return given;
    if (isList(given)) {
      const first: unknown = given[0];
      if (!isList(first)) return Matrix.from({ data: given as NumberArray, shape: [given.length] }, label);
      const rows = given as ArrayLike<ArrayLike<unknown>>;
      for (let row = 1; row < rows.length; row++) {
        if (isList(rows[row]) && rows[row]!.length === first.length) continue;
        const found = isList(rows[row]) ? `has ${rows[row]!.length} values` : 'is no list';
        throw new InputError(label, `row ${row} ${found}, but row 0 has ${first.length}`);
      }
      return fromCells(rows.length, first.length, (row, column) => rows[row]![column], label);
    }
    const { shape, dtype } = Object(given) as { shape?: number[]; dtype?: string };
    const data: unknown = shape && ('dataSync' in given ? given.dataSync() : given.data);
    if (!Array.isArray(shape) || !isList(data)) throw new InputError(label, 'is neither a list of rows nor a tensor');
    if (shape.length > 2 || elementCount(shape) !== data.length)
      throw new InputError(label, `${data.length} values of shape ${shapeText(shape)} are no matrix`);
    const [rows = 1, width = 1] = shape;
    return ArrayBuffer.isView(data) && !typeOf(data).endsWith('int64')
      ? new Matrix(data as NumberArray, rows, width, dtype === 'bool' ? dtype : undefined)
      : fromCells(rows, width, (row, column) => data[row * width + column], label);
  }

  /** The rows of all, one matrix after another. Matrices without rows fit any width. */
  static stack(parts: readonly Matrix[], label = 'matrix'): Matrix {
    const filled = parts.filter(({ rows }) => rows > 0);
    const first = filled[0] ?? parts[0]!;
    if (filled.length <= 1) return first;
    const odd = filled.find(
      ({ width, dtype }) => width !== first.width || (dtype === 'bool') !== (first.dtype === 'bool'),
    );
    if (odd) {
      const [one, other] = [first, odd].map(
        ({ width, dtype }) => `${width} ${dtype === 'bool' ? 'booleans' : 'numbers'}`,
      );
      throw new InputError(label, `has rows of ${other} in graph ${parts.indexOf(odd)}, but of ${one} before it`);
    }
    const rows = filled.reduce((total, part) => total + part.rows, 0);
    const same = filled.every(({ dtype }) => dtype === first.dtype);
    const result = same ? first.blank(rows) : new Matrix(new Float64Array(rows * first.width), rows, first.width);
    filled.reduce((offset, { data }) => (result.data.set(data, offset), offset + data.length), 0);
    return result;
  }

  get shape(): [number, number] {
    return [this.rows, this.width];
  }

  private blank(rows: number): Matrix {
    const data = new (this.data.constructor as new (length: number) => NumberArray)(rows * this.width);
    return new Matrix(data, rows, this.width, this.dtype);
  }

  row(index: number): NumberArray {
    return this.data.subarray(index * this.width, (index + 1) * this.width);
  }

  /** The given rows, in that order. A negative index gives zeros. */
  take(indices: ArrayLike<number>): Matrix {
    const [result, { data, width }] = [this.blank(indices.length), this];
    for (let row = 0, to = 0; row < indices.length; row++) {
      if (indices[row]! >= this.rows)
        throw new InputError('rows', `entry ${row} is ${indices[row]}, but there are ${this.rows}`);
      if (indices[row]! < 0) to += width;
      else for (let from = indices[row]! * width, end = from + width; from < end;) result.data[to++] = data[from++]!;
    }
    return result;
  }

  toArray(): number[][] | boolean[][] {
    const rows = Array.from({ length: this.rows }, (_, index) => Array.from(this.row(index)));
    return this.dtype === 'bool' ? rows.map((row) => row.map(Boolean)) : rows;
  }
}
