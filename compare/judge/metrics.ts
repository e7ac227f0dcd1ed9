// The numbers that are recorded at every step. Honest runs drift apart, but gradually: a fault shows as a jump far
// above the differences so far, or as a gap that opens to one side and stays.
import { largest, sum } from '../../src/collections';
import { ITERATIONS, type Metrics } from '../../src/run/metrics';
import { DTYPES } from '../../src/tensor/dtype';
import type { Check, MetricSummary, Stage } from '../model/result';
import { BASELINE_MARGIN } from '../tolerance/rounding';

/** How many times the largest difference so far one step may add. */
const JUMP = 30;
const FLIPS = 8;
/** A lasting gap: over this many steps, nearly all on one side, and this share of the loss on average. */
const GAP = { steps: 30, oneSided: 0.95, size: 0.2 };
/** A loss that has fallen below this share of its first value is measured against that share. */
const LOSS_FLOOR = 0.1;

interface Rule {
  key: string;
  stage: Stage;
  /** The limit in the first step, and the least limit later, in float32. One flipped ReLU can move a small model's norm by 1%. */
  first: number;
  later: number;
}

const RULES: Record<string, Rule> = {
  loss: { key: 'loss', stage: 'loss', first: 2e-5, later: 1e-3 },
  global_norm: { key: 'globalNorm', stage: 'backward', first: 2e-2, later: 5e-2 },
  lr: { key: 'lr', stage: 'optimizer', first: 1e-5, later: 1e-5 },
};

export interface MetricSetting {
  rank: number;
  /** The unit of the coarsest type that the runs compute in. */
  unit: number;
  rtol?: number;
  /** B's loss and norm are this many times A's by convention. */
  lossFactor: number;
  /** The steps walked in detail and found to agree. Their layers say more than these numbers can. */
  vouched: ReadonlySet<number>;
  /** The largest error that each walked step accepted in the weights, by step. */
  drift: ReadonlyMap<number, number>;
}

export interface MetricOutcome {
  summaries: Record<string, MetricSummary>;
  /** For each metric, its first divergent step or else its closest to the limit. */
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
    const noise = (BASELINE_MARGIN * sum(stretch.map((point) => point.noise))) / GAP.steps;
    if (Math.abs(mean) > Math.max(GAP.size, noise) && agreeing >= GAP.oneSided * GAP.steps) return stretch[0];
  }
  return undefined;
}

export function judgeMetrics(
  a: Metrics,
  b: Metrics,
  baseline: Metrics | undefined,
  setting: MetricSetting,
): MetricOutcome {
  const names = [...new Set([...Object.keys(RULES), ...a.columns.keys()])].filter(
    (name) => name !== 'overflow' && !name.startsWith(ITERATIONS),
  );
  const factor = (name: string): number => (name === 'loss' || name === 'global_norm' ? setting.lossFactor : 1);
  const series = new Map(names.map((name) => [name, pointsOf(name, a, b, baseline, factor(name))]));
  const outcome: MetricOutcome = { summaries: {}, checks: [], unlike: [] };

  // How far apart the runs had drifted before each step, by the loss and by the weights where those were compared.
  const driftBefore = new Map<number, number>();
  const lossErrors = new Map(series.get('loss')!.map(({ step, signed }) => [step, Math.abs(signed)]));
  a.steps.reduce((drift, step) => {
    driftBefore.set(step, (drift = Math.max(drift, setting.drift.get(step) ?? 0)));
    return Math.max(drift, lossErrors.get(step) ?? 0);
  }, 0);

  for (const [name, points] of series) {
    const rule = Object.hasOwn(RULES, name)
      ? RULES[name]!
      : { ...RULES.global_norm!, key: name, stage: 'loss' as const, first: 2e-5 };
    const coarse =
      name === 'lr' || setting.unit <= DTYPES.float32.unit ? 0 : (name === 'global_norm' ? 64 : 8) * setting.unit;
    let [own, noise] = [0, 0];
    const checks = points.map((point): Check => {
      const error = Math.abs(point.signed);
      const before = driftBefore.get(point.step) ?? 0;
      // Drift flips ReLUs, which moves a gradient by the root of the share that flips.
      const flips = name === 'global_norm' ? FLIPS * Math.sqrt(before) : 0;
      const drift = name === 'lr' ? 0 : Math.max(JUMP * own, JUMP * before, flips);
      noise = Math.max(noise, BASELINE_MARGIN * point.noise);
      own = Math.max(own, error);
      const limit =
        setting.rtol ??
        Math.min(Math.max(point.step === 1 ? rule.first : rule.later, coarse, drift, noise), Number.MAX_VALUE);
      const measured = Number.isFinite(error) ? { error } : { error: null, mismatch: 'non-finite' as const };
      const status = error > limit ? 'diverged' : 'ok';
      return {
        step: point.step,
        rank: setting.rank,
        stage: rule.stage,
        a: name,
        b: name,
        ...measured,
        limit,
        kind: 'metric',
        slot: '',
        inputError: null,
        status,
        values: [point.a, point.b],
      };
    });
    const gap = name === 'loss' && setting.rtol === undefined ? lastingGap(points) : undefined;
    if (gap)
      Object.assign(checks[points.indexOf(gap)]!, {
        status: 'diverged',
        limit: Math.min(GAP.size, checks[points.indexOf(gap)]!.limit),
      });
    let first = checks.find(({ status }) => status === 'diverged');
    if (
      first &&
      name !== 'loss' &&
      Object.hasOwn(RULES, name) &&
      setting.vouched.has(first.step) &&
      first.error !== null
    ) {
      outcome.unlike.push(name);
      first = undefined;
    }
    const within = checks.filter(({ status }) => status === 'ok');
    const closest = within.reduce((x, y) => (y.error! / y.limit > x.error! / x.limit ? y : x), within[0]!);
    outcome.checks.push(...[first ?? closest].filter(Boolean));
    const maxError = checks.length > 0 ? largest(checks.map(({ error }) => error ?? 0)) : null;
    if (points.length > 0 || Object.hasOwn(RULES, name)) {
      outcome.summaries[rule.key] ??= { steps: points.length, firstDivergentStep: first?.step ?? null, maxError };
    }
  }
  return outcome;
}
