// Compares two logs, or a log and the numbers of a run.
import { andMore } from '../../src/collections';
import type { Log } from '../../src/logs/log';
import { brief } from '../model/brief';
import type { CompareSettings } from '../model/options';
import type { Cause, Check, Comparison, Finding, Gap, Side } from '../model/result';
import { leftOut, unchecked } from '../verdict/account';
import { conclude } from '../verdict/conclude';
import { coverageOf } from '../verdict/summary';
import { align } from './align';
import { analyse, type Analysis } from './analyse';
import { comparableLoss } from './auxiliary';
import { FLOORS } from './detect';
import { compareLocalNorms } from './local-norms';
import { median } from './noise';
import { PATTERNS } from './patterns';
import { numberedThrough, renumbered } from './steps';

const percent = (share: number): string => `${Number((100 * share).toPrecision(2))}%`;

/** A log that starts at 0 counts from there, unless it fits the other better with its step 0 as an extra line. */
function fromOne(log: Log, other: Log): Log {
  const startOf = ({ series }: Log): number | undefined => (series.loss ?? series.globalNorm ?? series.lr)?.steps[0];
  if (startOf(log) !== 0) return log;
  const shifted = renumbered(log, (step) => step + 1, 'its steps count from 0, so 1 is added');
  const miss = (one: Log): number => {
    const { a = [], b = [] } = one.series.loss && other.series.loss ? align(one.series.loss, other.series.loss) : {};
    return a.length > 0 ? median(a.slice(0, 200).map((value, at) => Math.abs(value - b[at]!) || 0)) : Infinity;
  };
  return startOf(other) === 0 || miss(shifted) <= miss(log) ? shifted : log;
}

function prepared(log: Log, other: Log, perEpoch: number | undefined): Log {
  const [own, theirs] = [numberedThrough(log, other, perEpoch), numberedThrough(other, log, perEpoch)];
  const result = fromOne(own, theirs);
  const { loss, note } = comparableLoss(result, fromOne(theirs, own));
  return {
    ...result,
    series: { ...result.series, ...(loss && { loss }) },
    notes: note ? [...result.notes, note] : result.notes,
  };
}

function findingsOf(a: Log, b: Log, { loss, first, rateShifted }: Analysis): Finding[] {
  const [endA, endB] = [a, b].map(({ series }) => series.loss?.steps[series.loss.steps.length - 1]);
  const skips = [a, b].map(({ series }) => series.overflow?.steps.length ?? 0);
  const start =
    loss && !first && loss.steps[0] === 1 && !loss.rough
      ? Math.abs(loss.gaps[0]!) - loss.rounding[0]! / Math.abs(loss.a[0]!)
      : 0;
  const found: [string, string | false | undefined][] = [
    ...a.notes.map((note): [string, string] => ['log', `A: ${note}`]),
    ...b.notes.map((note): [string, string] => ['log', `B: ${note}`]),
    [
      'rough',
      loss?.rough && 'one side logs means and the other only some of their steps, so only a large gap would show',
    ],
    ['length', loss && endA !== endB && `A logs up to step ${endA} and B up to ${endB}`],
    [
      'lr-offset',
      rateShifted && 'the learning rates are up to one step apart, as frameworks log them before or after the step',
    ],
    ['overflow', skips.some(Boolean) && `steps skipped for overflow: ${skips[0]} in A, ${skips[1]} in B`],
    [
      'non-finite',
      !first && loss?.a.some((value) => !Number.isFinite(value)) && 'both losses are NaN or Inf in the same steps',
    ],
    [
      'first-loss',
      start > FLOORS.loss.early &&
        `the first losses differ by ${percent(start)}: within the scatter, but more than equal weights and data give`,
    ],
    [
      'blunt',
      loss &&
        !first &&
        `a lasting gap of under ${percent(loss.sensitivity)} would not show in a log; mg-dump sees far smaller faults`,
    ],
  ];
  return found.flatMap(([id, message]) => (message ? { id, message } : []));
}

function causesOf({ a, step, values, mismatch }: Check): Cause[] {
  if (a === 'lr')
    return [
      {
        id: 'learning-rate',
        message: `the learning rate of step ${step} is ${brief(values![0])} in A and ${brief(values![1])} in B`,
        fix: 'use the same rate, warm-up and schedule in B',
      },
    ];
  const side = (a === 'overflow' ? values?.[0] : !Number.isFinite(values?.[0])) ? 'A' : 'B';
  return mismatch === 'non-finite'
    ? [
        {
          id: 'overflow',
          message: `${a === 'overflow' ? 'skipped steps' : 'NaN or Inf'} from step ${step}, in ${side} only`,
          fix: `check the dtype and the loss scale in ${side}`,
        },
      ]
    : [];
}

