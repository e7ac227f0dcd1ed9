// The fields of a protobuf message that fits in memory, without its schema.

export interface Field {
  number: number;
  /** A varint is a bigint. Everything else is its bytes. */
  value: bigint | Buffer;
}

/** The value, and where it ends. */
export function varintAt(bytes: Buffer, start: number): [bigint, number] {
  let value = 0n;
  for (let at = start; at < Math.min(bytes.length, start + 10); at++) {
    value |= BigInt(bytes[at]! & 0x7f) << BigInt(7 * (at - start));
    if (bytes[at]! < 0x80) return [BigInt.asIntN(64, value), at + 1];
  }
  throw new Error('has a damaged protobuf message');
}

export function fieldsOf(bytes: Buffer): Field[] {
  const fields: Field[] = [];
  for (let at = 0; at < bytes.length;) {
    const [key, next] = varintAt(bytes, at);
    const [number, wire] = [Number(key >> 3n), Number(key & 7n)];
    const [count, start] =
      wire === 0 || wire === 2 ? varintAt(bytes, next) : [wire === 1 ? 8n : wire === 5 ? 4n : -1n, next];
    at = wire === 0 ? start : start + Number(count);
    if (wire !== 0 && (count < 0n || at > bytes.length)) throw new Error('has a damaged protobuf message');
    fields.push({ number, value: wire === 0 ? count : bytes.subarray(start, at) });
  }
  return fields;
}

/** Each occurrence of a field that is not a varint. */
export function bytesIn(fields: Field[], number: number): Buffer[] {
  return fields.flatMap((field) => (field.number === number && typeof field.value !== 'bigint' ? [field.value] : []));
}

export function numberIn(fields: Field[], number: number): number {
  const value = fields.find((field) => field.number === number)?.value;
  return typeof value === 'bigint' ? Number(value) : 0;
}
