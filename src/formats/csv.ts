// CSV tables with named columns: read as spreadsheets save them, written so that no cell is taken for a formula.
import { parse } from 'csv-parse/sync';
import { stringify } from 'csv-stringify/sync';
import { blaming, InputError } from '../errors';

/** The header may follow this many title or blank lines. */
const MAX_PREAMBLE_LINES = 20;
const DELIMITERS = [',', ';', '\t', '|'];
/** A text cell that begins like a formula, or with the escape itself, is written after an apostrophe. */
const NEEDS_ESCAPE = /^[=+\-@\t\r']/;

const WORDS: Record<string, number> = { nan: NaN, inf: Infinity, infinity: Infinity, true: 1, false: 0 };

function unescaped(cell: string): string {
  return cell.startsWith("'") && NEEDS_ESCAPE.test(cell.slice(1)) ? cell.slice(1) : cell;
}

export class CsvRecord {
  constructor(
    private readonly table: {
      file: string;
      columns: ReadonlyMap<string, number>;
      width: number;
      decimalComma: boolean;
    },
    private readonly cells: readonly string[],
    /** Counted from 1, after the header. */
    private readonly row: number,
  ) {}

  /** Whether the row has fewer cells than the header. */
  isShort(): boolean {
    return this.cells.length < this.table.width;
  }

  raw(column: string): string {
    return this.cells[this.table.columns.get(column) ?? -1] ?? '';
  }

  text(column: string): string {
    return unescaped(this.raw(column));
  }

  /** undefined for an empty cell. */
  number(column: string): number | undefined {
    const cell = this.raw(column).trim();
    if (cell === '') return undefined;
    const value = Number(this.table.decimalComma ? cell.replace(',', '.') : cell);
    if (!Number.isNaN(value)) return value;
    const word = cell.toLowerCase().replace(/^[+-]/, '');
    if (!Object.hasOwn(WORDS, word)) this.fail(column, 'is not a number');
    return (cell.startsWith('-') ? -1 : 1) * WORDS[word]!;
  }

  /** A whole number from 0 up; undefined for an empty cell. */
  count(column: string): number | undefined {
    const value = this.number(column);
    if (value !== undefined && !(Number.isSafeInteger(value) && value >= 0)) this.fail(column, 'is not a whole number');
    return value;
  }

  fail(column: string, problem: string): never {
    throw new InputError(this.table.file, `row ${this.row}: ${column} "${this.raw(column).slice(0, 40)}" ${problem}`);
  }
}

export interface CsvTable {
  /** The header's names as they are written. */
  columns: string[];
  records: CsvRecord[];
}

/** Parses a table whose header has all the `required` columns, in any order and case. Blank rows are skipped. */
export function parseCsv(text: string, file: string, required: readonly string[]): CsvTable {
  const lines = text.split('\n', MAX_PREAMBLE_LINES + 1);
  for (const [index, line] of lines.entries()) {
    const delimiter = DELIMITERS.find((candidate) => {
      const names = line.split(candidate).map((name) => name.replaceAll('"', '').trim().toLowerCase());
      return required.every((name) => names.includes(name));
    });
    if (!delimiter) continue;
    const body = text.slice(lines.slice(0, index).reduce((length, skipped) => length + skipped.length + 1, 0));
    const options = { delimiter, record_delimiter: '\n', trim: true, relax_column_count: true, skip_empty_lines: true };
    const [header = [], ...rows] = blaming(file, () => parse(body, options));
    const columns = new Map(header.map((name, column) => [unescaped(name), column]));
    for (const name of required)
      columns.set(
        name,
        header.findIndex((cell) => cell.trim().toLowerCase() === name),
      );
    const width = header.findLastIndex(Boolean) + 1;
    const table = { file, columns, width, decimalComma: delimiter !== ',' };
    const records = rows.flatMap((cells, row) => {
      if (!cells.some(Boolean)) return [];
      if (cells.slice(width).some(Boolean)) throw new InputError(file, `row ${row + 1} has more cells than the header`);
      return new CsvRecord(table, cells, row + 1);
    });
    return { columns: header.filter(Boolean).map(unescaped), records };
  }
  throw new InputError(file, `has no header with the columns ${required.join(', ')}`);
}

export type CsvCell = string | number | boolean | null | undefined;

function formatCell(cell: CsvCell): string {
  if (typeof cell === 'string') return NEEDS_ESCAPE.test(cell) ? `'${cell}` : cell;
  if (cell === null || cell === undefined) return '';
  const value = Number(cell);
  return Number.isFinite(value) ? String(value) : Number.isNaN(value) ? 'nan' : value > 0 ? 'inf' : '-inf';
}

export function formatCsv(rows: readonly (readonly CsvCell[])[]): string {
  return stringify(
    rows.map((row) => row.map(formatCell)),
    { quoted_match: /^\s|\s$|\r/ },
  );
}
