// The result of an mG program, for a terminal and as JSON.
import type { Matrix } from '../src/graph/matrix';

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

/** A row for each node, with `leading` columns before the labels. With `cut`, a long table is cut short. */
export function labelTable(labels: Matrix[], leading: Record<string, number[]>, cut: boolean): string {
  const count = labels[0]!.rows;
  const rows = Array.from({ length: cut ? Math.min(count, MAX_ROWS) : count }, (_, row) => [
    ...Object.values(leading).map((values) => String(values[row])),
    ...labels.map((label) => cellsOf(label, row).join(' ')),
  ]);
  rows.unshift([
    ...Object.keys(leading),
    ...labels.map((_, member) => (labels.length > 1 ? `p${member + 1}` : 'label')),
  ]);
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
