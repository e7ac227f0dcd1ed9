// Element types: their sizes, their precision, and how their bytes become numbers.

interface DTypeInfo {
  bytes: number;
  /** Half the gap between 1 and the next value: the most that one rounding changes a number. 0 for exact types. */
  unit: number;
  /** The spacing of the smallest values, below which relative precision is lost. 0 for exact types. */
  tiny: number;
}

const exact = (bytes: number): DTypeInfo => ({ bytes, unit: 0, tiny: 0 });

export const DTYPES = {
  float64: { bytes: 8, unit: 2 ** -53, tiny: 2 ** -1022 },
  float32: { bytes: 4, unit: 2 ** -24, tiny: 2 ** -126 }, // many kernels flush subnormals to zero
  float16: { bytes: 2, unit: 2 ** -11, tiny: 2 ** -24 },
  bfloat16: { bytes: 2, unit: 2 ** -8, tiny: 2 ** -126 },
  float8_e4m3fn: { bytes: 1, unit: 2 ** -4, tiny: 2 ** -9 },
  float8_e4m3fnuz: { bytes: 1, unit: 2 ** -4, tiny: 2 ** -10 },
  float8_e5m2: { bytes: 1, unit: 2 ** -3, tiny: 2 ** -16 },
  float8_e5m2fnuz: { bytes: 1, unit: 2 ** -3, tiny: 2 ** -17 },
  int8: exact(1),
  int16: exact(2),
  int32: exact(4),
  int64: exact(8),
  uint8: exact(1),
  uint16: exact(2),
  uint32: exact(4),
  uint64: exact(8),
  bool: exact(1),
} as const satisfies Record<string, DTypeInfo>;

export type DType = keyof typeof DTYPES;

export function isDType(name: string): name is DType {
  return Object.hasOwn(DTYPES, name);
}

export function isFloat(dtype: DType): boolean {
  return DTYPES[dtype].unit > 0;
}

export function elementCount(shape: readonly number[]): number {
  let count = 1;
  for (const size of shape) {
    if (size === 0) return 0;
    count *= size;
  }
  return count;
}

export function sameShape(a: readonly number[], b: readonly number[]): boolean {
  return a.length === b.length && a.every((size, axis) => size === b[axis]);
}

/** The shape without its axes of size 1. */
export function squeezed(shape: readonly number[]): number[] {
  return shape.filter((size) => size !== 1);
}

/** The coordinates of a row-major position. */
export function unravel(position: number, shape: readonly number[]): number[] {
  const index: number[] = [];
  let rest = position;
  for (const size of shape.toReversed()) {
    index.unshift(rest % size);
    rest = Math.floor(rest / size);
  }
  return index;
}

export function shapeText(shape: readonly number[]): string {
  return `[${shape.join(', ')}]`;
}
