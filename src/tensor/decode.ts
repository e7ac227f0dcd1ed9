// Turns little-endian bytes of any dtype into float64. Exact, except for 64-bit integers beyond 2^53.
import { DTYPES, type DType } from './dtype';

export interface SmallFloat {
  exponentBits: number;
  bias: number;
  /** ieee: the top exponent holds Inf and NaN. fn: only all ones is NaN. fnuz: only "negative zero" is NaN. */
  specials: 'ieee' | 'fn' | 'fnuz';
}

export const SMALL_FLOATS = {
  float16: { exponentBits: 5, bias: 15, specials: 'ieee' },
  bfloat16: { exponentBits: 8, bias: 127, specials: 'ieee' },
  float8_e5m2: { exponentBits: 5, bias: 15, specials: 'ieee' },
  float8_e4m3fn: { exponentBits: 4, bias: 7, specials: 'fn' },
  float8_e5m2fnuz: { exponentBits: 5, bias: 16, specials: 'fnuz' },
  float8_e4m3fnuz: { exponentBits: 4, bias: 8, specials: 'fnuz' },
} satisfies Partial<Record<DType, SmallFloat>>;

const NATIVE = {
  float64: Float64Array,
  float32: Float32Array,
  int8: Int8Array,
  int16: Int16Array,
  int32: Int32Array,
  uint8: Uint8Array,
  uint16: Uint16Array,
  uint32: Uint32Array,
};

const tables = new Map<DType, Float64Array>();

function valueTable(dtype: keyof typeof SMALL_FLOATS): Float64Array {
  const known = tables.get(dtype);
  if (known) return known;
  const { exponentBits, bias, specials }: SmallFloat = SMALL_FLOATS[dtype];
  const signBit = 2 ** (DTYPES[dtype].bytes * 8 - 1);
  const fractions = signBit / 2 ** exponentBits;
  const table = Float64Array.from({ length: 2 * signBit }, (_, code) => {
    const sign = code & signBit ? -1 : 1;
    const exponent = Math.floor((code % signBit) / fractions);
    const fraction = (code % fractions) / fractions;
    if (specials === 'ieee' && exponent === 2 ** exponentBits - 1) return fraction === 0 ? sign * Infinity : NaN;
    if (specials === 'fn' && code % signBit === signBit - 1) return NaN;
    if (specials === 'fnuz' && code === signBit) return NaN;
    return sign * (exponent === 0 ? fraction * 2 ** (1 - bias) : (1 + fraction) * 2 ** (exponent - bias));
  });
  tables.set(dtype, table);
  return table;
}

/** Decodes all of `bytes`, which must be aligned to the element size, into the start of `out`. */
export function decodeInto(out: Float64Array, bytes: Uint8Array, dtype: DType): void {
  const count = bytes.length / DTYPES[dtype].bytes;
  const buffer = bytes.buffer as ArrayBuffer;
  if (dtype === 'bool') {
    for (let i = 0; i < count; i++) out[i] = bytes[i] ? 1 : 0;
  } else if (dtype === 'int64' || dtype === 'uint64') {
    const low = new Uint32Array(buffer, bytes.byteOffset, 2 * count);
    const high = dtype === 'int64' ? new Int32Array(buffer, bytes.byteOffset, 2 * count) : low;
    for (let i = 0; i < count; i++) out[i] = high[2 * i + 1]! * 2 ** 32 + low[2 * i]!;
  } else if (dtype in NATIVE) {
    out.set(new NATIVE[dtype as keyof typeof NATIVE](buffer, bytes.byteOffset, count));
  } else {
    const table = valueTable(dtype as keyof typeof SMALL_FLOATS);
    const codes = DTYPES[dtype].bytes === 1 ? bytes : new Uint16Array(buffer, bytes.byteOffset, count);
    for (let i = 0; i < count; i++) out[i] = table[codes[i]!]!;
  }
}
