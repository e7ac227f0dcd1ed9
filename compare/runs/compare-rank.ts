// Compares one rank of two runs: each step that both have in detail, and the numbers of every step. What it yields is
// plain data, so that a worker thread can do it.
import { largest } from '../../src/collections';
import type { Metrics } from '../../src/run/metrics';
import { DTYPES } from '../../src/tensor/dtype';
import type { Evidence } from '../causes/evidence';
import { analyse } from '../curves/analyse';
import { logOfMetrics } from './run-log';
import type { ParameterHistory } from '../judge/context';
import { Ledger } from '../judge/ledger';
import { judgeMetrics, type MetricSetting } from '../judge/metrics';
import { unitOf } from '../tolerance/rounding';
import { judgeStep } from '../judge/step';
import type { CompareSettings } from '../model/options';
import { digestOf, type Digest } from '../ranks/replicas';
import type { Screen } from '../ranks/screen';
import type { Cause, Check, Comparison, MetricSummary, PatternName } from '../model/result';
import { earliest } from '../verdict/summary';
import { loadStep, type Ranks } from './compare-step';
import { CoverageCounter, type CoverageData } from '../verdict/coverage';
import { iterationFindings, settingsFindings } from './findings';

/** Over fewer steps, a slow gap cannot be told from honest drift. */
const LONG_RUN = 50;

/** A rank that `leads` leaves a precedent, by which one that has it may be screened. */
type Task = Ranks & { leads?: boolean; precedent?: Precedent };

export type Sides = Pick<Evidence, 'a' | 'b'>;

export interface Fault {
  check: Check;
  causes: Cause[];
  /** How far into its step's walk it is. */
  position: number;
}

type Walked = Omit<MetricSetting, 'rank' | 'rtol'> & { vouched: Set<number>; drift: Map<number, number> };

/** What a rank that was judged in full leaves for those that are like it. */
export interface Precedent {
  rank: number;
  screens: Map<number, Screen | undefined>;
  walked: Walked;
}

export interface RankOutcome {
  precedent?: Precedent;
  checks: Check[];
  /** The first divergence, and after --isolate the other layers of that pass which make error. */
  faults: Fault[];
  /** Messages by id. */
  notes: Map<string, string>;
  steps: number[];
  coverage: CoverageData;
  summaries: Record<string, MetricSummary>;
  curves: Comparison['curves'];
  pattern?: PatternName;
  digests: Record<'a' | 'b', Digest[]>;
}

class RankComparison {
  private readonly notes = new Map<string, string>();
  private readonly coverage = new CoverageCounter();
  private readonly digests: RankOutcome['digests'] = { a: [], b: [] };
  private readonly history = new Map<string, ParameterHistory>();
  private readonly blamed = new Set<number>();
  private readonly culprits: (Pick<Evidence, 'check' | 'entry' | 'others'> & { position: number })[] = [];
  private walked: Walked = { unit: DTYPES.float32.unit, lossFactor: 1, vouched: new Set(), drift: new Map() };
  private readonly screens: Precedent['screens'] = new Map();
  private namedError = 0;

  constructor(
    private readonly ranks: Task,
    private readonly sides: Sides,
    private readonly settings: CompareSettings,
  ) {}

  private note(id: string, message: string): void {
    if (!this.notes.has(id)) this.notes.set(id, message);
  }

  private async walk(step: number, progress: (share: number) => void): Promise<Check[]> {
    const { ranks, sides, settings, walked, history } = this;
    const { pairs, lossFactor, rows } = await loadStep(ranks, step, settings, progress);
    const frameworks = { a: sides.a.framework, b: sides.b.framework };
    const filtered = ranks.a.manifest.include.length + ranks.b.manifest.include.length > 0;
    const ledger = new Ledger(step, ranks.a.rank, settings.rtol);
    const worlds = [sides.a.ranks ?? 1, sides.b.ranks ?? 1];
    this.namedError = judgeStep(pairs, { ledger, frameworks, filtered, history, worlds }, this.namedError);
    const checks = ledger.close();
    const first = earliest(checks, 'diverged');
    if (first && this.blamed.size === 0) {
      const isolated = ranks.b.manifest.steering?.includes('isolate') && first.stage === 'forward';
      for (const [position, entry] of ledger.entries.entries())
        if (entry.check === first || (isolated && entry.check.status === 'diverged' && entry.check.stage === 'forward'))
          this.culprits.push({ check: entry.check, entry, others: ledger.entries, position });
    }
    if (first) this.blamed.add(step);
    else if (checks.some(({ kind }) => kind === 'update')) walked.vouched.add(step);
    walked.unit = Math.max(walked.unit, unitOf(rows.a), unitOf(rows.b));
    const outputs = checks.filter(({ kind, status, error }) => kind === 'output' && status === 'ok' && error! < 0.1);
    walked.drift.set(step, largest(outputs.map(({ error }) => error! / 8)));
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
    if (ranks.leads) this.screens.set(step, (await import('../ranks/screen')).screenOf(rows.a, rows.b, ledger.entries));
    for (const side of ['a', 'b'] as const)
      if ((sides[side].ranks ?? 1) > 1 && ranks[side].follows === undefined)
        this.digests[side].push(digestOf(rows[side], ranks[side].rank, step));
    return checks;
  }

