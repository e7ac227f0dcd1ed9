// A MindRecord row is two parts: its numbers and strings as MessagePack ("raw"), and its arrays and bytes ("blob").
import { Decoder, Encoder } from '@msgpack/msgpack';
import { InputError } from '../../errors';
import { DTYPES, elementCount, shapeText } from '../../tensor/dtype';
import { bytesOf } from '../../tensor/source';
import {
  blank,
  fromBytes,
  isArray,
  isBytes,
  narrowed,
  numbersOf,
  toArray,
  type NDArray,
  type Row,
  type ValueLike,
} from '../values';
import type { Header, RecordField } from './header';

type Numeric = Exclude<RecordField['type'], 'string' | 'bytes'>;

/** Version 3.0 gives each integer 1, 2, 4 or 8 bytes, and two bits in front that say which. */
function packed(array: NDArray): Buffer {
  const values = numbersOf(array);
  const bytes = Buffer.alloc(4 + Math.ceil(values.length / 4) + array.data.byteLength);
  let end = 4 + Math.ceil(values.length / 4);
  bytes.writeUInt32BE(values.length);
  for (let at = 0; at < values.length; at++) {
    const value = values[at]!;
    const size = value < 0 ? -value - 1 : value;
    const code = size < 2 ** 7 ? 0 : size < 2 ** 15 ? 1 : size < 2 ** 31 ? 2 : 3;
    bytes[4 + (at >> 2)]! |= code << (6 - 2 * (at & 3));
    if (code === 3) end = bytes.writeBigInt64LE(array.data[at] as bigint, end);
    else for (let shift = 0; shift < 8 << code; shift += 8) bytes[end++] = value >> shift;
  }
  return bytes.subarray(0, end);
}

function unpacked(bytes: Buffer, dtype: 'int32' | 'int64'): NDArray {
  const count = bytes.readUInt32BE();
  if (count > bytes.length) throw new RangeError();
  const [array, view] = [blank(dtype, [count]), new DataView(bytes.buffer, bytes.byteOffset, bytes.length)];
  const words = new Int32Array(array.data.buffer);
  for (let at = 0, from = 4 + Math.ceil(count / 4); at < count; at++) {
    const code = (bytes[4 + (at >> 2)]! >> (6 - 2 * (at & 3))) & 3;
    const low = code === 0 ? view.getInt8(from) : code === 1 ? view.getInt16(from, true) : view.getInt32(from, true);
    if (dtype === 'int32') words[at] = low;
    else {
      words[2 * at] = low;
      words[2 * at + 1] = code === 3 ? view.getInt32(from + 4, true) : low >> 31;
    }
    from += 1 << code;
  }
  return array;
}

/** `shape` with its −1 worked out, if so many values fill it. */
function fitted(shape: readonly number[], count: number): number[] | undefined {
  const known = elementCount(shape.filter((size) => size >= 0));
  const full = shape.map((size) => (size < 0 ? count / (known || 1) : size));
  return full.every(Number.isInteger) && elementCount(full) === count ? full : undefined;
}

export class Codec {
  private readonly fields: Record<string, RecordField>;
  private readonly blobs: string[];
  private readonly scalars: string[];
  private readonly packs: boolean;
  private readonly decoder = new Decoder({ useBigInt64: true });
  private readonly plain = new Encoder({ useBigInt64: true });
  private readonly floats = new Encoder({ forceIntegerToFloat: true });

  constructor({ schema: [{ schema, blob_fields }], version }: Header) {
    [this.fields, this.blobs, this.packs] = [schema, blob_fields, version === '3.0'];
    this.scalars = Object.keys(schema)
      .filter((name) => !blob_fields.includes(name))
      .sort();
  }

