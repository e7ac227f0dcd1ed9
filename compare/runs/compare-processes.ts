// Has the ranks of two runs compared, one with one or all as one, and draws the result from all of them.
import fs from 'node:fs';
import path from 'node:path';
import { sum } from '../../src/collections';
import type { Run } from '../../src/run/reader';
import { STATISTIC_FILE } from '../../src/run/rows';
import { PATTERNS } from '../curves/patterns';
import type { CompareSettings } from '../model/options';
import { STAGES, type Comparison, type Finding, type MetricSummary } from '../model/result';
import { checkReplicas, describe, digestsOf, unsynchronised } from '../ranks/replicas';
import { worldOf } from '../ranks/world';
import { obstacle } from '../verdict/account';
import { conclude } from '../verdict/conclude';
import { CoverageCounter } from '../verdict/coverage';
import { noMetrics, stagesOf, tensorFindings } from '../verdict/summary';
import { accountOfRuns } from './account';
import { nextStep } from './advice';
import { compareRank, type Fault, type RankOutcome, type Sides } from './compare-rank';
import { ranksOf } from './compare-step';
import { oneSidedCache } from './decoding';
import { agreementFindings, recordingFindings } from './findings';
import type { RankJob } from './rank-worker';

const MAX_LABEL = 24;
/** From this many bytes of rows on, which is about 50,000 rows, ranks go to threads and their checks are abridged. */
const LARGE = 60e6;

/** In a sentence a run is called by its folder's name, if those are short and differ. */
function sidesOf(a: Run, b: Run, { byLetters }: CompareSettings): Sides {
  const names = [a, b].map((run) => path.basename(path.resolve(run.path)));
  const labels =
    byLetters || names[0] === names[1] || names.some(({ length }) => length > MAX_LABEL) ? ['A', 'B'] : names;
  const [x, y] = [a, b].map((run, side) => ({
    label: labels[side]!,
    framework: run.manifest.framework?.name ?? '',
    ranks: worldOf(run),
  }));
  return { a: x!, b: y! };
}

function mergeSummary(x: MetricSummary | undefined, y: MetricSummary): MetricSummary {
  const steps = [x?.firstDivergentStep, y.firstDivergentStep].filter((step) => typeof step === 'number');
  const maxError = x?.maxError ?? y.maxError;
  return {
    ...y,
    ...x,
    steps: Math.max(x?.steps ?? 0, y.steps),
    firstDivergentStep: steps.length > 0 ? Math.min(...steps) : null,
    maxError: maxError === null ? null : Math.max(maxError, y.maxError ?? 0),
  };
}

function metricsOf(outcomes: RankOutcome[]): Comparison['metrics'] {
  const metrics = new Map(Object.entries(noMetrics()));
  for (const { summaries } of outcomes)
    for (const [key, summary] of Object.entries(summaries)) metrics.set(key, mergeSummary(metrics.get(key), summary));
  return Object.fromEntries(metrics) as Comparison['metrics'];
}

/** The rank that diverges first: the others may only have received its error. */
function firstToDiverge(outcomes: RankOutcome[]): RankOutcome | undefined {
  const order = (x: Fault, y: Fault): number =>
    x.check.step - y.check.step ||
    STAGES.indexOf(x.check.stage) - STAGES.indexOf(y.check.stage) ||
    x.position - y.position;
  return outcomes.filter(({ faults }) => faults.length > 0).sort((x, y) => order(x.faults[0]!, y.faults[0]!))[0];
}

function bytesOfRows({ path: folder, ranks }: Run): number {
  const files = ranks.flatMap(({ rank, steps }) =>
    steps.map((step) => path.join(folder, `rank_${rank}`, `step_${step}`, STATISTIC_FILE)),
  );
  return sum(files.map((file) => fs.statSync(file, { throwIfNoEntry: false })?.size ?? 0));
}

async function rankByRank(
  a: Run,
  b: Run,
  baseline: Run | undefined,
  settings: CompareSettings,
): Promise<RankOutcome[]> {
  const sides = sidesOf(a, b, settings);
  const numbers = a.ranks.flatMap(({ rank }) => (b.ranks.some((other) => other.rank === rank) ? rank : []));
  let done = 0;
  const whole = (rank: number, leads = false): Promise<RankOutcome> =>
    compareRank({ ...ranksOf(a, b, baseline, rank), leads }, sides, settings, (share) =>
      settings.onProgress?.(Math.min(done + share, numbers.length), numbers.length),
    );
  const outcomes: RankOutcome[] = [];
  if (numbers.length < 3 || settings.allChecks || bytesOfRows(a) < LARGE) {
    for (const rank of numbers) done = outcomes.push(await whole(rank));
    return outcomes;
  }
  const [{ inThreads }, { abridged, compareRankJob }] = [
    await import('../../src/threads'),
    await import('./rank-worker'),
  ];
  const [lead, ...others] = numbers as [number, ...number[]];
  done = outcomes.push(await whole(lead, true));
  if (settings.map.isEmpty) {
    const common = {
      folders: [a.path, b.path, baseline?.path] as RankJob['folders'],
      sides,
      rtol: settings.rtol,
      precedent: outcomes[0]!.precedent!,
    };
    const jobs = others.map((rank) => ({ ...common, rank }));
    // Each rank lists all its names, so they are counted as they come, together with the first rank's.
    const coverage = new CoverageCounter();
    coverage.merge(outcomes[0]!.coverage);
    outcomes[0]!.coverage = coverage.data();
    const keep = (outcome: RankOutcome): RankOutcome => {
      settings.onProgress?.(++done, numbers.length);
      coverage.merge(outcome.coverage);
      return { ...outcome, coverage: new CoverageCounter().data() };
    };
    outcomes.push(...(await inThreads(path.join(__dirname, 'rank-worker.js'), compareRankJob, jobs, keep)));
  } else for (const rank of others) done = outcomes.push(abridged(await whole(rank)));
  const shown = outcomes.indexOf(firstToDiverge(outcomes) ?? outcomes[0]!);
  if (shown === 0) return outcomes;
  return outcomes.with(shown, { ...(await whole(numbers[shown]!)), coverage: outcomes[shown]!.coverage });
}

