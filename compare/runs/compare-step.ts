// Loads one step of two runs, and pairs and measures its tensors.
import type { Metrics } from '../../src/run/metrics';
import type { Run, RunRank } from '../../src/run/reader';
import type { Row } from '../../src/run/rows';
import { measureKept } from '../exact';
import { estimatePair, type Pair } from '../measure';
import type { CompareSettings } from '../options';
import { pairStep, type StepPair } from '../pairing/step';
import { addBlur } from '../ranks/blur';
import {
  chooseFlattening,
  reducesLate,
  undoneLossFactor,
  withAppliedGradients,
  withoutLossFactor,
} from './conventions';
import { buildStepTree } from './step-tree';

/** One rank of a run, or all of them as one. */
export interface Party extends Pick<RunRank, 'rank' | 'manifest' | 'steps' | 'tensor'> {
  /** Present if it is all of them: whether it takes its form from the other run, which it is then given. */
  follows?: boolean;
  rows(step: number, other?: readonly Row[]): Row[] | Promise<Row[]>;
  metrics(other?: Metrics): Metrics;
}

export interface Ranks {
  a: Party;
  b: Party;
  baseline?: RunRank;
  /** The runs' folders, for messages. */
  labels: { a: string; b: string };
}

export function ranksOf(a: Run, b: Run, baseline: Run | undefined, number: number): Ranks {
  const [x, y, again] = [a, b, baseline].map((run) => run?.ranks.find(({ rank }) => rank === number));
  return { a: x!, b: y!, baseline: again, labels: { a: a.path, b: b.path } };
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

export async function loadStep(
  ranks: Ranks,
  step: number,
  { map, pictures }: CompareSettings,
  progress: (share: number) => void,
): Promise<{ pairs: StepPair; lossFactor: number; rows: Record<'a' | 'b', Row[]> }> {
  const { a, b, baseline, labels } = ranks;
  const guide = await (a.follows ? b : a).rows(step);
  let [allA, allB] = a.follows ? [await a.rows(step, guide), guide] : [guide, await b.rows(step, guide)];
  const areRanks = [a, b].every(({ manifest, follows }) => (manifest.ranks ?? 1) > 1 && follows === undefined);
  if (areRanks && reducesLate(allA) !== reducesLate(allB))
    [allA, allB] = [withAppliedGradients(allA), withAppliedGradients(allB)];
  const [rowsA, rowsB] = [chooseFlattening(allA, allB), chooseFlattening(allB, allA)];
  const lossFactor = undoneLossFactor(rowsA, rowsB);
  const pairs = pairStep(
    buildStepTree(rowsA, a.manifest, labels.a),
    buildStepTree(withoutLossFactor(rowsB, lossFactor), b.manifest, labels.b),
    map,
  );
  if (baseline?.steps.includes(step)) addNoise(pairs.all, rowsA, baseline.rows(step));
  await measureKept(
    pairs.all,
    (row) => a.tensor(step, row),
    (row) => b.tensor(step, row),
    pictures,
    progress,
  );
  if ((a.follows ?? b.follows) !== undefined) addBlur(pairs);
  return { pairs, lossFactor, rows: { a: allA, b: allB } };
}
