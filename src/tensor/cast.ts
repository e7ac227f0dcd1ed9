// Converts between floating-point types as PyTorch does: through float32, rounding to nearest even.
import { decodeInto, SMALL_FLOATS, type SmallFloat } from './decode';
import { DTYPES, type DType } from './dtype';
import { bytesOf, type TensorSource } from './source';
import { mapped } from './views';

const FLOAT32_INFINITY = 0x7f800000;
const ROUNDS_TO_BFLOAT16_INFINITY = 0x7f7f8000;
const BFLOAT16_NAN = 0x7fc0;

/** Returns how many finite values were too large. */
function encodeSmall(
  codes: Uint8Array | Uint16Array,
  values: Float32Array,
  format: SmallFloat,
  saturates: boolean,
): number {
  const { exponentBits, bias, specials } = format;
  const signBit = 1 << (8 * codes.BYTES_PER_ELEMENT - 1);
  const fractionBits = 8 * codes.BYTES_PER_ELEMENT - 1 - exponentBits;
  const infinity = signBit - (1 << fractionBits);
  const largest = specials === 'ieee' ? infinity - 1 : signBit - (specials === 'fn' ? 2 : 1);
  const nan =
    specials === 'fnuz'
      ? signBit
      : specials === 'ieee' && fractionBits > 2
        ? infinity | (1 << (fractionBits - 1))
        : signBit - 1;
  const words = new Uint32Array(values.buffer, values.byteOffset, values.length);
  let overflows = 0;
  for (let i = 0; i < words.length; i++) {
    const magnitude = words[i]! & 0x7fffffff;
    const sign = words[i]! >>> 31 ? signBit : 0;
    const exponent = Math.max(magnitude >>> 23, 1) - 127 + bias;
    // A value below the normal range loses as many more bits as it is below it.
    const shift = Math.min(23 - fractionBits + Math.max(1 - exponent, 0), 25);
    const significand = (magnitude & 0x7fffff) | (magnitude >>> 23 ? 0x800000 : 0);
    const rounded = (significand + (1 << (shift - 1)) - 1 + ((significand >>> shift) & 1)) >>> shift;
    let code = rounded + (Math.max(exponent - 1, 0) << fractionBits);
    if (magnitude > 0x7f800000) code = nan;
    else if (code > largest || magnitude === 0x7f800000) {
      if (magnitude < 0x7f800000) overflows++;
      code = saturates ? largest : specials === 'ieee' ? infinity : nan;
    }
    codes[i] = code === 0 && specials === 'fnuz' ? 0 : code | sign;
  }
  return overflows;
}

/** The commonest cast by far, and a simple one: bfloat16 is the upper half of a float32. Returns how many were too large. */
function encodeBfloat16(codes: Uint16Array, values: Float32Array): number {
  const words = new Int32Array(values.buffer, values.byteOffset, values.length);
  let overflows = 0;
  for (let i = 0; i < words.length; i++) {
    const word = words[i]!;
    codes[i] = (word + 0x7fff + ((word >> 16) & 1)) >> 16;
    const magnitude = word & 0x7fffffff;
    if (magnitude < ROUNDS_TO_BFLOAT16_INFINITY) continue;
    if (magnitude > FLOAT32_INFINITY) codes[i] = ((word >> 16) & 0x8000) | BFLOAT16_NAN;
    else if (magnitude < FLOAT32_INFINITY) overflows++;
  }
  return overflows;
}

/** Writes `values` into `into` as a floating-point type. Returns how many finite ones were too large for it. */
export function encodeInto(into: Uint8Array, values: Float64Array | Float32Array, dtype: DType): number {
  if (dtype === 'float64') {
    into.set(bytesOf(new Float64Array(values)));
    return 0;
  }
  const singles = values instanceof Float32Array ? values : new Float32Array(values);
  let overflows = 0;
  if (singles !== values)
    for (let i = 0; i < values.length; i++) if (singles[i]! * 0 !== 0 && values[i]! * 0 === 0) overflows++;
  if (dtype === 'float32') {
    into.set(bytesOf(singles));
    return overflows;
  }
  if (dtype === 'bfloat16' && into.byteOffset % 2 === 0)
    return overflows + encodeBfloat16(new Uint16Array(into.buffer, into.byteOffset, values.length), singles);
  const codes = new (DTYPES[dtype].bytes === 1 ? Uint8Array : Uint16Array)(values.length);
  overflows += encodeSmall(codes, singles, SMALL_FLOATS[dtype as keyof typeof SMALL_FLOATS], dtype === 'float8_e4m3fn');
  into.set(bytesOf(codes));
  return overflows;
}

/** The values of aligned bytes, without a copy if they are float32. */
export function valuesIn(bytes: Uint8Array, dtype: DType): Float32Array | Float64Array {
  const count = bytes.length / DTYPES[dtype].bytes;
  if (dtype === 'float32') return new Float32Array(bytes.buffer, bytes.byteOffset, count);
  const values = new Float64Array(count);
  decodeInto(values, bytes, dtype);
  return values;
}

/** `source` in a floating-point type. `onOverflow` is told how many finite values were too large for it. */
export function cast(source: TensorSource, dtype: DType, onOverflow?: (count: number) => void): TensorSource {
  if (source.dtype === dtype) return source;
  return mapped([source], dtype, (into, [bytes]) => {
    const overflows = encodeInto(into, valuesIn(bytes!, source.dtype), dtype);
    if (overflows > 0) onOverflow?.(overflows);
  });
}

/** The element-wise sum of tensors of one shape, in the type of the first. */
export function added(sources: readonly TensorSource[]): TensorSource {
  const { dtype } = sources[0]!;
  return mapped(sources, dtype, (into, parts) => {
    const values = parts.map((bytes, index) => valuesIn(bytes, sources[index]!.dtype));
    encodeInto(
      into,
      Float64Array.from(values[0]!, (first, i) => values.slice(1).reduce((total, part) => total + part[i]!, first)),
      dtype,
    );
  });
}