interface Outcomes {
  outcomes: RankOutcome[];
  /** Why there are none. */
  impasse?: string;
  combined?: boolean;
}

async function compareAll(a: Run, b: Run, baseline: Run | undefined, settings: CompareSettings): Promise<Outcomes> {
  const layout = worldOf(a) + worldOf(b) > 2 ? (await import('../ranks/layout')).layoutOf(a, b) : 'ranks';
  if (layout === 'ranks') return { outcomes: await rankByRank(a, b, baseline, settings) };
  if ('reason' in layout) return { outcomes: [], impasse: layout.reason };
  const ranks = {
    ...layout,
    baseline: a.ranks.length === 1 ? baseline?.ranks[0] : undefined,
    labels: { a: a.path, b: b.path },
  };
  try {
    return {
      outcomes: [
        await compareRank(ranks, sidesOf(a, b, settings), settings, (share) => settings.onProgress?.(share, 1)),
      ],
      combined: true,
    };
  } catch (error) {
    if (!(error instanceof (await import('../ranks/combine-step')).UnlikeRanks)) throw error;
    return {
      outcomes: [],
      impasse: 'the ranks run different layers, so they cannot be combined; compare runs that are split alike',
    };
  }
}

export async function compareProcesses(
  a: Run,
  b: Run,
  baseline: Run | undefined,
  settings: CompareSettings,
): Promise<Comparison> {
  const { outcomes, impasse, combined } = await compareAll(a, b, baseline, settings);
  const checks = outcomes.flatMap((outcome) => outcome.checks);
  const steps = [...new Set(outcomes.flatMap((outcome) => outcome.steps))].sort((x, y) => x - y);
  if (steps.length > 0) settings.map.refuseUnused();
  const coverage = new CoverageCounter();
  for (const outcome of outcomes) coverage.merge(outcome.coverage);
  const culprit = firstToDiverge(outcomes);
  const filtered = a.manifest.include.length + b.manifest.include.length > 0;
  const hindrance =
    impasse === undefined
      ? (oneSidedCache(a, b, checks) ?? coverage.shortfall(culprit !== undefined, filtered))
      : obstacle('rank', impasse);
  const account = accountOfRuns(a, b, { outcomes, steps, checks, hindrance, hasBaseline: baseline !== undefined });
  const faults = culprit?.faults ?? [];
  const first = faults[0]?.check ?? null;

  const splits = (['a', 'b'] as const).map((key) => {
    const run = { a, b }[key];
    const digests =
      combined && run.ranks.length > 1 ? digestsOf(run, steps) : outcomes.flatMap((one) => one.digests[key]);
    return checkReplicas(digests).first;
  });
  const side = splits.findIndex(
    (split, at) => !splits[1 - at] && split?.check.step === first?.step && split?.check.stage === first?.stage && first,
  );
  const causes =
    side >= 0
      ? [unsynchronised(splits[side]!, sidesOf(a, b, settings)[side ? 'b' : 'a'].label)]
      : (faults[0]?.causes ?? []);
  const notes = new Map(outcomes.toReversed().flatMap((outcome) => [...outcome.notes]));
  const findings: Finding[] = [
    ...splits.flatMap((split, at) =>
      split && at !== side ? { id: 'replicas', message: `in ${'AB'[at]}, ${describe(split)}` } : [],
    ),
    ...recordingFindings(a, 'A'),
    ...recordingFindings(b, 'B'),
    ...(combined
      ? [
          {
            id: 'combined',
            message: `the ranks (${a.ranks.length} in A, ${b.ranks.length} in B) are combined into one process`,
          },
        ]
      : []),
    ...[...notes].map(([id, message]) => ({ id, message })),
    ...tensorFindings(checks, true),
    ...(culprit ? [] : agreementFindings(checks, combined ?? false)),
  ];
  const own = combined
    ? checks.map((check) => (check === first ? check : { ...check, rank: first?.rank ?? 0 }))
    : checks;
  return conclude({
    account,
    first,
    causes,
    faults:
      (b.manifest.steering?.includes('isolate') && first?.stage === 'forward') || faults.length > 1
        ? faults.map((fault) => ({ check: fault.check, causes: fault.causes }))
        : undefined,
    findings,
    coverage: coverage.result(),
    metrics: metricsOf(outcomes),
    pattern:
      first?.kind === 'metric' && culprit?.pattern
        ? { id: culprit.pattern, message: PATTERNS[culprit.pattern].what }
        : undefined,
    steps,
    stages: stagesOf(own, first),
    next: nextStep(a, b, first, steps, causes.length > 0),
    a: { path: a.path, kind: 'run', framework: a.manifest.framework?.name },
    b: { path: b.path, kind: 'run', framework: b.manifest.framework?.name },
    checks: own,
    layers: { a: a.manifest.layers, b: b.manifest.layers },
    curves: (culprit ?? outcomes[0])?.curves,
  });
}
