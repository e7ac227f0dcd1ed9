// CRC-32, as zip and MindSpore use it. Node has its own, much faster one from 20.15 on.
import zlib from 'node:zlib';
import crc32 from 'crc-32';

export function updateCrc(bytes: Uint8Array, crc: number): number {
  if (bytes.length === 0) return crc;
  return typeof zlib.crc32 === 'function' ? zlib.crc32(bytes, crc) : crc32.buf(bytes, crc | 0) >>> 0;
}
