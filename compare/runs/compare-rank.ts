// Compares one rank of two runs: each step that both have in detail, and the numbers of every step. What it yields is
// plain data, so that a worker thread can do it.
import { largest, picked } from '../../src/collections';
import { profileOf } from '../../src/frameworks/profiles';
import { ITERATIONS, type Metrics } from '../../src/run/metrics';
import { DTYPES } from '../../src/tensor/dtype';
import type { Evidence, Training } from '../causes/evidence';
import { analyse } from '../curves/analyse';
import { median } from '../curves/noise';
import type { StateHistory } from '../judge/context';
import { Ledger } from '../judge/ledger';
import { judgeMetrics, slowGapAt, type MetricSetting } from '../judge/metrics';
import { judgeStep } from '../judge/step';
import type { StoredForm } from '../model/forms';
import type { CompareSettings } from '../model/options';
import type { Cause, Check, Comparison, MetricSummary, PatternName } from '../model/result';
import { digestOf, type Digest } from '../ranks/replicas';
import type { Screen } from '../ranks/screen';
import { unitOf } from '../tolerance/rounding';
import { CoverageCounter, type CoverageData } from '../verdict/coverage';
import { Standings, type StandingsData } from '../verdict/standings';
import { earliest } from '../verdict/summary';
import { loadStep, type Ranks } from './compare-step';
import { faultsOfStep } from './faults';
import { iterationFindings } from './findings';
import { logOfMetrics } from './run-log';
import { compareSettings, mergedSettings, type SettingsData } from './settings';

/** Over fewer steps, a slow gap cannot be told from honest drift. */
const LONG_RUN = 50;

/** An optimizer is replayed over at most this many earlier steps, whose weights' rows are kept for that. */
const MOST_EARLIER_STEPS = 16;

/** Outputs further apart than this are in another form, and say nothing of the drift. */
const MOST_DRIFT = 0.1;
/** The loss is a mean over many outputs, so it shows about this share of their error. */
const SHOWN_IN_LOSS = 1 / 8;

/** The first rank `leads`: it is checked fully, and identical ranks reuse its tolerances, the `precedent`. */
type Task = Ranks & { leads?: boolean; precedent?: Precedent };

export type Sides = Pick<Evidence, 'a' | 'b'>;

export interface Fault {
  check: Check;
  causes: Cause[];
  /** How far into its step's walk it is. */
  position: number;
}

type Walked = Omit<MetricSetting, 'rank' | 'rtol'> & { vouched: Set<number> } & Record<
    'drift' | 'gradientDrift',
    Map<number, number>
  >;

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
  standings: StandingsData;
  settings: SettingsData;
  /** How many steps both runs have, and those that only one has. */
  lengths: { shared: number; onlyA: number[]; onlyB: number[] };
  /** The metrics that only one run has, or that are not the same quantity in both. */
  uncompared: { lone: string[]; unlike: string[] };
  summaries: Record<string, MetricSummary>;
  curves: Comparison['curves'];
  pattern?: PatternName;
  digests: Record<'a' | 'b', Digest[]>;
}

