// Measures the noise that a baseline run shows in each tensor.
import type { Row } from '../../src/run/row';
import { estimatePair, type Pair } from '../model/pair';

/** Identifies a row in two runs of one script. */
const placeOf = (row: Row): string => JSON.stringify([row.kind, row.name, row.slot, row.pass, row.call, row.stored]);

export function addNoise(pairs: Pair[], rows: Row[], again: Row[]): void {
  const byPlace = new Map(again.map((row) => [placeOf(row), row]));
  const noise = new Map<number, number>();
  for (const row of rows) {
    const twin = byPlace.get(placeOf(row));
    const error = twin && estimatePair(row, twin).error;
    if (error !== undefined && Number.isFinite(error)) noise.set(row.tensor, error);
  }
  for (const pair of pairs) pair.noise = noise.get(pair.a.tensor);
}
