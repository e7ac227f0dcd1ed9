// All the ranks of a run as one process, for comparing it with a run that is spread otherwise.
import { sum } from '../../src/collections';
import type { Manifest } from '../../src/run/manifest';
import type { Metrics } from '../../src/run/metrics';
import type { Run } from '../../src/run/reader';
import type { Row } from '../../src/run/row';
import type { RankView } from '../model/rank-view';
import { StepCombiner } from './combine-step';
import { combinedMetrics } from './metrics';

export class CombinedRanks implements RankView {
  readonly rank = 0;
  readonly manifest: Manifest;
  readonly steps: number[];
  private lossTimes?: number;

  /** With `follows`, it takes its form from the other run. */
  constructor(
    private readonly run: Run,
    readonly follows: boolean,
  ) {
    this.manifest = run.ranks[0]!.manifest;
    this.steps = run.ranks[0]!.steps.filter((step) => run.ranks.every(({ steps }) => steps.includes(step)));
  }

  rows(step: number, other?: readonly Row[]): Promise<Row[]> {
    const combiner = new StepCombiner(this.run.ranks, step, this.follows ? other : undefined);
    this.lossTimes ??= combiner.division.lossTimes;
    return combiner.rows();
  }

  metrics(other?: Metrics): Metrics {
    const all = this.run.ranks.map((rank) => rank.metrics());
    const [step = 1] = all[0]!.steps;
    const total = sum(all.map(({ columns }) => columns.get('loss')?.get(step) ?? NaN));
    const sums = Math.abs(total / (other?.columns.get('loss')?.get(step) ?? NaN) - 1) < 0.01;
    return combinedMetrics(all, this.lossTimes ?? (sums ? all.length : 1));
  }

  tensor(): Promise<undefined> {
    return Promise.resolve(undefined);
  }
}
