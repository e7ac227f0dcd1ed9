// The terminal views of a conversion and of a checkpoint's contents.
import type { CheckpointContents, Conversion, Issue } from '../converters/index';
import { printable } from '../src/printable';
import { shapeText } from '../src/tensor/dtype';
import { plainTable, wrap } from './layout';

/** Long lists of what needs no decision are cut short; what does is listed whole. */
const BRIEF_NAMES = 4;

export function issuesReport(issues: readonly Issue[]): string {
  const lines = issues.flatMap(({ kind, message, names }) => {
    const brief = (kind === 'left-out' || kind === 'note') && names.length > 2 * BRIEF_NAMES;
    const shown = brief ? [...names.slice(0, BRIEF_NAMES), `and ${names.length - BRIEF_NAMES} more`] : names;
    return [
      ...wrap(`${kind.replace('-', ' ')}: `, message, { whole: true }),
      ...wrap('  ', shown.join(', '), { whole: true }),
    ];
  });
  return lines.map((line) => `${line}\n`).join('');
}

/** The plan, a row for each tensor of the output. */
export function planReport({ tensors }: Conversion): string {
  const ranked = tensors.some(({ rank }) => rank > 0);
  const rows = tensors.map(({ name, dtype, shape, rank, from, operations }) => [
    from.join(' + '),
    ranked ? `${rank}:${name}` : name,
    dtype,
    shapeText(shape),
    operations.join(', '),
  ]);
  return `${plainTable([['from', 'to', 'dtype', 'shape', 'how'], ...rows].map((row) => row.map(printable))).join('\n')}\n`;
}

export function listReport({ tensors }: CheckpointContents): string {
  const rows = [...tensors].map(([name, { dtype, shape }]) => [printable(name), dtype, shapeText(shape)]);
  return `${plainTable([['name', 'dtype', 'shape'], ...rows]).join('\n')}\n`;
}
