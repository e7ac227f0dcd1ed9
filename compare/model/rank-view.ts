// One side of a comparison of runs.
import type { Metrics } from '../../src/run/metrics';
import type { RunRank } from '../../src/run/reader';
import type { Row } from '../../src/run/row';

/** One rank of a run, or all of them as one. */
export interface RankView extends Pick<RunRank, 'rank' | 'manifest' | 'steps' | 'tensor'> {
  /** Present if it is all of them: whether it takes its form from the other run, which it is then given. */
  follows?: boolean;
  rows(step: number, other?: readonly Row[]): Row[] | Promise<Row[]>;
  metrics(other?: Metrics): Metrics;
}
