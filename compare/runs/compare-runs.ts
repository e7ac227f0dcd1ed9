// Compares two recorded runs: each rank, each step that both have in detail, and the numbers of every step.
import path from 'node:path';
import { largest } from '../../src/collections';
import type { Metrics } from '../../src/run/metrics';
import type { Run } from '../../src/run/reader';
import { DTYPES } from '../../src/tensor/dtype';
import { diagnose } from '../causes/index';
import { analyse } from '../curves/analyse';
import { PATTERNS } from '../curves/patterns';
import { logOfMetrics } from '../curves/run-log';
import type { ParameterHistory } from '../judge/context';
import { Ledger, type Entry } from '../judge/ledger';
import { judgeMetrics } from '../judge/metrics';
import { unitOf } from '../judge/noise';
import { judgeStep } from '../judge/step';
import type { CompareSettings } from '../options';
import type { Cause, Check, Comparison, Finding, MetricSummary, PatternName } from '../result';
import { contextOf, earliest, NO_METRIC, stagesOf, tensorFindings } from '../summary';
import { loadStep, type Ranks } from './compare-step';
import { CoverageCounter } from './coverage';
import { agreementFindings, gapsIn, iterationFindings, nextStep, settingsFindings } from './findings';

const frameworkOf = (run: Run): string => run.manifest.framework?.name ?? '';

const MAX_LABEL = 24;
/** Over fewer steps, a slow gap cannot be told from honest drift. */
const LONG_RUN = 50;

