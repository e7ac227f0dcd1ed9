// Streams a table of unknown columns, however it was saved: any common delimiter, comments, a title, blank rows.
import { parse } from 'csv-parse';
import { Readable } from 'node:stream';
import { asInputError } from '../errors';
import { headOf, textOf } from './lines';
import { encodingOf } from './text';

const DELIMITERS = [';', '\t', '|', ',', ' '];
const MAX_ROW_BYTES = 16 << 20;

/** The one that cuts the last of the first lines into the same number of cells. A space is the last resort. */
function delimiterOf(head: Buffer): string {
  const text = new TextDecoder(encodingOf(head)).decode(head).replace(/"[^"]*"/g, 'q');
  const lines = text
    .split(/[\r\n]+/)
    .slice(0, head.length < 1 << 16 ? undefined : -1)
    .filter((line) => /^\s*[^\s#%]/.test(line));
  const sample = lines.slice(0, 60).slice(-Math.max(Math.ceil(Math.min(lines.length, 60) / 2), 1));
  const counts = (delimiter: string): number[] =>
    sample.map((line) => (delimiter === ' ' ? line.trim().split(/ +/) : line.split(delimiter)).length);
  const even = DELIMITERS.find((one) => counts(one).every((count, _, all) => count > 1 && count === all[0]));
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
export async function* linesOf(file: string): AsyncGenerator<Line, void> {
  const delimiter = delimiterOf(await headOf(file));
  const parser = parse({
    delimiter,
    record_delimiter: ['\r\r\n', '\r\n', '\n', '\r'],
    relax_column_count: true,
    relax_quotes: true,
    max_record_size: MAX_ROW_BYTES,
  });
  const text = Readable.from(textOf(file)).on('error', (error) => parser.destroy(error));
  let [number, titles]: [number, Line[] | undefined] = [0, []];
  try {
    for await (const raw of text.pipe(parser) as AsyncIterable<string[]>) {
      number++;
      let cells = raw.map((cell) => cell.trim());
      if (delimiter === ' ') cells = cells.filter(Boolean);
      if (delimiter !== ',')
        cells = cells.map((cell) => (/^[-+]?\d+,\d+(e[-+]?\d+)?$/i.test(cell) ? cell.replace(',', '.') : cell));
      if (
        !cells.some(Boolean) ||
        (titles && /^(#(?!\w*$)|%)/.test(cells[0]! + (cells.length === 1 || delimiter === ' ' ? ' ' : '')))
      )
        continue;
      // A line of one cell is a title if wider ones follow.
      if (titles && titles.length < 5 && cells.filter(Boolean).length === 1) titles.push({ number, cells });
      else {
        if (cells.length === 1) yield* titles ?? [];
        titles = undefined;
        yield { number, cells };
      }
    }
    yield* titles ?? [];
  } catch (error) {
    throw asInputError(file, error);
  } finally {
    text.destroy();
  }
}
