// A table of a model's subexpressions and weights.
import stringWidth from 'string-width';
import { sum } from '../../collections';
import { printable } from '../../printable';
import { shapeText } from '../../tensor/dtype';
import { childrenOf, type Part } from '../compiler/parts';
import type { Weight } from '../compiler/weights';
import { typesText } from '../labels';

function table(rows: string[][]): string[] {
  const cells = rows.map((row) => row.map(printable));
  const widths = cells[0]!.map((_, column) =>
    cells.reduce((most, row) => Math.max(most, stringWidth(row[column]!)), 0),
  );
  return cells.map((row) =>
    row
      .map((cell, column) => cell + ' '.repeat(widths[column]! - stringWidth(cell)))
      .join('  ')
      .trimEnd(),
  );
}

export function summarize(root: Part, weights: readonly Weight[]): string {
  const rows = [['subexpression', 'takes', 'gives', '']];
  const seen = new Set<Part>();
  const visit = (part: Part, depth: number): void => {
    const note = seen.has(part) ? 'reused' : part.reuse === undefined ? '' : 'computed once';
    if (part.piece)
      rows.push(['  '.repeat(depth) + part.piece.name, typesText(part.inputs), typesText(part.outputs), note]);
    if (!seen.has(part)) for (const child of childrenOf(part)) visit(child, depth + Number(Boolean(part.piece)));
    seen.add(part);
  };
  visit(root, 0);
  const count = (some: readonly Weight[]): number => sum(some.map(({ variable }) => variable.size));
  const listed =
    weights.length > 0
      ? ['', ...table([['weight', 'shape'], ...weights.map(({ name, variable }) => [name, shapeText(variable.shape)])])]
      : [];
  return [
    ...table(rows),
    ...listed,
    '',
    `${count(weights)} parameters, ${count(weights.filter(({ variable }) => variable.trainable))} trainable`,
  ].join('\n');
}
