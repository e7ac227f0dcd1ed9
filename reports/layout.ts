// Fits text to a terminal of 80 columns.
import Table from 'cli-table3';
import stringWidth from 'string-width';
import { printable } from '../src/printable';

export const WIDTH = 80;

/** Shortens from the middle: both ends of a path tell it from its neighbours. */
export function fit(text: string, width: number): string {
  const safe = printable(text);
  if (stringWidth(safe) <= width) return safe;
  const characters = [...safe];
  for (let keep = Math.min(width, characters.length) - 1; ; keep--) {
    const head = Math.floor(keep / 3);
    const short = `${characters.slice(0, head).join('')}…${characters.slice(characters.length - keep + head).join('')}`;
    if (stringWidth(short) <= width) return short;
  }
}

/**
 * Breaks at spaces, indenting later lines as far as `prefix`. A word that is too long is shortened, unless the text
 * must stay `whole` or is a `command`, whose lines are continued with a backslash.
 */
export function wrap(prefix: string, text: string, { command = false, whole = false } = {}): string[] {
  const tail = command ? ' \\' : '';
  const room = WIDTH - prefix.length - tail.length;
  const words = printable(text).match(command ? /(?:'[^']*'|\\'|\S)+/g : /\S+/g) ?? [];
  const lines: string[] = [];
  for (const word of command || whole ? words : words.map((one) => fit(one, room))) {
    const joined = `${lines.at(-1)} ${word}`;
    if (lines.length > 0 && stringWidth(joined) <= room) lines[lines.length - 1] = joined;
    else lines.push(word);
  }
  return lines.map(
    (line, index) => (index ? ' '.repeat(prefix.length) : prefix) + line + (index < lines.length - 1 ? tail : ''),
  );
}

const BORDERS = ['top', 'bottom'].flatMap((edge) => ['', '-mid', '-left', '-right'].map((end) => edge + end));
const RULES = ['left', 'mid', 'right'].flatMap((edge) => [edge, `${edge}-mid`]);
/** cli-table3 takes time in the square of the number of rows. */
const ROWS_AT_ONCE = 100;

/** Columns with a space between them, and no lines. */
export function plainTable(rows: readonly string[][]): string[] {
  const chars = { ...Object.fromEntries([...BORDERS, ...RULES].map((name) => [name, ''])), middle: ' ' };
  const style = { head: [], border: [], 'padding-left': 0, 'padding-right': 0 };
  const colWidths = rows[0]!.map((_, column) =>
    rows.reduce((width, row) => Math.max(width, stringWidth(row[column]!)), 1),
  );
  return Array.from({ length: Math.ceil(rows.length / ROWS_AT_ONCE) }, (_, index) => {
    const table = new Table({ chars, style, colWidths });
    table.push(...rows.slice(index * ROWS_AT_ONCE, (index + 1) * ROWS_AT_ONCE));
    return table.toString().split('\n');
  }).flatMap((lines) => lines.map((line) => line.trimEnd()));
}
