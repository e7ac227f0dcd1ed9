// --like gives each tensor the dtype that the target has for it. Floats are rounded; any other change must be exact.
import { InputError } from '../src/errors';
import { cast, encodeInto, valuesIn } from '../src/tensor/cast';
import { DTYPES, isFloat, type DType } from '../src/tensor/dtype';
import { bytesOf, type TensorSource } from '../src/tensor/source';
import { mapped } from '../src/tensor/views';
import type { Entries } from './derived';
import type { Issues } from './issues';
import { COUNTER } from './layers';

const WHOLE_ARRAYS = {
  bool: Uint8Array,
  uint8: Uint8Array,
  uint16: Uint16Array,
  uint32: Uint32Array,
  uint64: BigUint64Array,
  int8: Int8Array,
  int16: Int16Array,
  int32: Int32Array,
  int64: BigInt64Array,
};
type Whole = keyof typeof WHOLE_ARRAYS;
type Values = ArrayLike<number | bigint>;

/** 64-bit integers stay BigInts, since a double cannot hold them all. */
function exactValues(bytes: Uint8Array, dtype: DType): Values {
  return isFloat(dtype) ? valuesIn(bytes, dtype) : new WHOLE_ARRAYS[dtype as Whole](new Uint8Array(bytes).buffer);
}

function encode(into: Uint8Array, values: Values, dtype: DType): void {
  const asBigInt = (value: number | bigint): bigint =>
    typeof value === 'bigint' || Number.isInteger(value) ? BigInt(value) : 0n;
  if (isFloat(dtype)) encodeInto(into, Float64Array.from(values, Number), dtype);
  else if (dtype === 'int64' || dtype === 'uint64') into.set(bytesOf(BigInt64Array.from(values, asBigInt)));
  else if (dtype === 'bool') into.set(Uint8Array.from(values, (value) => Number(Boolean(value))));
  else into.set(bytesOf(new WHOLE_ARRAYS[dtype as 'int32'](Array.from(values, Number))));
}

/** Reading it fails at the first value that `dtype` cannot hold. */
function castExactly(source: TensorSource, dtype: DType, name: string): TensorSource {
  return mapped([source], dtype, (into, [bytes]) => {
    const values = exactValues(bytes!, source.dtype);
    encode(into, values, dtype);
    const written = exactValues(new Uint8Array(into), dtype);
    for (let at = 0; at < values.length; at++) {
      // These compare a BigInt and a number by value, and are both false for NaN.
      if (!(written[at]! >= values[at]! && written[at]! <= values[at]!))
        throw new InputError(name, `holds ${values[at]}, which the target's ${dtype} cannot; drop it with --map`);
    }
  });
}

const holdsAllOf = (wide: DType, narrow: DType): boolean =>
  DTYPES[wide].bytes > DTYPES[narrow].bytes && DTYPES[wide].unit <= DTYPES[narrow].unit;

/** The tensors to write, in the target's dtypes. With `floats` (--dtype), floating-point ones are left to that. */
export function inTargetDtypes(outputs: Entries, target: Entries, floats: DType | undefined, issues: Issues): Entries {
  // Tied weights stay one object.
  const done = new Map<TensorSource, TensorSource>();
  return new Map(
    [...outputs].map(([name, value]) => {
      const { tensor } = value;
      const dtype = target.get(name)?.tensor.dtype ?? tensor.dtype;
      const areFloats = isFloat(dtype) && isFloat(tensor.dtype);
      if (dtype === tensor.dtype || (floats && areFloats)) return [name, value];
      const how = areFloats && !holdsAllOf(dtype, tensor.dtype) ? 'rounded to' : 'converted to';
      if (!name.endsWith(COUNTER)) issues.add('note', `${tensor.dtype} is ${how} the target's ${dtype}`, name);
      const overflow = (): void => issues.add('overflow', `has values too large for ${dtype}`, name);
      if (done.get(tensor)?.dtype !== dtype)
        done.set(tensor, areFloats ? cast(tensor, dtype, overflow) : castExactly(tensor, dtype, name));
      return [name, value.withTensor(done.get(tensor)!)];
    }),
  );
}
