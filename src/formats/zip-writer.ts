// Writes a zip archive of uncompressed members whose data is aligned, so that PyTorch can map it into memory.
// The zip libraries on npm cannot align, which is why this is written here.
import type { Output } from '../output';
import type { TensorSource } from '../tensor/source';
import { byteLength } from '../tensor/views';
import { updateCrc } from './crc';

const ALIGNMENT = 64;
/** A field with this value defers to a zip64 record. */
const FULL = 0xffffffff;
const VERSION = 45;
const UTF8_NAMES = 0x800;
/** 1 January 1980, so that equal input gives equal files. */
const DATE = 0x21;

export interface NewMember {
  name: string;
  parts: (Uint8Array | TensorSource)[];
}

/** Little-endian fields, each a width in bytes and a value. */
function fields(...pairs: [2 | 4 | 8, number][]): Buffer {
  const bytes = Buffer.alloc(pairs.reduce((length, [width]) => length + width, 0));
  pairs.reduce(
    (at, [width, value]) =>
      width === 8 ? bytes.writeBigUInt64LE(BigInt(value), at) : bytes.writeUIntLE(value, at, width),
    0,
  );
  return bytes;
}

function zip64Extra(values: number[]): Buffer {
  const large = values.filter((value) => value >= FULL).map((value): [8, number] => [8, value]);
  return large.length > 0 ? fields([2, 1], [2, 8 * large.length], ...large) : Buffer.alloc(0);
}

/** What the local header and the directory entry have in common. */
function description(crc: number, size: number, name: Buffer, extra: Buffer): Buffer {
  const capped = Math.min(size, FULL);
  return fields(
    [2, VERSION],
    [2, UTF8_NAMES],
    [2, 0],
    [2, 0],
    [2, DATE],
    [4, crc],
    [4, capped],
    [4, capped],
    [2, name.length],
    [2, extra.length],
  );
}

export async function writeZip(output: Output, members: Iterable<NewMember>): Promise<void> {
  const directory: Buffer[] = [];
  for (const member of members) {
    const [name, start] = [Buffer.from(member.name), output.position];
    const size = member.parts.reduce((total, part) => total + ('dtype' in part ? byteLength(part) : part.length), 0);
    const sizes = zip64Extra([size, size]);
    const padding = (ALIGNMENT - ((start + 34 + name.length + sizes.length) % ALIGNMENT)) % ALIGNMENT;
    const extra = Buffer.concat([sizes, Buffer.from('FB'), fields([2, padding]), Buffer.alloc(padding, 'Z')]);
    const header = (crc: number): Buffer =>
      Buffer.concat([fields([4, 0x04034b50]), description(crc, size, name, extra), name, extra]);
    let crc = 0;
    await output.write(header(0));
    output.observer = (bytes) => (crc = updateCrc(bytes, crc));
    await output.write(...member.parts);
    output.observer = undefined;
    await output.writeAt(header(crc), start);

    const large = zip64Extra([size, size, start]);
    const place = fields([2, 0], [2, 0], [2, 0], [4, 0], [4, Math.min(start, FULL)]);
    directory.push(
      Buffer.concat([fields([4, 0x02014b50], [2, VERSION]), description(crc, size, name, large), place, name, large]),
    );
  }
  const [start, count] = [output.position, directory.length];
  await output.write(Buffer.concat(directory));
  const [end, length] = [output.position, output.position - start];
  if (count >= 0xffff || end >= FULL) {
    await output.write(
      fields(
        [4, 0x06064b50],
        [8, 44],
        [2, VERSION],
        [2, VERSION],
        [4, 0],
        [4, 0],
        [8, count],
        [8, count],
        [8, length],
        [8, start],
      ),
      fields([4, 0x07064b50], [4, 0], [8, end], [4, 1]),
    );
  }
  const few = Math.min(count, 0xffff);
  await output.write(
    fields([4, 0x06054b50], [2, 0], [2, 0], [2, few], [2, few], [4, length], [4, Math.min(start, FULL)], [2, 0]),
  );
}
