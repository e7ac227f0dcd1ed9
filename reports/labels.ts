// The result of an mG program, for a terminal, as CSV and as JSON.
import { formatCsv } from '../src/formats/csv';
import type { Matrix } from '../src/graph/matrix';
import { printable } from '../src/printable';

const MAX_ROWS = 200;

/** The shortest decimal that is still the same float32. */
function shortest(value: number): number {
  for (let digits = 1; digits < 9 && !Number.isSafeInteger(value); digits++) {
    const rounded = Number(value.toPrecision(digits));
    if (Math.fround(rounded) === value) return rounded;
  }
  return Number.isSafeInteger(value) ? value : Number(value.toPrecision(9));
}

/** NaN and the infinities are strings, as JSON has no numbers for them. */
export function cellsOf(label: Matrix, row: number): (number | boolean | string)[] {
  return Array.from(label.row(row), (value) =>
    label.dtype === 'bool' ? Boolean(value) : Number.isFinite(value) ? shortest(value) : String(value),
  );
}

export const rowsOf = (label: Matrix): ReturnType<typeof cellsOf>[] =>
  Array.from({ length: label.rows }, (_, row) => cellsOf(label, row));

/** Columns such as the node's name, by their titles. */
type Leading = Record<string, readonly (number | string)[]>;

const titleOf = (labels: Matrix[], member: number): string => (labels.length > 1 ? `p${member + 1}` : 'label');

/** A row for each node. A label of several values has a column for each, numbered from 0. */
export function labelCsv(labels: Matrix[], leading: Leading): string {
  const titles = labels.flatMap(({ width }, member) =>
    Array.from({ length: width }, (_, column) => titleOf(labels, member) + (width > 1 ? `_${column}` : '')),
  );
  const rows = Array.from({ length: labels[0]!.rows }, (_, row) => [
    ...Object.values(leading).map((values) => values[row]),
    ...labels.flatMap((label) => cellsOf(label, row).map((cell) => (typeof cell === 'string' ? Number(cell) : cell))),
  ]);
  return formatCsv([[...Object.keys(leading), ...titles], ...rows]);
}

/** A row for each node, with `leading` columns before the labels. With `cut`, a long table is cut short. */
export function labelTable(labels: Matrix[], leading: Leading, cut: boolean): string {
  const count = labels[0]!.rows;
  const rows = Array.from({ length: cut ? Math.min(count, MAX_ROWS) : count }, (_, row) => [
    ...Object.values(leading).map((values) => printable(String(values[row]))),
    ...labels.map((label) => cellsOf(label, row).join(' ')),
  ]);
  rows.unshift([...Object.keys(leading), ...labels.map((_, member) => titleOf(labels, member))]);
  const widths = rows[0]!.map((_, column) => rows.reduce((most, row) => Math.max(most, row[column]!.length), 0));
  const lines = rows.map((row) =>
    row
      .map((cell, column) => cell.padEnd(widths[column]!))
      .join('  ')
      .trimEnd(),
  );
  if (rows.length <= count) lines.push(`… and ${count - MAX_ROWS} more nodes; --json or a pipe shows all`);
  return `${lines.join('\n')}\n`;
}
