// Removes, before two steps are paired, the differences between them that are a matter of convention.
import { norm, sum } from '../../src/collections';
import type { Row, RowKind } from '../../src/run/row';
import { scaledRow } from '../model/pair';
import { likeness } from './likeness';

/**
 * A TF.js run has each flattened image, and the weights that take it, both in PyTorch's order and in its own. Keeps
 * the order that the other run uses: what the images say counts first, so that weights in the wrong order are a fault.
 */
export function chooseFlattening(rows: Row[], other: readonly Row[]): Row[] {
  const hasTwin = (row: Row): boolean =>
    other.some((candidate) => !candidate.stored && candidate.kind === row.kind && likeness(row, candidate) > 0);
  const votes = (kind: RowKind): number =>
    rows.reduce(
      (sum, row, index) =>
        row.stored && row.kind === kind && index > 0
          ? sum + Number(hasTwin(row)) - Number(hasTwin(rows[index - 1]!))
          : sum,
      0,
    );
  if (!rows.some(({ stored }) => stored)) return rows;
  const ownOrder = (votes('input') || votes('param')) > 0;
  return rows.filter((row, index) => (ownOrder ? !rows[index + 1]?.stored : !row.stored));
}

const SCALED_KINDS: readonly RowKind[] = ['loss', 'grad_output', 'grad_input', 'grad'];
/** From this power of two up, a factor is a loss scale rather than a batch size. */
const LEAST_LOSS_SCALE = 256;

function totals(rows: readonly Row[]): { loss: number; raw: number; applied: number } {
  const norms = (kind: RowKind): [string, number][] =>
    rows.filter((row) => row.kind === kind).map((row) => [row.name, row.l2]);
  const total = (entries: [string, number][]): number => norm(new Map(entries).values());
  const loss = rows.reduce((sum, row) => (row.kind === 'loss' ? sum + row.mean : sum), 0);
  return { loss, raw: total(norms('grad')), applied: total([...norms('grad'), ...norms('applied_grad')]) };
}

/**
 * The factor by which B multiplies its loss, relative to A, and then divides its gradients before the optimizer sees
 * them: loss scaling by hand, or averaging micro-batches afterwards. 1 if there is none.
 */
export function undoneLossFactor(rowsA: readonly Row[], rowsB: readonly Row[]): number {
  const [a, b] = [totals(rowsA), totals(rowsB)];
  const ratio = b.loss / a.loss;
  const factor = ratio >= 1 ? Math.round(ratio) : 1 / Math.round(1 / ratio);
  const near = (x: number, y: number): boolean => Math.abs(x / y - 1) < 0.02;
  // Clipping on both sides would also make the applied gradients equal, whatever the factor.
  const bits = Math.abs(Math.log2(factor));
  const unclipped =
    a.raw === a.applied || b.raw === b.applied || (Number.isInteger(bits) && 2 ** bits >= LEAST_LOSS_SCALE);
  return factor > 0 && near(ratio, factor) && near(b.raw / a.raw, factor) && near(b.applied, a.applied) && unclipped
    ? factor
    : 1;
}

export function withoutLossFactor(rows: Row[], factor: number): Row[] {
  if (factor === 1) return rows;
  const applied = new Set(rows.filter((row) => row.kind === 'applied_grad').map((row) => row.name));
  return rows.flatMap((row) => {
    if (!SCALED_KINDS.includes(row.kind)) return row;
    const scaled = { ...scaledRow(row, 1 / factor), tensor: -row.tensor };
    return row.kind === 'grad' && !applied.has(row.name) ? [scaled, { ...row, kind: 'applied_grad' as const }] : scaled;
  });
}

const byName = (rows: readonly Row[], kind: RowKind): Map<string, Row> =>
  new Map(rows.filter((row) => row.kind === kind).map((row) => [row.name, row]));

/** Whether the optimizer gets gradients that point another way than the backward pass's: the ranks' sum, and not its own. */
export function reducesLate(rows: readonly Row[]): boolean {
  const own = byName(rows, 'grad');
  const pairs = [...byName(rows, 'applied_grad').values()].map(
    ({ name, sketch }) => [sketch, own.get(name)?.sketch ?? sketch] as const,
  );
  const dot = (x: number, y: number): number =>
    sum(pairs.map((pair) => sum(Array.from(pair[x]!, (value, at) => value * pair[y]![at]!))));
  return dot(0, 1) ** 2 < 0.9999 * dot(0, 0) * dot(1, 1);
}

/** With the gradients as the optimizer got them in place of the backward pass's. */
export function withAppliedGradients<T extends Row>(rows: readonly T[]): T[] {
  const applied = byName(rows, 'applied_grad') as Map<string, T>;
  return rows.flatMap((row) =>
    row.kind === 'applied_grad' ? [] : row.kind === 'grad' ? { ...(applied.get(row.name) ?? row), kind: 'grad' } : row,
  );
}
