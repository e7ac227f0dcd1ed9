// Measures the noise that a baseline run shows in each tensor.
import type { Row } from '../../src/run/row';
import { estimatePair, type Pair } from '../model/pair';

/** Identifies a row in two runs of one script. */
const placeOf = (row: Row): string => JSON.stringify([row.kind, row.name, row.slot, row.pass, row.call, row.stored]);

/** `again` are the baseline's rows. It is a second run of A's script, or else of B's. */
export function addNoise(pairs: Pair[], rows: Record<'a' | 'b', Row[]>, again: Row[]): void {
  const byPlace = new Map(again.map((row) => [placeOf(row), row]));
  const [inA, inB] = [rows.a, rows.b].map((own) => own.filter((row) => byPlace.has(placeOf(row))).length / own.length);
  const side = inB! > inA! ? 'b' : 'a';
  const noise = new Map<number, number>();
  for (const row of rows[side]) {
    const twin = byPlace.get(placeOf(row));
    const error = twin && estimatePair(row, twin).error;
    if (error !== undefined && Number.isFinite(error)) noise.set(row.tensor, error);
  }
  for (const pair of pairs) pair.noise = noise.get(pair[side].tensor);
}
