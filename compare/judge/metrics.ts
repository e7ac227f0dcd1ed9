// The numbers that are recorded at every step. A fault shows as a jump far above the differences so far, or as a gap
// that opens to one side and stays.
import { largest, sum } from '../../src/collections';
import { ITERATIONS, type Metrics } from '../../src/run/metrics';
import type { Check, MetricSummary, Stage } from '../model/result';
import { baselineNoise, fixedLimit, type Tolerance } from '../tolerance/rounding';
import {
  illConditioned,
  isChaotic,
  lossAfterAgreement,
  stepValue,
  type MetricKind,
  type StepSite,
} from '../tolerance/steps';

/** A lasting gap: over this many steps, nearly all on one side, and this share of the loss on average. */
const GAP = { steps: 30, oneSided: 0.95, size: 0.2 };
/** A loss that has fallen below this share of its first value is measured against that share. */
const LOSS_FLOOR = 0.1;

/** Error that a detailed step shows reaches the loss and the norm within this many steps, or else never does. */
const WALK_REACH = 2;

const BUILT_IN = new Map<string, { kind: MetricKind; stage: Stage }>([
  ['loss', { kind: 'loss', stage: 'loss' }],
  ['global_norm', { kind: 'globalNorm', stage: 'backward' }],
  ['lr', { kind: 'lr', stage: 'optimizer' }],
]);

export interface MetricSetting {
  rank: number;
  /** The unit of the coarsest type that the runs compute in. */
  unit: number;
  rtol?: number;
  /** B's loss and norm are this many times A's by convention. */
  lossFactor: number;
  /** The steps walked in detail and found to agree. Their layers say more than these numbers can. */
  vouched: ReadonlySet<number>;
  /** By walked step: how far apart its activations were, as that would show in the loss. */
  drift: ReadonlyMap<number, number>;
  /** By walked step: the typical error in the weights' gradients. */
  gradientDrift?: ReadonlyMap<number, number>;
}

export interface MetricOutcome {
  summaries: Record<string, MetricSummary>;
  /** For each metric, its first divergent step, its first doubtful one, or else its closest to the limit. */
  checks: Check[];
  /** Metrics that differ where everything in detail agrees, and so are not the same quantity. */
  unlike: string[];
}

interface Point {
  step: number;
  a: number;
  b: number;
  /** b − a over the size of a. */
  signed: number;
  noise: number;
}

function pointsOf(name: string, a: Metrics, b: Metrics, baseline: Metrics | undefined, factor: number): Point[] {
  const values = a.columns.get(name) ?? new Map<number, number>();
  const finite = [...values.values()].filter(Number.isFinite).map(Math.abs);
  const floor = LOSS_FLOOR * (name === 'lr' ? largest(finite) : (finite[0] ?? 0));
  const relative = (x: number, y: number): number => {
    if (Number.isFinite(x) && Number.isFinite(y))
      return x === y ? 0 : (y - x) / (Math.max(Math.abs(x), floor) || Math.abs(y));
    return Number.isFinite(x) === Number.isFinite(y) ? 0 : Infinity;
  };
  return a.steps.flatMap((step) => {
    const [x, y, again] = [values.get(step), b.columns.get(name)?.get(step), baseline?.columns.get(name)?.get(step)];
    if (x === undefined || y === undefined) return [];
    return { step, a: x, b: y, signed: relative(x, y / factor), noise: Math.abs(relative(x, again ?? x)) };
  });
}

/** The start of the first stretch in which B stays well to one side of A. */
function lastingGap(points: Point[]): Point | undefined {
  for (let start = 0; start + GAP.steps <= points.length; start++) {
    if (Math.abs(points[start]!.signed) < GAP.size) continue;
    const stretch = points.slice(start, start + GAP.steps);
    const mean = sum(stretch.map(({ signed }) => signed)) / GAP.steps;
    const agreeing = stretch.filter(({ signed }) => signed * mean > 0).length;
    const noise = baselineNoise(sum(stretch.map((point) => point.noise)) / GAP.steps).limit;
    if (Math.abs(mean) > Math.max(GAP.size, noise) && agreeing >= GAP.oneSided * GAP.steps) return stretch[0];
  }
  return undefined;
}

/** For each step: the largest error in the points before it, and in the `walked` steps from `reach` steps before it on. */
function largestBefore(
  steps: readonly number[],
  points: Point[],
  walked: ReadonlyMap<number, number>[],
  reach = Infinity,
): Map<number, number> {
  const errors = new Map(points.map(({ step, signed }) => [step, Math.abs(signed)]));
  const before = new Map<number, number>();
  let [inPoints, inWalks, lastWalk] = [0, 0, 0];
  for (const step of steps) {
    if (step - lastWalk > reach) inWalks = 0;
    for (const error of walked.flatMap((errors) => errors.get(step) ?? []))
      [inWalks, lastWalk] = [Math.max(inWalks, error), step];
    before.set(step, Math.max(inPoints, inWalks));
    // The norm of a step that overflowed on one side says nothing of the next.
    if (Number.isFinite(errors.get(step))) inPoints = Math.max(inPoints, errors.get(step)!);
  }
  return before;
}

/**
 * `isWalked`: the step's layers were judged, which says more than this number can. `mostNoise` is the largest that the
 * baseline shows in any step.
 */
