// Running statistics of one tensor, accumulated in float64.
import { workspace, type BlockSums } from './kernels';

/** `max`, `min`, `mean` and `l2` cover the finite values. Without any, `l2` is 0 and the others are NaN. */
export interface Statistics {
  max: number;
  min: number;
  mean: number;
  l2: number;
  nan: number;
  posInf: number;
  negInf: number;
}

/** Outside this range of sums of squares, float64 over- or underflows and the values must be scaled first. */
const SAFE_SQUARES = [1e-250, 1e250] as const;

export interface BlockSummary {
  /** The largest finite magnitude. */
  peak: number;
  l2: number;
  /** True when all values are finite and their squares can be summed as they are. */
  plain: boolean;
}

/** Whether a block's values are all finite, and their squares can be summed as they are. */
export function isPlain({ min, max, squares }: BlockSums): boolean {
  return (squares > SAFE_SQUARES[0] && squares < SAFE_SQUARES[1]) || (squares === 0 && min === 0 && max === 0);
}

export class StatisticsAccumulator {
  private readonly totals = { max: -Infinity, min: Infinity, l2: 0, nan: 0, posInf: 0, negInf: 0 };
  private sum = 0;
  private finite = 0;

  /** Adds a non-empty block that lies in the workspace. */
  add(values: Float64Array): BlockSummary {
    const sums = workspace().summarise(values);
    return isPlain(sums) ? this.addPlain(values.length, sums) : this.addCarefully(values);
  }

  addPlain(count: number, { min, max, sum, squares }: BlockSums): BlockSummary {
    const l2 = Math.sqrt(squares);
    this.merge(count, min, max, sum, l2);
    return { peak: Math.max(-min, max), l2, plain: true };
  }

  private addCarefully(values: Float64Array): BlockSummary {
    let [count, min, max, sum, squares] = [0, Infinity, -Infinity, 0, 0];
    for (const x of values) {
      if (Number.isFinite(x)) {
        count++;
        sum += x;
        if (x < min) min = x;
        if (x > max) max = x;
      } else this.totals[x > 0 ? 'posInf' : x < 0 ? 'negInf' : 'nan']++;
    }
    const peak = Math.max(-min, max, 0);
    if (peak > 0) for (const x of values) if (Number.isFinite(x)) squares += (x / peak) ** 2;
    const l2 = peak * Math.sqrt(squares);
    this.merge(count, min, max, sum, l2);
    return { peak, l2, plain: false };
  }

  private merge(count: number, min: number, max: number, sum: number, l2: number): void {
    this.finite += count;
    this.sum += sum;
    this.totals.min = Math.min(this.totals.min, min);
    this.totals.max = Math.max(this.totals.max, max);
    this.totals.l2 = Math.hypot(this.totals.l2, l2);
  }

  result(): Statistics {
    if (this.finite === 0) return { ...this.totals, max: NaN, min: NaN, mean: NaN };
    return { ...this.totals, mean: this.sum / this.finite };
  }
}

export function nonFiniteCount(statistics: Statistics): number {
  return statistics.nan + statistics.posInf + statistics.negInf;
}

/** The largest finite magnitude. */
export function peakOf(statistics: Statistics): number {
  return Math.max(-statistics.min, statistics.max) || 0;
}
