// Streams a text file line by line, in constant memory, whether it is plain or gzipped.
import fs from 'node:fs';
import zlib from 'node:zlib';
import { asInputError, systemCode } from '../errors';
import { readBytes } from './checkpoint';
import { encodingOf } from './text';

/** The rest of a longer line is passed over. */
const MAX_LINE = 1 << 16;

async function* bytesOf(file: string): AsyncGenerator<Buffer> {
  const raw = fs.createReadStream(file, { highWaterMark: 1 << 17 });
  if (readBytes(file, 0, 2).toString('hex') !== '1f8b') return void (yield* raw as AsyncIterable<Buffer>);
  const inflated = zlib.createGunzip({ chunkSize: 1 << 17 });
  try {
    yield* raw.on('error', (error) => inflated.destroy(error)).pipe(inflated) as AsyncIterable<Buffer>;
  } finally {
    raw.destroy();
  }
}

/** The first bytes, inflated if need be. */
export async function headOf(file: string): Promise<Buffer> {
  try {
    for await (const chunk of bytesOf(file)) return chunk;
    return Buffer.alloc(0);
  } catch (error) {
    throw asInputError(file, error);
  }
}

/** The text, piece by piece. */
async function* textOf(file: string): AsyncGenerator<string, void> {
  let decoder: TextDecoder | undefined;
  for await (const chunk of bytesOf(file))
    yield (decoder ??= new TextDecoder(encodingOf(chunk))).decode(chunk, { stream: true });
}

/**
 * Calls `see` with each line that is not empty. A carriage return, as progress bars print it, ends a line too.
 * Returns false if a gzip file ends early, as that of a job that still runs does.
 */
export async function eachLine(file: string, see: (line: string) => void): Promise<boolean> {
  let [rest, whole] = ['', true];
  try {
    for await (const text of textOf(file)) {
      const lines = (rest + text).split(/[\r\n]+/);
      rest = lines.pop()!.slice(0, MAX_LINE);
      for (const line of lines) if (line) see(line.length > MAX_LINE ? line.slice(0, MAX_LINE) : line);
    }
  } catch (error) {
    if (systemCode(error) !== 'Z_BUF_ERROR') throw asInputError(file, error);
    whole = false;
  }
  if (rest && whole) see(rest);
  return whole;
}