function judgePoint(
  error: number,
  site: StepSite,
  isWalked: boolean,
  mostNoise: number,
): Pick<Check, 'status' | 'doubt'> & Tolerance {
  const usual = stepValue(site);
  if (error > usual.limit) {
    if (isWalked || error > illConditioned(site).limit) return { ...usual, status: 'diverged' };
    // The step at which a tie flips is a matter of chance, so the baseline may show the same noise later.
    const measured = baselineNoise(mostNoise);
    return error <= measured.limit ? { ...measured, status: 'ok' } : { ...usual, status: 'doubtful', doubt: 'noise' };
  }
  const close = isWalked ? undefined : lossAfterAgreement(site);
  if (!close) return { ...usual, status: 'ok' };
  if (error > close.certain.limit) return { ...close.certain, status: 'diverged' };
  if (error > close.suspicious.limit) return { ...close.suspicious, status: 'doubtful' };
  return { ...(close.suspicious.limit < usual.limit ? close.suspicious : usual), status: 'ok' };
}

/** What a gap that opens slowly at `step` means. With a baseline, its noise has been allowed for already. */
export function slowGapAt(
  step: number,
  { gradientDrift, vouched }: Pick<MetricSetting, 'gradientDrift' | 'vouched'>,
  hasBaseline: boolean,
): Pick<Check, 'status' | 'doubt'> {
  const earlier = [...(gradientDrift ?? [])].flatMap(([walked, error]) =>
    walked < step && vouched.has(walked) ? error : [],
  );
  return !hasBaseline && isChaotic(largest(earlier))
    ? { status: 'doubtful', doubt: 'noise' }
    : { status: 'diverged', doubt: undefined };
}

type Drifts = Record<'drift' | 'gradientDrift', ReadonlyMap<number, number>>;

function checksOf(name: string, points: Point[], drifts: Drifts, setting: MetricSetting): Check[] {
  const { kind, stage } = BUILT_IN.get(name) ?? { kind: 'named', stage: 'loss' };
  const { unit, rtol, rank } = setting;
  const mostNoise = largest(points.map((point) => point.noise));
  let [own, noise] = [0, 0];
  return points.map(({ step, ...point }): Check => {
    const error = Math.abs(point.signed);
    noise = Math.max(noise, point.noise);
    const site = {
      kind,
      step,
      unit,
      own,
      noise,
      drift: drifts.drift.get(step) ?? 0,
      gradientDrift: drifts.gradientDrift.get(step),
    };
    own = Math.max(own, error);
    const { limit, reason, ...outcome } =
      rtol === undefined
        ? judgePoint(error, site, setting.vouched.has(step), mostNoise)
        : { ...fixedLimit(rtol), status: error > rtol ? ('diverged' as const) : ('ok' as const) };
    const measured = Number.isFinite(error) ? { error } : { error: null, mismatch: 'non-finite' as const };
    const place = { step, rank, stage, a: name, b: name, kind: 'metric', slot: '', inputError: null } as const;
    return {
      ...place,
      ...measured,
      limit: Math.min(limit, Number.MAX_VALUE),
      limitReason: reason,
      ...outcome,
      values: [point.a, point.b],
    };
  });
}

export function judgeMetrics(
  a: Metrics,
  b: Metrics,
  baseline: Metrics | undefined,
  setting: MetricSetting,
): MetricOutcome {
  const names = [...new Set([...BUILT_IN.keys(), ...a.columns.keys()])].filter(
    (name) => name !== 'overflow' && !name.startsWith(ITERATIONS),
  );
  const factor = (name: string): number => (name === 'loss' || name === 'global_norm' ? setting.lossFactor : 1);
  const series = new Map(names.map((name) => [name, pointsOf(name, a, b, baseline, factor(name))]));
  const norms = series.get('global_norm')!;
  const drifts = {
    drift: largestBefore(a.steps, series.get('loss')!, [setting.drift]),
    gradientDrift: largestBefore(
      norms.length > 0 ? a.steps : [],
      norms,
      [setting.drift, setting.gradientDrift ?? new Map()],
      WALK_REACH,
    ),
  };
  const outcome: MetricOutcome = { summaries: {}, checks: [], unlike: [] };
  for (const [name, points] of series) {
    const checks = checksOf(name, points, drifts, setting);
    const gap = name === 'loss' && setting.rtol === undefined ? lastingGap(points) : undefined;
    const atGap = gap && checks[points.indexOf(gap)]!;
    if (atGap && atGap.status !== 'diverged')
      Object.assign(atGap, {
        ...slowGapAt(atGap.step, setting, baseline !== undefined),
        limit: Math.min(GAP.size, atGap.limit),
      });
    let first = checks.find(({ status }) => status === 'diverged');
    const isUnlike =
      first && name !== 'loss' && BUILT_IN.has(name) && setting.vouched.has(first.step) && first.error !== null;
    if (isUnlike) outcome.unlike.push(name);
    const doubtful = isUnlike ? undefined : checks.find(({ status }) => status === 'doubtful');
    if (isUnlike) first = undefined;
    const within = checks.filter(({ status }) => status === 'ok');
    const closest = within.reduce((x, y) => (y.error! / y.limit > x.error! / x.limit ? y : x), within[0]!);
    outcome.checks.push(...[first ?? doubtful ?? closest].filter(Boolean));
    const maxError = checks.length > 0 ? largest(checks.map(({ error }) => error ?? 0)) : null;
    if (points.length > 0 || BUILT_IN.has(name))
      outcome.summaries[BUILT_IN.get(name)?.kind ?? name] ??= {
        steps: points.length,
        firstDivergentStep: first?.step ?? null,
        maxError,
      };
  }
  return outcome;
}
