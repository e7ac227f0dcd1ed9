// The job that a worker thread does: one rank of a large comparison.
import { openRun, type Run } from '../../src/run/reader';
import { loadNameMap } from '../model/name-map';
import type { Check } from '../model/result';
import { contextOf } from '../verdict/summary';
import { compareRank, type Precedent, type RankOutcome, type Sides } from './compare-rank';
import { ranksOf, type Ranks } from './compare-step';

export interface RankJob {
  folders: [a: string, b: string, baseline?: string];
  rank: number;
  sides: Sides;
  rtol?: number;
  precedent: Precedent;
}

const KEPT_OF_EACH = 8;

const NOTABLE: ((check: Check) => unknown)[] = [
  ({ status }) => status === 'diverged',
  ({ status }) => status === 'doubtful',
  ({ status }) => status === 'harmless',
  ({ kind }) => kind === 'metric',
  ({ tensorA }) => tensorA && tensorA.nan + tensorA.inf,
  ({ tensorB }) => tensorB && tensorB.nan + tensorB.inf,
  ({ tensorA, tensorB }) => tensorA?.dtype !== tensorB?.dtype,
];

/** With only the checks that a verdict or a note may rest on. */
export function abridged(outcome: RankOutcome): RankOutcome {
  const { checks, faults } = outcome;
  const kept = new Set([
    ...faults.map(({ check }) => check),
    ...contextOf(checks, null),
    ...NOTABLE.flatMap((isNotable) => checks.filter(isNotable).slice(0, KEPT_OF_EACH)),
  ]);
  return { ...outcome, checks: checks.filter((check) => kept.has(check)), curves: undefined };
}

/** A thread serves one comparison, so it opens the runs once. */
let runs: (Run | undefined)[] | undefined;

export async function compareRankJob({ folders, rank, sides, rtol, precedent }: RankJob): Promise<RankOutcome> {
  const [a, b, baseline] = (runs ??= folders.map((folder) => (folder === undefined ? undefined : openRun(folder))));
  const settings = { rtol, map: await loadNameMap(undefined) };
  const [own, lead] = [rank, precedent.rank].map((number) => ranksOf(a!, b!, baseline, number)) as [Ranks, Ranks];
  // Equal manifests are read as one object.
  const isLike = own.a.manifest === lead.a.manifest && own.b.manifest === lead.b.manifest;
  return abridged(
    await compareRank({ ...own, precedent: isLike ? precedent : undefined }, sides, settings, () => undefined),
  );
}