  /** The limits of a run, and the analysis that logs get, which may find the start of a slow gap in the loss. */
  private numbers(a: Metrics, b: Metrics): Pick<RankOutcome, 'checks' | 'summaries' | 'curves' | 'pattern'> {
    const [{ rtol }, { rank }, again] = [this.settings, this.ranks.a, this.ranks.baseline?.metrics()];
    const { summaries, unlike, checks } = judgeMetrics(a, b, again, { ...this.walked, rank, rtol });
    const analysis = analyse(logOfMetrics(a), logOfMetrics(b), again && logOfMetrics(again), rtol);
    for (const [key, summary] of Object.entries(analysis.summaries))
      summaries[key] = { ...summary, ...summaries[key]! };
    const known = earliest(checks, 'diverged');
    const own = analysis.checks.find((check) => check.a === 'loss' && check.status === 'diverged');
    const slow =
      own &&
      this.walked.lossFactor === 1 &&
      own.measure === 'gap' &&
      own.step > 2 &&
      analysis.summaries.loss.steps >= LONG_RUN &&
      own.step < (known?.step ?? Infinity);
    if (slow) {
      summaries.loss!.firstDivergentStep = own.step;
      checks.push({ ...own, rank, stage: 'loss' });
    }
    if (unlike.length > 0)
      this.note(
        'unlike-metrics',
        `${unlike.join(' and ')}: not compared, as the runs differ in it while their updates agree`,
      );
    for (const { id, message } of iterationFindings(a, b)) this.note(id, message);
    if (a.steps.length !== b.steps.length) this.note('length', `A ran ${a.steps.length} steps and B ${b.steps.length}`);
    return {
      // In a step that was walked, a number that differs adds nothing to the layer that made it differ.
      checks: checks.filter((check) => !this.blamed.has(check.step)),
      summaries,
      curves: analysis.curves,
      pattern: (known ?? slow) ? (analysis.first ? analysis.pattern : 'jump') : undefined,
    };
  }

  private async follows({ screens, walked }: Precedent, steps: number[]): Promise<boolean> {
    if (String(steps) !== String([...screens.keys()])) return false;
    const { passes } = await import('../ranks/screen');
    for (const [step, screen] of screens)
      if (!screen || !passes(screen, await this.ranks.a.rows(step), await this.ranks.b.rows(step))) return false;
    this.walked = walked;
    return true;
  }

  async run(progress: (share: number) => void): Promise<RankOutcome> {
    const { ranks, notes, digests } = this;
    const steps = ranks.a.steps.filter((step) => ranks.b.steps.includes(step));
    const walks: Check[][] = [];
    const isScreened = ranks.precedent && (await this.follows(ranks.precedent, steps));
    for (const [index, step] of isScreened ? [] : steps.entries()) {
      walks.push(await this.walk(step, (share) => progress((index + share) / steps.length)));
      progress((index + 1) / steps.length);
    }
    const guide = (ranks.a.follows ? ranks.b : ranks.a).metrics();
    const [a, b] = ranks.a.follows ? [ranks.a.metrics(guide), guide] : [guide, ranks.b.metrics(guide)];
    const numbers = this.numbers(a, b);
    const checks = walks.flat().concat(numbers.checks);
    const first = earliest(checks, 'diverged');
    const culprits = first?.kind === 'metric' ? [{ check: first, position: 0 }] : this.culprits;
    const faults: Fault[] = [];
    for (const { position, ...found } of culprits) {
      const { diagnose } = await import('../causes/index');
      const rates = [a, b].map(({ columns }) => columns.get('lr')?.get(found.check.step));
      faults.push({ check: found.check, position, causes: diagnose({ ...found, rates, ...this.sides }) });
    }
    const precedent = ranks.leads ? { rank: ranks.a.rank, screens: this.screens, walked: this.walked } : undefined;
    return { ...numbers, precedent, checks, faults, notes, steps, digests, coverage: this.coverage.data() };
  }
}

export function compareRank(
  ranks: Task,
  sides: Sides,
  settings: CompareSettings,
  progress: (share: number) => void,
): Promise<RankOutcome> {
  return new RankComparison(ranks, sides, settings).run(progress);
}
