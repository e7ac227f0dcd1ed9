// Loads one step of two runs, and pairs and measures its tensors.
import type { Run, RunRank } from '../../src/run/reader';
import type { Row } from '../../src/run/row';
import { measureKept } from '../model/exact';
import type { CompareSettings } from '../model/options';
import type { RankView } from '../model/rank-view';
import type { StepPair } from '../model/step-pair';
import { buildStepTree } from '../model/step-tree';
import { addNoise } from '../pairing/baseline';
import {
  chooseFlattening,
  reducesLate,
  undoneLossFactor,
  withAppliedGradients,
  withoutLossFactor,
} from '../pairing/conventions';
import { withEdgesInOneForm } from '../pairing/edge-order';
import type { Past } from '../pairing/state-pairs';
import { pairStep } from '../pairing/step';
import { addBlur } from '../ranks/blur';

export interface Ranks {
  a: RankView;
  b: RankView;
  baseline?: RunRank;
  /** The runs' folders, for messages. */
  labels: { a: string; b: string };
}

export function ranksOf(a: Run, b: Run, baseline: Run | undefined, number: number): Ranks {
  const [x, y, again] = [a, b, baseline].map((run) => run?.ranks.find(({ rank }) => rank === number));
  return { a: x!, b: y!, baseline: again, labels: { a: a.path, b: b.path } };
}

export async function loadStep(
  ranks: Ranks,
  step: number,
  { map, pictures }: CompareSettings,
  past: Past,
  progress: (share: number) => void,
): Promise<{ pairs: StepPair; lossFactor: number; hasOtherEdgeForm: boolean; rows: Record<'a' | 'b', Row[]> }> {
  const { a, b, baseline, labels } = ranks;
  const guide = await (a.follows ? b : a).rows(step);
  let [allA, allB] = a.follows ? [await a.rows(step, guide), guide] : [guide, await b.rows(step, guide)];
  const areRanks = [a, b].every(({ manifest, follows }) => (manifest.ranks ?? 1) > 1 && follows === undefined);
  if (areRanks && reducesLate(allA) !== reducesLate(allB))
    [allA, allB] = [withAppliedGradients(allA), withAppliedGradients(allB)];
  const [rowsA, ownB] = [chooseFlattening(allA, allB), chooseFlattening(allB, allA)];
  const rowsB = await withEdgesInOneForm(
    { rows: rowsA, manifest: a.manifest, open: (row) => a.tensor(step, row) },
    { rows: ownB, manifest: b.manifest, open: (row) => b.tensor(step, row) },
  );
  const lossFactor = undoneLossFactor(rowsA, rowsB);
  const pairs = pairStep(
    buildStepTree(rowsA, a.manifest, labels.a),
    buildStepTree(withoutLossFactor(rowsB, lossFactor), b.manifest, labels.b),
    map,
    past,
  );
  if (baseline?.steps.includes(step)) addNoise(pairs.all, { a: rowsA, b: ownB }, baseline.rows(step));
  await measureKept(
    pairs.all,
    { a: (row) => a.tensor(step, row), b: (row) => b.tensor(step, row) },
    pictures,
    progress,
  );
  const areJoined = pairs.all.some((pair) => pair.a.sketch.length === 0 || pair.b.sketch.length === 0);
  if ((a.follows ?? b.follows) !== undefined || areJoined) addBlur(pairs);
  return { pairs, lossFactor, hasOtherEdgeForm: rowsB !== ownB, rows: { a: allA, b: allB } };
}