/** A log may end up to one line before the other, as two tools log at different steps and a last line may be cut. */
function earlyEnd(a: Log, b: Log): Gap[] {
  const [x, y] = [a, b].map(({ series }) => Array.from(series.loss?.steps ?? []).slice(-2)) as [number[], number[]];
  if (x.length === 0 || y.length === 0) return [];
  const [endA, endB] = [x.at(-1)!, y.at(-1)!];
  const count = Math.abs(endA - endB);
  if (count <= Math.max(endA - x[0]!, endB - y[0]!, 1)) return [];
  const [short, long] = endA < endB ? 'AB' : 'BA';
  const message = `the logs agree up to step ${Math.min(endA, endB)}, but ${short} ends there and ${long} goes on to step ${Math.max(endA, endB)}`;
  return [
    {
      ...unchecked('step', [], message, {
        why: `run ${short} to the end, or cut ${long}'s log at that step`,
        commands: [],
      }),
      count,
    },
  ];
}

/** What a script logs is the user's choice, so what only one side logs is outside the verdict. */
function loneSeries(metrics: string[], localNorms: string[]): Gap[] {
  return [
    leftOut('metric', metrics, `only one side logs ${metrics.join(' and ')}`),
    leftOut('parameter', localNorms, `only one side logs the norm of ${andMore(localNorms)}`),
  ].filter(({ names }) => names.length > 0);
}

export function compareLogs(
  sides: { a: Side; b: Side },
  logA: Log,
  logB: Log,
  second: Log | undefined,
  settings: CompareSettings,
): Comparison {
  const { stepsPerEpoch, rtol } = settings;
  const [a, b] = [prepared(logA, logB, stepsPerEpoch), prepared(logB, logA, stepsPerEpoch)];
  const analysis = analyse(a, b, second && prepared(second, logB, stepsPerEpoch), rtol);
  const norms = compareLocalNorms(a, b, settings);
  if (norms.checks.length > 0) settings.map.refuseUnused();
  const [worst] = norms.checks;
  // A weight's own norm says more than the global one, but nothing once the losses differ.
  const byWeight =
    worst?.status === 'diverged' &&
    (!analysis.first ||
      worst.step < analysis.first.step ||
      (worst.step === analysis.first.step && analysis.pattern === 'backward'));
  const [first = null, pattern] = byWeight
    ? [worst, worst.step === 1 ? ('backward' as const) : ('unknown' as const)]
    : [analysis.first, analysis.pattern];
  const checks = [...analysis.checks, ...norms.checks];
  for (const check of checks) if (check.status === 'diverged' && check !== first) check.status = 'inherited';

  const { loss, globalNorm } = analysis.summaries;
  const finite = analysis.loss?.a.some(Number.isFinite) ?? globalNorm.steps + norms.checks.length > 0;
  const sparse = analysis.loss?.rough && loss.steps < 8;
  const shared = Math.max(loss.steps, globalNorm.steps);
  const only = (own: Log, other: Log): string[] =>
    (['loss', 'globalNorm', 'lr'] as const).filter((name) => own.series[name] && !other.series[name]);
  const { paired, unpairedA, unpairedB } = norms.coverage;
  const gaps = [...earlyEnd(a, b), ...loneSeries([...only(a, b), ...only(b, a)], [...unpairedA, ...unpairedB])];
  if (!finite || sparse) {
    const few = 'the few steps that both logs have cannot be compared';
    gaps.unshift(unchecked('step', [], shared > 0 ? few : 'the logs have no loss or gradient norm at the same step'));
  }
  const checked = { metric: analysis.checks.length, step: shared, ...(paired > 0 && { parameter: paired }) };
  return conclude({
    account: { checked, harmless: [], unchecked: gaps },
    first,
    causes: first ? causesOf(first) : [],
    findings: findingsOf(a, b, { ...analysis, first: first ?? undefined }),
    coverage: coverageOf(analysis.checks.length + paired, [...only(a, b), ...unpairedA], [...only(b, a), ...unpairedB]),
    metrics: analysis.summaries,
    pattern: { id: pattern, message: PATTERNS[pattern].what },
    stages: first ? { [first.stage]: 'diverged' } : {},
    context: norms.checks.slice(0, 3),
    next: first ? { why: PATTERNS[pattern].next, commands: [] } : null,
    ...sides,
    checks,
    curves: analysis.curves,
  });
}
