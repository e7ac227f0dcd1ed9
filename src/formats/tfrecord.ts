// TFRecord, the framing of TensorFlow's data files and TensorBoard's event files.
import fs from 'node:fs';
import crc32c from 'crc-32/crc32c';
import { blaming, InputError } from '../errors';
import { sizeOf } from './checkpoint';

const MAX_RECORD_BYTES = 1 << 28;
const HEADER_BYTES = 12;

function checks(bytes: Uint8Array, stored: number): boolean {
  const crc = crc32c.buf(bytes);
  return (((crc >>> 15) | (crc << 17)) + 0xa282ead8) >>> 0 === stored;
}

export const isTfRecord = (head: Buffer): boolean =>
  head.length >= HEADER_BYTES && checks(head.subarray(0, 8), head.readUInt32LE(8));

/** The file ends inside a record. */
export class TruncatedRecord extends InputError {}

export function* recordsIn(file: string): Generator<Buffer, void> {
  const [size, descriptor] = [sizeOf(file), blaming(file, () => fs.openSync(file, 'r'))];
  try {
    for (let [at, index] = [0, 0]; at < size; index++) {
      const place = `record ${index}, at byte ${at},`;
      const take = (length: number): Buffer => {
        if (at + length > size) throw new TruncatedRecord(file, `${place} is cut short`);
        if (length > MAX_RECORD_BYTES) throw new InputError(file, `${place} is over ${MAX_RECORD_BYTES} bytes long`);
        const bytes = Buffer.allocUnsafe(length);
        at += fs.readSync(descriptor, bytes, 0, length, at);
        return bytes;
      };
      const header = take(HEADER_BYTES);
      const body = isTfRecord(header) ? take(Number(header.readBigUInt64LE()) + 4) : undefined;
      if (!body || !checks(body.subarray(0, -4), body.readUInt32LE(body.length - 4)))
        throw new InputError(file, `${place} fails its checksum`);
      yield body.subarray(0, -4);
    }
  } finally {
    fs.closeSync(descriptor);
  }
}
