// Streams a table of unknown columns, however it was saved: any common delimiter, comments, a title, blank rows.
import { parse } from 'csv-parse/sync';
import { gunzipSync } from 'node:zlib';
import { blaming, InputError } from '../errors';
import { readBytes, sizeOf } from './checkpoint';
import { encodingOf } from './text';

const CHUNK_BYTES = 1 << 18;
const MAX_INFLATED_BYTES = 1 << 30;
const DELIMITERS = [';', '\t', '|', ',', ' '];
const MAX_ROW_BYTES = 16 << 20;

export const isGzip = (file: string): boolean => readBytes(file, 0, 2).toString('hex') === '1f8b';

export const inflated = (file: string): Buffer =>
  blaming(file, () => gunzipSync(readBytes(file, 0, sizeOf(file)), { maxOutputLength: MAX_INFLATED_BYTES }));

/** The text in pieces that end where a row does. */
function* piecesOf(file: string): Generator<string, void> {
  const whole = isGzip(file) ? inflated(file) : undefined;
  let [decoder, rest]: [TextDecoder | undefined, string] = [undefined, ''];
  for (let at = 0; ; at += CHUNK_BYTES) {
    const bytes = whole?.subarray(at, at + CHUNK_BYTES) ?? readBytes(file, at, CHUNK_BYTES);
    const last = bytes.length < CHUNK_BYTES;
    decoder ??= new TextDecoder(encodingOf(bytes), { fatal: true });
    try {
      rest += decoder.decode(bytes, { stream: !last });
    } catch {
      throw new InputError(file, 'is not text in UTF-8, UTF-16 or GBK throughout; save it as UTF-8');
    }
    if (last) return void (yield rest);
    // Quoted cells may hold line ends. A quote in the middle of a cell opens nothing.
    const bare = rest.replace(/(?<=^|[\r\n,;\t| ])"[^"]*(?:""[^"]*)*(?:"|$)/g, (cell) => 'q'.repeat(cell.length));
    const end = bare.lastIndexOf('\n') + 1 || bare.lastIndexOf('\r', bare.length - 3) + 1;
    if (end > 0) yield rest.slice(0, end);
    rest = rest.slice(end);
    if (rest.length > MAX_ROW_BYTES)
      throw new InputError(file, `has a row of over ${MAX_ROW_BYTES} characters, or a quote that is not closed`);
  }
}

/** The one that cuts the last of the first lines into the same number of cells. A space is the last resort. */
function delimiterOf(head: string, spaces: boolean): string {
  const text = head.replace(/"[^"]*"/g, 'q');
  const lines = text.split(/[\r\n]+/).filter((line) => /^\s*[^\s#%]/.test(line));
  const sample = lines.slice(0, 60).slice(-Math.max(Math.ceil(Math.min(lines.length, 60) / 2), 1));
  const counts = (delimiter: string): number[] =>
    sample.map((line) => (delimiter === ' ' ? line.trim().split(/ +/) : line.split(delimiter)).length);
  const even = DELIMITERS.slice(0, spaces ? undefined : -1).find((one) =>
    counts(one).every((count, _, all) => count > 1 && count === all[0]),
  );
  return even ?? DELIMITERS.slice(0, -1).find((one) => counts(one).some((count) => count > 1)) ?? ',';
}

export interface Line {
  /** Counted from 1 in the file. */
  number: number;
  cells: string[];
}

const NUMBER = /^[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf(inity)?)$/i;

/** undefined for text. */
export const numberIn = (cell: string): number | undefined =>
  NUMBER.test(cell) ? Number(cell.replace(/inf(inity)?/i, 'Infinity')) : undefined;

/** The header, if there is one, and then the rows. A decimal comma becomes a point. */
export function* linesOf(file: string): Generator<Line, void> {
  let [number, delimiter, titles]: [number, string | undefined, Line[] | undefined] = [0, undefined, []];
  for (const piece of piecesOf(file)) {
    delimiter ??= delimiterOf(piece, !/^\s*[^\s#%]+[ \t]*[\r\n]/.test(piece));
    const options = {
      delimiter,
      record_delimiter: ['\r\r\n', '\r\n', '\n', '\r'],
      relax_column_count: true,
      relax_quotes: true,
    };
    for (const raw of blaming(file, () => parse(piece, options))) {
      number++;
      let cells = raw.map((cell) => cell.trim());
      if (delimiter === ' ') cells = cells.filter(Boolean);
      if (delimiter !== ',')
        cells = cells.map((cell) => (/^[-+]?\d+,\d+(e[-+]?\d+)?$/i.test(cell) ? cell.replace(',', '.') : cell));
      const isComment = titles && /^[#%]/.test(cells[0]!) && (delimiter === ' ' || /^. /.test(cells[0]!));
      if (!cells.some(Boolean) || isComment) continue;
      // A line of one cell is a title if wider ones follow.
      if (titles && titles.length < 5 && cells.filter(Boolean).length === 1) titles.push({ number, cells });
      else {
        if (cells.length === 1) yield* titles ?? [];
        titles = undefined;
        yield { number, cells };
      }
    }
  }
  yield* titles ?? [];
}