class RankComparison {
  private readonly notes = new Map<string, string>();
  private readonly coverage = new CoverageCounter();
  private readonly standings = new Standings();
  private settingsData: SettingsData = { checked: 0, differences: new Map() };
  private forms?: Map<string, StoredForm>;
  private readonly digests: RankOutcome['digests'] = { a: [], b: [] };
  private readonly history = new Map<string, StateHistory>();
  private readonly blamed = new Set<number>();
  private readonly culprits: (Pick<Evidence, 'check' | 'entry' | 'others'> & { position: number })[] = [];
  private walked: Walked = {
    unit: DTYPES.float32.unit,
    lossFactor: 1,
    vouched: new Set(),
    drift: new Map(),
    gradientDrift: new Map(),
  };
  private readonly screens: Precedent['screens'] = new Map();
  private namedError = 0;
  /** The latest detailed step and those before it, until one diverges. */
  private latest: Pick<Training, 'pairs' | 'earlier'> & { step: number } = { step: 0, earlier: [] };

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
    const { pairs, lossFactor, hasOtherEdgeForm, rows } = await loadStep(
      ranks,
      step,
      settings,
      { drifted: step > 1, forms: this.forms },
      progress,
    );
    this.forms = new Map(pairs.state.flatMap(({ a, form }) => (form ? [[a.name, form]] : [])));
    const frameworks = { a: profileOf(sides.a.framework), b: profileOf(sides.b.framework) };
    const filtered = ranks.a.manifest.include.length + ranks.b.manifest.include.length > 0;
    const ledger = new Ledger(step, ranks.a.rank, settings.rtol);
    const worlds = [sides.a.ranks ?? 1, sides.b.ranks ?? 1];
    const { latest } = this;
    const earlier = latest.pairs && latest.step === step - 1 ? [...latest.earlier, latest.pairs.state] : [];
    if (this.blamed.size === 0) this.latest = { step, pairs, earlier: earlier.slice(-MOST_EARLIER_STEPS) };
    const previous = earlier.at(-1);
    this.namedError = judgeStep(pairs, { ledger, frameworks, filtered, history, worlds, previous }, this.namedError);
    const checks = ledger.close();
    const first = earliest(checks, 'diverged');
    if (first && this.blamed.size === 0) {
      for (const entry of faultsOfStep(ledger.observations, first, ranks.b.manifest.steering ?? []))
        this.culprits.push({ check: entry.check, entry, others: ledger.observations, position: entry.position });
    }
    if (first) this.blamed.add(step);
    else if (checks.some(({ kind }) => kind === 'update')) walked.vouched.add(step);
    walked.unit = Math.max(walked.unit, unitOf(rows.a), unitOf(rows.b));
    const errorsOf = (wanted: Check['kind']): number[] =>
      picked(checks, ({ kind, status, error }) => (kind === wanted && status === 'ok' ? error! : undefined));
    walked.drift.set(step, SHOWN_IN_LOSS * largest(errorsOf('output').filter((error) => error < MOST_DRIFT)));
    walked.gradientDrift.set(step, median(errorsOf('grad')) || 0);
    if (lossFactor !== 1) {
      walked.lossFactor = lossFactor;
      this.note(
        'loss-scale',
        `B's loss is ${Number(lossFactor.toPrecision(4))} times A's, which is undone before the optimizer`,
      );
    }
    if (hasOtherEdgeForm)
      this.note('edge-order', 'B lists the same edges as A in another order or direction, or with other self-loops');
    if (pairs.a.passes.length !== pairs.b.passes.length) {
      const counts = `${pairs.a.passes.length} in A, ${pairs.b.passes.length} in B`;
      this.note('micro-batches', `the micro-batches differ (${counts}), so the layers were not compared one by one`);
    }
    if (this.blamed.size === 0)
      this.settingsData = mergedSettings([
        this.settingsData,
        compareSettings(
          pairs,
          frameworks,
          { a: ranks.a.manifest, b: ranks.b.manifest },
          (settings.rtol ?? ranks.baseline) !== undefined,
        ),
      ]);
    // After a fault, nothing can be shown to be harmless.
    this.standings.add(pairs, this.blamed.size > 0 ? [] : checks, { map: settings.map, filtered });
    this.coverage.add(pairs);
    if (ranks.leads)
      this.screens.set(step, (await import('../ranks/screen')).screenOf(rows.a, rows.b, ledger.observations));
    for (const side of ['a', 'b'] as const)
      if ((sides[side].ranks ?? 1) > 1 && ranks[side].follows === undefined)
        this.digests[side].push(digestOf(rows[side], ranks[side].rank, step));
    return checks;
  }

  /** The limits of a run, and the analysis that logs get, which may find the start of a slow gap in the loss. */
  private numbers(
    a: Metrics,
    b: Metrics,
  ): Pick<RankOutcome, 'checks' | 'summaries' | 'curves' | 'pattern' | 'lengths' | 'uncompared'> {
    const [{ rtol }, { rank }, again] = [this.settings, this.ranks.a, this.ranks.baseline?.metrics()];
    const { summaries, unlike, checks } = judgeMetrics(a, b, again, { ...this.walked, rank, rtol });
    const analysis = analyse(logOfMetrics(a), logOfMetrics(b), again && logOfMetrics(again), rtol, 'runs');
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
      const outcome = slowGapAt(own.step, this.walked, again !== undefined);
      if (outcome.status === 'diverged') summaries.loss!.firstDivergentStep = own.step;
      checks.push({ ...own, ...outcome, rank, stage: 'loss' });
    }
    for (const { id, message } of iterationFindings(a, b)) this.note(id, message);
    if (unlike.length > 0)
      this.note(
        'unlike-metrics',
        `${unlike.join(' and ')}: not compared, as the runs differ in it while their updates agree`,
      );
    if (a.steps.length !== b.steps.length) this.note('length', `A ran ${a.steps.length} steps and B ${b.steps.length}`);
    const [stepsA, stepsB] = [new Set(a.steps), new Set(b.steps)];
    const [onlyA, onlyB] = [a.steps.filter((step) => !stepsB.has(step)), b.steps.filter((step) => !stepsA.has(step))];
    const has = ({ columns }: Metrics, name: string): boolean => Boolean(columns.get(name)?.size);
    const lone = [...new Set([...a.columns.keys(), ...b.columns.keys()])].filter(
      (name) => has(a, name) !== has(b, name) && name !== 'overflow' && !name.startsWith(ITERATIONS),
    );
    return {
      // In a step that was walked, a number that differs adds nothing to the layer that made it differ.
      checks: checks.filter((check) => !this.blamed.has(check.step)),
      summaries,
      lengths: { shared: a.steps.length - onlyA.length, onlyA, onlyB },
      uncompared: { lone, unlike },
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
    const training: Training = {
      ...(first?.kind === 'metric' ? { earlier: [] } : this.latest),
      rates: { a: a.columns.get('lr') ?? new Map(), b: b.columns.get('lr') ?? new Map() },
    };
    for (const { position, ...found } of culprits) {
      const { diagnose } = await import('../causes/index');
      const rates = [a, b].map(({ columns }) => columns.get('lr')?.get(found.check.step));
      const { withWholeTensors } = await import('../causes/whole-tensors');
      const evidence = await withWholeTensors({ ...found, rates, training, ...this.sides }, (side, row) =>
        ranks[side].tensor(found.check.step, row),
      );
      faults.push({ check: found.check, position, causes: diagnose(evidence) });
    }
    const precedent = ranks.leads ? { rank: ranks.a.rank, screens: this.screens, walked: this.walked } : undefined;
    return {
      ...numbers,
      precedent,
      checks,
      faults,
      notes,
      steps,
      digests,
      coverage: this.coverage.data(),
      standings: this.standings.data,
      settings: this.settingsData,
    };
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
