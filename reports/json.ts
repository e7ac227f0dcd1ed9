// The JSON view: the whole result but for the list of every check, which the CSV view has.
import type { Comparison } from '../compare/model/result';

export function jsonReport(comparison: Comparison): string {
  // JSON has no NaN or Inf, and null would hide which it was.
  const spell = (key: string, value: unknown): unknown =>
    key === 'picture' ? undefined : typeof value === 'number' && !Number.isFinite(value) ? String(value) : value;
  return `${JSON.stringify({ ...comparison, checks: undefined, curves: undefined, layers: undefined }, spell, 2)}\n`;
}
