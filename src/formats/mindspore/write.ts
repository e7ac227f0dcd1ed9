// Writes a MindSpore .ckpt in the encoding of MindSpore 2.3 and later.
import type { Output } from '../../output';
import { DTYPES } from '../../tensor/dtype';
import { bytesOf, type TensorSource } from '../../tensor/source';
import { byteLength } from '../../tensor/views';
import { updateCrc } from '../crc';
import { CRC_MARK, CRC_TRAILER_BYTES, STRING_TYPE, TYPE_NAMES } from './schema';

/** protobuf cannot parse a message of 2 GiB, so MindSpore cuts tensors into records of this size. */
const SLICE_BYTES = 512 << 20;

function varint(value: number): number[] {
  return value < 128 ? [value] : [128 + (value % 128), ...varint(Math.floor(value / 128))];
}

/** A length-delimited field whose content is `start` and then `more` bytes that are written later. */
function field(number: number, start: Uint8Array, more = 0): Buffer {
  return Buffer.concat([Buffer.from([8 * number + 2, ...varint(start.length + more)]), start]);
}

/** All of a record up to its content of `length` bytes. */
function recordStart(name: string, type: string, dims: readonly number[], length: number): Buffer {
  const sizes = Buffer.from(dims.flatMap((size) => [8, ...varint(size)]));
  const tensor = Buffer.concat([sizes, field(2, Buffer.from(type)), field(3, Buffer.alloc(0), length)]);
  return field(1, Buffer.concat([field(1, Buffer.from(name)), field(2, tensor, length)]), length);
}

export function mindSporeObjection({ dtype, shape }: TensorSource): string | undefined {
  if (!TYPE_NAMES[dtype]) return `a .ckpt cannot hold ${dtype}; add --dtype bfloat16`;
  return shape.includes(0) ? 'a .ckpt cannot hold an empty tensor; drop it with --map' : undefined;
}

export async function writeMindSpore(
  output: Output,
  tensors: ReadonlyMap<string, TensorSource>,
  {
    strings,
    crc: withCrc,
    sliceBytes = SLICE_BYTES,
  }: { strings: ReadonlyMap<string, string>; crc?: boolean; sliceBytes?: number },
): Promise<void> {
  let crc = 0;
  if (withCrc) output.observer = (bytes) => (crc = updateCrc(bytes, crc));
  for (const [name, tensor] of tensors) {
    const { dtype, shape } = tensor;
    const reader = await tensor.open();
    const lent = { read: (into: Uint8Array) => reader.read(into), close: () => Promise.resolve() };
    try {
      for (let left = byteLength(tensor); left > 0; left -= sliceBytes) {
        const length = Math.min(left, sliceBytes);
        const slice = { dtype, shape: [length / DTYPES[dtype].bytes], open: () => Promise.resolve(lent) };
        await output.write(recordStart(name, TYPE_NAMES[dtype]!, shape, length), slice);
      }
    } finally {
      await reader.close();
    }
  }
  for (const [name, text] of strings) {
    const content = bytesOf(Uint32Array.from([...(text || '\0')], (character) => character.codePointAt(0)!));
    await output.write(recordStart(name, STRING_TYPE, [0], content.length), content);
  }
  if (!withCrc) return;
  const trailer = Buffer.alloc(CRC_TRAILER_BYTES);
  trailer.write(CRC_MARK);
  trailer.writeUInt32BE(crc, CRC_TRAILER_BYTES - 4);
  await output.write(trailer);
}
