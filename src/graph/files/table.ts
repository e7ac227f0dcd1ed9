// A text table of a graph's nodes or edges, held by column.
import { InputError } from '../../errors';
import { linesOf, numberIn } from '../../formats/delimited';
import { Matrix } from '../matrix';

/** Titles of columns that are written for people. */
export const REMARKS = /^(remarks?|notes?|comments?|descriptions?|memo|备注|说明)$/i;

/** A number only if that prints as the cell was written, so that a name such as "007" is never changed. */
export type Cell = number | string;

export interface Table {
  file: string;
  header?: string[];
  columns: Cell[][];
  /** Each row's line in the file. */
  lines: number[];
}

/** undefined for text. */
export const valueIn = (cell: Cell): number | undefined => (typeof cell === 'number' ? cell : numberIn(cell));

const cellOf = (text: string): Cell => (String(Number(text)) === text ? Number(text) : text);

export function readTable(file: string, isHeader: (cells: string[], next?: string[]) => boolean = () => false): Table {
  const table: Table = { file, columns: [], lines: [] };
  const firstRows: string[][] = [];
  // Someone who types a file leaves out the last comma where there is no remark.
  let needed = 0;
  for (const { number, cells } of linesOf(file)) {
    if (table.lines.length === 0) {
      table.columns = Array.from({ length: cells.findLastIndex(Boolean) + 1 }, () => []);
      needed = cells.findLastIndex((cell) => cell && !REMARKS.test(cell)) + 1;
    }
    const width = table.columns.length;
    if (cells.length < needed || cells.slice(width).some(Boolean))
      throw new InputError(file, `line ${number} has ${cells.length} cells, but the first has ${width}`);
    if (firstRows.length < 2) firstRows.push(cells.slice(0, width));
    table.columns.forEach((column, at) => column.push(cellOf(cells[at] ?? '')));
    table.lines.push(number);
  }
  if (!firstRows[0] || !isHeader(firstRows[0], firstRows[1])) return table;
  for (const list of [table.lines, ...table.columns]) list.shift();
  return { ...table, header: firstRows[0] };
}

export function numbersIn({ file, columns, lines }: Table, wanted = [...columns.keys()]): Matrix {
  const data = new Float64Array(lines.length * wanted.length).map((_, at) => {
    const row = Math.floor(at / wanted.length);
    const cell = columns[wanted[at % wanted.length]!]![row]!;
    const value = valueIn(cell);
    if (value !== undefined) return value;
    throw new InputError(file, `line ${lines[row]} holds "${String(cell).slice(0, 40)}" where a number belongs`);
  });
  return new Matrix(data, lines.length, wanted.length);
}
