// A CSV file as a data set. One pass finds each column's type.
import { InputError } from '../../errors';
import { linesOf, numberIn } from '../../formats/delimited';
import { narrowed, type Field, type Row, type Source } from '../values';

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
  function* cellsOf(): Generator<string[], void> {
    for (const { number, cells } of linesOf(file)) {
      if (cells.length < names.length || cells.slice(names.length).some(Boolean))
        throw new InputError(file, `line ${number} has ${cells.length} cells, but the first has ${names.length}`);
      if (number > first!.number || !hasHeader) yield cells;
    }
  }
  let size = 0;
  const ranks = new Uint8Array(names.length);
  for (const cells of cellsOf()) {
    size++;
    for (let at = 0; at < names.length; at++) if (ranks[at]! < 2) ranks[at] = Math.max(ranks[at]!, rankOf(cells[at]!));
  }
  return {
    format: 'CSV',
    schema: Object.fromEntries(names.map((name, at) => [name, { type: TYPES[ranks[at]!]! }])),
    size,
    *rows() {
      for (const cells of cellsOf())
        yield Object.fromEntries(names.map((name, at) => [name, parsed(cells[at]!, TYPES[ranks[at]!]!)]));
    },
  };
}