/** What to call the runs in a sentence: their folders' names, if those are short and differ. */
function labelsOf(a: Run, b: Run): [string, string] {
  const [x, y] = [path.basename(path.resolve(a.path)), path.basename(path.resolve(b.path))];
  return x === y || Math.max(x.length, y.length) > MAX_LABEL ? ['A', 'B'] : [x, y];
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

class RunComparison {
  private checks: Check[] = [];
  /** What is to blame in the earliest step that has any, with the rest of that step. */
  private readonly culprits = new Map<Check, { entry: Entry; others: Entry[] }>();
  private readonly blamed = new Set<number>();
  private readonly coverage = new CoverageCounter();
  private readonly findings = new Map<string, Finding>();
  private readonly steps = new Set<number>();
  private readonly metrics: Comparison['metrics'] = { loss: NO_METRIC, globalNorm: NO_METRIC, lr: NO_METRIC };
  private readonly frameworks: { a: string; b: string };
  private readonly filtered: boolean;
  private curves?: Comparison['curves'];
  private pattern?: PatternName;

  constructor(
    private readonly a: Run,
    private readonly b: Run,
    private readonly settings: CompareSettings,
  ) {
    this.frameworks = { a: frameworkOf(a), b: frameworkOf(b) };
    this.filtered = a.manifest.include.length + b.manifest.include.length > 0;
  }

  private note(id: string, message: string): void {
    if (!this.findings.has(id)) this.findings.set(id, { id, message });
  }

  async addRank(ranks: Ranks, progress: (share: number) => void): Promise<void> {
    const { frameworks, filtered, settings } = this;
    const steps = ranks.a.steps.filter((step) => ranks.b.steps.includes(step));
    const walked = {
      rank: ranks.a.rank,
      unit: DTYPES.float32.unit,
      rtol: settings.rtol,
      lossFactor: 1,
      vouched: new Set<number>(),
      drift: new Map<number, number>(),
    };
    const history = new Map<string, ParameterHistory>();
    const checks: Check[][] = [];
    let namedError = 0;
    for (const [index, step] of steps.entries()) {
      const { pairs, lossFactor } = await loadStep(ranks, step, settings, (share) =>
        progress((index + share) / steps.length),
      );
      const ledger = new Ledger(step, ranks.a.rank, settings.rtol);
      namedError = judgeStep(pairs, { ledger, frameworks, filtered, history }, namedError);
      const own = ledger.close();
      checks.push(own);
      const first = earliest(own, 'diverged');
      if (first && step <= Math.min(...this.blamed)) {
        for (const entry of ledger.entries)
          if (entry.check.status === 'diverged') this.culprits.set(entry.check, { entry, others: ledger.entries });
      }
      if (first) this.blamed.add(step);
      else if (own.some(({ kind }) => kind === 'update')) walked.vouched.add(step);
      walked.unit = Math.max(walked.unit, unitOf(pairs.all.flatMap(({ a, b }) => [a, b])));
      walked.drift.set(
        step,
        largest(
          own.map((check) =>
            check.kind === 'output' && check.status === 'ok' && check.error! < 0.1 ? check.error! / 8 : 0,
          ),
        ),
      );
      if (lossFactor !== 1) {
        walked.lossFactor = lossFactor;
        this.note(
          'loss-scale',
          `B's loss is ${Number(lossFactor.toPrecision(4))} times A's, which is undone before the optimizer`,
        );
      }
      if (pairs.a.passes.length !== pairs.b.passes.length) {
        const counts = `${pairs.a.passes.length} in A, ${pairs.b.passes.length} in B`;
        this.note('micro-batches', `the micro-batches differ (${counts}), so the layers were not compared one by one`);
      }
      for (const { id, message } of settingsFindings(pairs, frameworks)) this.note(id, message);
      this.coverage.add(pairs);
      this.steps.add(step);
      progress((index + 1) / steps.length);
    }

    const [metricsA, metricsB] = [ranks.a.metrics(), ranks.b.metrics()];
    const { summaries, unlike, checks: numbers } = judgeMetrics(metricsA, metricsB, ranks.baseline?.metrics(), walked);
    const slow = this.addCurves(metricsA, metricsB, ranks, walked.lossFactor, summaries, numbers);
    numbers.push(...slow);
    for (const [key, summary] of Object.entries(summaries)) {
      Object.defineProperty(this.metrics, key, {
        value: mergeSummary(Object.hasOwn(this.metrics, key) ? this.metrics[key] : undefined, summary),
        enumerable: true,
        configurable: true,
      });
    }
    if (unlike.length > 0)
      this.note(
        'unlike-metrics',
        `${unlike.join(' and ')}: not compared, as the runs differ in it while their updates agree`,
      );
    for (const { id, message } of iterationFindings(metricsA, metricsB)) this.note(id, message);
    if (metricsA.steps.length !== metricsB.steps.length)
      this.note('length', `A ran ${metricsA.steps.length} steps and B ${metricsB.steps.length}`);
    // In a step that was walked, a number that differs adds nothing to the layer that made it differ.
    this.checks = this.checks.concat(
      checks.flat(),
      numbers.filter((check) => !this.blamed.has(check.step)),
    );
  }

  /** Gives the numbers the analysis that logs get. Returns the start of a slow gap in the loss, if that is the first sign. */
  private addCurves(
    a: Metrics,
    b: Metrics,
    ranks: Ranks,
    lossFactor: number,
    summaries: Record<string, MetricSummary>,
    numbers: Check[],
  ): Check[] {
    const again = ranks.baseline && logOfMetrics(ranks.baseline.metrics());
    const analysis = analyse(logOfMetrics(a), logOfMetrics(b), again, this.settings.rtol);
    this.curves ??= analysis.curves;
    for (const [key, summary] of Object.entries(analysis.summaries))
      summaries[key] = { ...summary, ...summaries[key]! };
    const known = earliest(numbers, 'diverged');
    const own = analysis.checks.find((check) => check.a === 'loss' && check.status === 'diverged');
    const slow =
      own &&
      lossFactor === 1 &&
      own.measure === 'gap' &&
      own.step > 2 &&
      analysis.summaries.loss.steps >= LONG_RUN &&
      own.step < (known?.step ?? Infinity);
    if (slow) summaries.loss!.firstDivergentStep = own.step;
    if (known ?? slow) this.pattern ??= analysis.first ? analysis.pattern : 'jump';
    return slow ? [{ ...own, rank: ranks.a.rank, stage: 'loss' }] : [];
  }

  /** Why agreement in what was compared would not show that the runs are aligned. */
  private doubt(): string | undefined {
    const { a, b } = this;
    const empty = [a, b].find((run) =>
      run.ranks.every((rank) => rank.steps.length + rank.metrics().steps.length === 0),
    );
    if (empty) return `${empty.path} holds no complete step`;
    if (a.ranks.map(({ rank }) => rank).join() !== b.ranks.map(({ rank }) => rank).join()) {
      return `the runs have different ranks (${a.ranks.length} in A, ${b.ranks.length} in B)`;
    }
    if (this.steps.size === 0 && [a, b].some((run) => run.ranks.some((rank) => rank.steps.length > 0))) {
      return 'no step was recorded in detail in both runs; record them with the same --steps';
    }
    if (a.manifest.mode !== b.manifest.mode)
      return `only ${a.manifest.mode === 'training' ? 'A' : 'B'} trains, so only the forward pass was compared`;
    const doubtful = earliest(this.checks, 'doubtful');
    if (doubtful)
      return `${doubtful.a} differs by more than rounding in step ${doubtful.step}, but what could explain that was not recorded`;
    return this.checks.length === 0 ? 'the runs have nothing in common to compare' : undefined;
  }

  result(): Comparison {
    const { a, b, checks } = this;
    if (this.steps.size > 0) this.settings.map.refuseUnused();
    const found = earliest(checks, 'diverged');
    const reason = this.coverage.shortfall(found !== null, this.filtered) ?? (found ? undefined : this.doubt()) ?? null;
    const first = reason ? null : found;
    const steps = [...this.steps].sort((x, y) => x - y);
    const own = [...this.findings.values()].filter(({ id }) => !(first && id === 'settings'));
    const rates = (check: Check): (number | undefined)[] =>
      [a, b].map((run) =>
        run.ranks
          .find(({ rank }) => rank === check.rank)
          ?.metrics()
          .columns.get('lr')
          ?.get(check.step),
      );
    const [labelA, labelB] = labelsOf(a, b);
    const sides = {
      a: { label: labelA, framework: this.frameworks.a },
      b: { label: labelB, framework: this.frameworks.b },
    };
    const causesOf = (check: Check): Cause[] =>
      diagnose({ check, ...this.culprits.get(check), rates: rates(check), ...sides });
    const isolated = b.manifest.steering?.includes('isolate') && first?.stage === 'forward';
    const faulty = isolated
      ? checks.filter(
          ({ status, step, rank, stage }) =>
            status === 'diverged' && step === first.step && rank === first.rank && stage === 'forward',
        )
      : undefined;
    return {
      schema: 1,
      verdict: reason ? 'inconclusive' : first ? 'diverged' : 'aligned',
      reason,
      first,
      causes: first ? causesOf(first) : [],
      faults: faulty?.map((check) => ({ check, causes: causesOf(check) })),
      findings: [
        ...gapsIn(a, 'A'),
        ...gapsIn(b, 'B'),
        ...own,
        ...tensorFindings(checks, true),
        ...(found ? [] : agreementFindings(checks)),
      ],
      coverage: this.coverage.result(),
      metrics: this.metrics,
      pattern:
        first?.kind === 'metric' && this.pattern
          ? { id: this.pattern, message: PATTERNS[this.pattern].what }
          : undefined,
      steps,
      stages: reason && found ? {} : stagesOf(checks, first),
      context: reason && found ? [] : contextOf(checks, first ?? earliest(checks, 'doubtful')),
      next: nextStep(a, b, first, steps, first !== null && causesOf(first).length > 0),
      a: { path: a.path, kind: 'run', framework: a.manifest.framework?.name },
      b: { path: b.path, kind: 'run', framework: b.manifest.framework?.name },
      checks,
      layers: { a: a.manifest.layers, b: b.manifest.layers },
      curves: this.curves,
    };
  }
}

export async function compareRuns(
  a: Run,
  b: Run,
  baseline: Run | undefined,
  settings: CompareSettings,
): Promise<Comparison> {
  const comparison = new RunComparison(a, b, settings);
  for (const [index, rankA] of a.ranks.entries()) {
    const [rankB, again] = [b, baseline].map((run) => run?.ranks.find(({ rank }) => rank === rankA.rank));
    const progress = (share: number): void => settings.onProgress?.(index + share, a.ranks.length);
    if (rankB)
      await comparison.addRank({ a: rankA, b: rankB, baseline: again, labels: { a: a.path, b: b.path } }, progress);
  }
  return comparison.result();
}
