// A CSV file as a data set. One pass finds each column's type.
import { InputError } from '../../errors';
import { linesOf, numberIn } from '../../formats/delimited';
import { narrowed, type Field, type Row, type Source } from '../values';

/** How many rows are searched for numbers in a column that begins with text. */
const LOOK_AHEAD = 20;
const TYPES = ['int64', 'float64', 'string'] as const;

/** Into TYPES. An empty cell among numbers is NaN. */
function rankOf(cell: string): number {
  if (
    /^(true|false)$/i.test(cell) ||
    (/^[-+]?\d{1,19}$/.test(cell) && BigInt.asIntN(64, BigInt(cell)) === BigInt(cell))
  )
    return 0;
  return cell === '' || (numberIn(cell) !== undefined && !/^[-+]?\d{20,}$/.test(cell)) ? 1 : 2;
}

function parsed(cell: string, type: Field['type']): Row[string] {
  if (type === 'string') return cell;
  if (/^(true|false)$/i.test(cell)) return Number(cell.length === 4);
  return type === 'int64' ? narrowed(BigInt(cell)) : (numberIn(cell) ?? NaN);
}

/** The first row names the columns, unless it is all numbers. */
export function openCsv(file: string): Source {
  const [first] = linesOf(file);
  if (!first) throw new InputError(file, 'is empty');
  const top = first.cells.slice(0, first.cells.findLastIndex(Boolean) + 1);
  const hasHeader = top.some((cell) => rankOf(cell) === 2);
  const names = top.map((cell, at) => (hasHeader && cell) || `column_${at}`);
  const twice = names.find((name, at) => names.indexOf(name) < at);
  if (twice) throw new InputError(file, `has two columns called "${twice}"`);
  function* cellsOf(): Generator<{ number: number; cells: string[] }, void> {
    for (const { number, cells } of linesOf(file)) {
      if (cells.length < names.length || cells.slice(names.length).some(Boolean))
        throw new InputError(file, `line ${number} has ${cells.length} cells, but the first has ${names.length}`);
      if (number > first!.number || !hasHeader) yield { number, cells };
    }
  }
  let size = 0;
  const ranks = new Uint8Array(names.length);
  const [hasNumbers, firstText] = [new Uint8Array(names.length), [] as string[]];
  for (const { number, cells } of cellsOf()) {
    size++;
    for (let at = 0; at < names.length; at++) {
      if (ranks[at] === 2 && (hasNumbers[at] || size > LOOK_AHEAD)) continue;
      const rank = rankOf(cells[at]!);
      if (rank === 2) firstText[at] ??= `line ${number} holds "${cells[at]!.slice(0, 40)}"`;
      else if (cells[at]) hasNumbers[at] = 1;
      ranks[at] = Math.max(ranks[at]!, rank);
    }
  }
  const warnings = names.flatMap((name, at) =>
    firstText[at] && hasNumbers[at]
      ? `${file}: the column "${name}" has numbers but is read as text, as ${firstText[at]}`
      : [],
  );
  return {
    format: 'CSV',
    schema: Object.fromEntries(names.map((name, at) => [name, { type: TYPES[ranks[at]!]! }])),
    size,
    warnings,
    *rows() {
      for (const { cells } of cellsOf())
        yield Object.fromEntries(names.map((name, at) => [name, parsed(cells[at]!, TYPES[ranks[at]!]!)]));
    },
  };
}
