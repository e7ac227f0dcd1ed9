// Brings one column's values of two samples into a common form, and measures how far apart they are.
import { decodeImage, isEncodedImage, isJpeg } from '../../src/data/decode';
import {
  isArray,
  isBytes,
  isWide,
  numbersOf,
  toArray,
  transposed,
  type NDArray,
  type Value,
} from '../../src/data/values';
import { DTYPES, sameShape, squeezed } from '../../src/tensor/dtype';

/** How many roundings of the coarser type a value may be off by. */
const ROUNDINGS = 8;

export interface Cell {
  /** Text is its bytes. An image has its channels last. */
  values: ArrayLike<number>;
  array: NDArray;
  text?: string;
  /** How it was stored, if that is not how it is compared. */
  stored?: 'channels first' | 'one-hot' | 'JPEG' | 'PNG';
}

function cellOf(value: Value, other: Value, label: string): Cell {
  let [array, stored]: [NDArray, Cell['stored']?] = [
    toArray(
      typeof value === 'string' ? Buffer.from(value) : typeof value === 'number' ? Float64Array.of(value) : value,
    ),
  ];
  const { shape } = array;
  if (isBytes(value) && isEncodedImage(value) && !isBytes(other))
    [array, stored] = [
      decodeImage(value, { channels: isArray(other) && squeezed(other.shape).length === 2 ? 1 : 3, label }),
      isJpeg(value) ? 'JPEG' : 'PNG',
    ];
  else if (shape.length === 3 && shape[0]! <= 4 && shape[2]! > 4)
    [array, stored] = [transposed(array, [1, 2, 0]), 'channels first'];
  else if (shape.length === 1 && shape[0]! > 1 && typeof other === 'number' && isArray(value)) {
    const values = numbersOf(array);
    const hot = values.indexOf(1);
    if (hot >= 0 && values.every((one, at) => one === Number(at === hot)))
      [array, stored] = [toArray([hot]), 'one-hot'];
  }
  return { values: numbersOf(array), array, stored, text: typeof value === 'string' ? value : undefined };
}

export const cellsOf = (a: Value, b: Value, labels: [string, string]): [Cell, Cell] => [
  cellOf(a, b, labels[0]),
  cellOf(b, a, labels[1]),
];

/** Two encoded images as their pixels. */
export function decoded(a: Value, b: Value, labels: [string, string]): [Cell, Cell] | undefined {
  if (!isBytes(a) || !isBytes(b) || !isEncodedImage(a) || !isEncodedImage(b)) return undefined;
  return [cellOf(a, 0, labels[0]), cellOf(b, 0, labels[1])];
}

export const limitFor = (...types: string[]): number =>
  ROUNDINGS * Math.max(...types.map((type) => (type in DTYPES ? DTYPES[type as 'bool'].unit : 0)));

/** A flat list fits any shape of its size. */
export function haveOneShape({ array: a }: Cell, { array: b }: Cell): boolean {
  const [x, y] = [squeezed(a.shape), squeezed(b.shape)];
  return a.data.length === b.data.length && (x.length <= 1 || y.length <= 1 || sameShape(x, y));
}

/** The first place where they differ by more than `limit` allows, or −1. Integers must be equal unless the limit is `fixed`. */
export function firstGap(a: Cell, b: Cell, limit: number, fixed = false): number {
  const [x, y] = [a.values, b.values];
  const bothWide = isWide(a.array.dtype) && isWide(b.array.dtype);
  let floor: number | undefined;
  for (let at = 0; at < x.length; at++) {
    const [p, q] = [x[at]!, y[at]!];
    if (p === q ? !bothWide || Math.abs(p) < 2 ** 53 || a.array.data[at] === b.array.data[at] : p !== p && q !== q)
      continue;
    // A normalised value near 0 has the rounding of the values that it is a difference of.
    floor ??= Math.min(
      Array.from(x).reduce((most, value) => Math.max(most, Math.abs(value) || 0), 0),
      1,
    );
    const areWhole = !fixed && Number.isInteger(p) && Number.isInteger(q) && Math.abs(p) * limit < ROUNDINGS;
    if (p === q || areWhole || !(Math.abs(p - q) <= limit * (Math.min(Math.abs(p), Math.abs(q)) + floor))) return at;
  }
  return -1;
}

export function relativeError({ values: x }: Cell, { values: y }: Cell): number {
  let [apart, size, other] = [0, 0, 0];
  for (let at = 0; at < x.length; at++) {
    apart += (x[at]! - y[at]!) ** 2 || 0;
    size += x[at]! ** 2 || 0;
    other += y[at]! ** 2 || 0;
  }
  return Math.sqrt(apart / (size || other)) || 0;
}

const single = new Float32Array(1);
const bits = new Int32Array(single.buffer);

/** 53 bits of a sample's values as float32, by which it is known again elsewhere. */
export function hashOf(cells: readonly Cell[]): number {
  let [low, high] = [17, 19];
  for (const { values } of cells)
    for (let at = 0; at <= values.length; at++) {
      const value = values[at] ?? values.length;
      single[0] = value + 0;
      const word = Number.isInteger(value) ? value | 0 : bits[0]!;
      low = Math.imul(low ^ word ^ (low >>> 15), 0x85ebca6b);
      high = Math.imul(high ^ word ^ (high >>> 13), 0xc2b2ae35) + low;
    }
  return (high >>> 11) * 2 ** 32 + ((low ^ (low >>> 16)) >>> 0);
}
