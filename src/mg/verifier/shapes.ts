// Operations that only move entries about.
import { Bounded, type Shape } from './bounded';

type Source = (row: number, column: number) => [label: Bounded, at: number];

function moved(shape: Shape, source: Source): Bounded {
  const sourceOf = (at: number): ReturnType<Source> => source(Math.floor(at / shape.width), at % shape.width);
  return new Bounded(
    shape,
    (at) => {
      const [label, from] = sourceOf(at);
      return label.ends(from);
    },
    { exact: true, cost: 1, line: (at, _, term) => (term(...sourceOf(at), 1), 0) },
  );
}

export const takeRows = (x: Bounded, rows: Int32Array): Bounded =>
  moved({ ...x, rows: rows.length }, (row, column) => [x, rows[row]! * x.width + column]);

export const takeColumns = (x: Bounded, columns: ArrayLike<number>): Bounded =>
  moved({ ...x, width: columns.length }, (row, column) => [x, row * x.width + columns[column]!]);

export function sideBySide(parts: Bounded[]): Bounded {
  const columns = parts.flatMap((part) => Array.from({ length: part.width }, (_, column) => ({ part, column })));
  return moved({ ...parts[0]!, width: columns.length }, (row, at) => {
    const { part, column } = columns[at]!;
    return [part, row * part.width + column];
  });
}

export const stacked = (top: Bounded, bottom: Bounded): Bounded =>
  moved({ ...top, rows: top.rows + bottom.rows }, (row, column) =>
    row < top.rows ? [top, row * top.width + column] : [bottom, (row - top.rows) * top.width + column],
  );

/** Each row from the label that `choose` gives for it. */
export const rowByRow = (like: Shape, choose: (row: number) => Bounded): Bounded =>
  moved(like, (row, column) => [choose(row), row * like.width + column]);
