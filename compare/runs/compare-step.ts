// Loads one step of two runs, and pairs and measures its tensors.
import type { RunRank } from '../../src/run/reader';
import type { Row } from '../../src/run/rows';
import { measureWhole, type Detail } from '../exact';
import { estimatePair, refine, type Pair } from '../measure';
import type { CompareSettings } from '../options';
import { pairStep, type StepPair } from '../pairing/step';
import { chooseFlattening, undoneLossFactor, withoutLossFactor } from './conventions';
import { buildStepTree } from './step-tree';

export interface Ranks {
  a: RunRank;
  b: RunRank;
  baseline?: RunRank;
  /** The runs' folders, for messages. */
  labels: { a: string; b: string };
}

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

async function measureExactly(
  pairs: Pair[],
  { a, b }: Ranks,
  step: number,
  pictures: boolean | undefined,
  progress: (share: number) => void,
): Promise<void> {
  const kept = pairs.filter((pair) => pair.a.file && pair.b.file && pair.mismatch !== 'shape');
  const measured = new Map<string, Detail>();
  for (const [index, pair] of kept.entries()) {
    const key = `${pair.a.tensor} ${pair.b.tensor}`;
    if (!measured.has(key))
      measured.set(key, await measureWhole((await a.tensor(step, pair.a))!, (await b.tensor(step, pair.b))!, pictures));
    refine(pair, measured.get(key)!);
    progress((index + 1) / kept.length);
  }
}

export async function loadStep(
  ranks: Ranks,
  step: number,
  { map, pictures }: CompareSettings,
  progress: (share: number) => void,
): Promise<{ pairs: StepPair; lossFactor: number }> {
  const { a, b, baseline, labels } = ranks;
  const [allA, allB] = [a.rows(step), b.rows(step)];
  const [rowsA, rowsB] = [chooseFlattening(allA, allB), chooseFlattening(allB, allA)];
  const lossFactor = undoneLossFactor(rowsA, rowsB);
  const pairs = pairStep(
    buildStepTree(rowsA, a.manifest, labels.a),
    buildStepTree(withoutLossFactor(rowsB, lossFactor), b.manifest, labels.b),
    map,
  );
  if (baseline?.steps.includes(step)) addNoise(pairs.all, rowsA, baseline.rows(step));
  await measureExactly(pairs.all, ranks, step, pictures, progress);
  return { pairs, lossFactor };
}
