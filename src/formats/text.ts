// The one place where text files are decoded, so that all of them may be saved as people really save them.
import fs from 'node:fs';
import { blaming, InputError } from '../errors';

function decodeAs(encoding: string, bytes: Uint8Array): string | undefined {
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    return undefined;
  }
}

/** The encodings to try. UTF-16 shows by its byte-order mark or by the zero bytes of its first ASCII character. */
function candidates(bytes: Uint8Array): string[] {
  const [first, second] = bytes;
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return ['utf-16le'];
  if ((first === 0xfe && second === 0xff) || first === 0) return ['utf-16be'];
  return ['utf-8', 'gbk'];
}

/** The encoding of a file that begins with `head`. Bytes that fit none are taken for damaged UTF-8. */
export function encodingOf(head: Uint8Array): string {
  const encodings = candidates(head);
  const lines = head.subarray(0, head.lastIndexOf(10) + 1 || undefined);
  return encodings.find((encoding) => decodeAs(encoding, lines) !== undefined) ?? encodings[0]!;
}

export function checkSize(file: string, maxBytes: number): void {
  const status = blaming(file, () => fs.statSync(file));
  if (status.size > maxBytes) throw new InputError(file, `is ${status.size} bytes long (limit ${maxBytes})`);
  if (!status.isFile()) throw new InputError(file, 'is not a regular file');
}

export function readWhole(file: string, maxBytes: number): Buffer {
  checkSize(file, maxBytes);
  return blaming(file, () => fs.readFileSync(file));
}

export const readText = (file: string, maxBytes: number): string => decodeText(readWhole(file, maxBytes), file);

/** UTF-8, UTF-16 or GBK text, without its byte-order mark and with every line ending as "\n". */
export function decodeText(bytes: Uint8Array, file: string): string {
  for (const encoding of candidates(bytes)) {
    const text = decodeAs(encoding, bytes);
    if (text !== undefined && !text.includes('\0')) return text.replace(/\r+\n?/g, '\n');
  }
  throw new InputError(file, 'is not text in UTF-8, UTF-16 or GBK; save it as UTF-8');
}