  /** `saved` is what packing spared. A row that breaks the schema throws, with the field as the subject. */
  encode(row: Record<string, ValueLike>): { raw: Buffer; blob: Buffer; scalars: Row; saved: number } {
    const odd = Object.keys(this.fields).find((name) => row[name] === undefined || row[name] === null);
    const extra = Object.keys(row).find((name) => !Object.hasOwn(this.fields, name));
    if (odd ?? extra) throw new InputError((odd ?? extra)!, odd ? 'is missing' : 'is not in the schema');
    const scalars: Row = {};
    const entries = this.scalars.flatMap((name) => {
      const [{ type }, given] = [this.fields[name]!, row[name]!];
      if (
        type === 'string'
          ? typeof given !== 'string'
          : typeof given === 'string' || (typeof given === 'object' && !(isArray(given) && given.data.length === 1))
      )
        throw new InputError(name, `is not one ${type}`);
      const isFloat = type.startsWith('float');
      const value =
        type === 'string' ? (given as string) : toArray(given, isFloat ? 'float64' : (type as Numeric), name).data[0]!;
      scalars[name] = typeof value === 'bigint' && value < 2 ** 31 && value >= -(2 ** 31) ? Number(value) : value;
      return [this.plain.encode(name), (isFloat ? this.floats : this.plain).encode(scalars[name])];
    });
    let saved = 0;
    const parts = this.blobs.flatMap((name) => {
      const [{ type, shape }, given] = [this.fields[name]!, row[name]!];
      if (type === 'bytes' && !isBytes(given)) throw new InputError(name, 'is not bytes');
      const array = toArray(given, type === 'bytes' ? 'uint8' : (type as Numeric), name);
      const full = fitted(shape ?? [-1], array.data.length);
      if (!full || (array.shape.length > 1 && String(full) !== String(array.shape)))
        throw new InputError(name, `has the shape ${shapeText(array.shape)}, not ${shapeText(shape!)}`);
      const bytes = this.packs && type.startsWith('int') ? packed(array) : bytesOf(array.data);
      saved += array.data.byteLength - bytes.length;
      const length = Buffer.alloc(8);
      length.writeUInt32BE(bytes.length, 4);
      return this.blobs.length > 1 ? [length, bytes] : [bytes];
    });
    const count = this.scalars.length;
    return {
      raw: Buffer.concat([Buffer.from(count < 16 ? [0x80 + count] : [0xde, count >> 8, count]), ...entries]),
      blob: Buffer.concat(parts),
      scalars,
      saved,
    };
  }

  /** Throws if either part is damaged. */
  decode(raw: Buffer, blob: Buffer): Row {
    const stored = (this.scalars.length > 0 ? this.decoder.decode(raw) : {}) as Record<string, unknown>;
    const values = this.scalars.map((name): [string, Row[string]] => {
      const [{ type }, value] = [this.fields[name]!, stored[name]];
      if (!['string', 'number', 'bigint'].includes(typeof value)) throw new RangeError();
      return [
        name,
        type === 'string'
          ? String(value)
          : type === 'float32'
            ? Math.fround(Number(value))
            : type === 'float64' || typeof value !== 'bigint'
              ? Number(value)
              : narrowed(value),
      ];
    });
    let at = 0;
    for (const name of this.blobs) {
      const { type, shape = [-1] } = this.fields[name]!;
      const length = this.blobs.length > 1 ? Number(blob.readBigUInt64BE((at += 8) - 8)) : blob.length;
      const bytes = blob.subarray(at, (at += length));
      const dtype = type === 'bytes' ? 'uint8' : (type as Numeric);
      if (at > blob.length) throw new RangeError();
      const array =
        this.packs && (dtype === 'int32' || dtype === 'int64')
          ? unpacked(bytes, dtype)
          : fromBytes(bytes, dtype, [bytes.length / DTYPES[dtype].bytes]);
      const full = fitted(shape, array.data.length);
      if (!full) throw new RangeError();
      values.push([name, type === 'bytes' ? (array.data as Uint8Array) : { ...array, shape: full }]);
    }
    return Object.fromEntries(values);
  }
}
