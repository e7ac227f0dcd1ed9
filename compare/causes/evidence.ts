// What a diagnosis is given, and the arithmetic that several of them share.
import { norm } from '../../src/collections';
import type { Entry } from '../judge/ledger';
import type { Cause, Check } from '../result';

export interface Party {
  /** The run's folder, as the user named it. */
  label: string;
  framework: string;
}

export interface Evidence {
  /** The first divergence. */
  check: Check;
  /** The tensors and layers behind it; absent for a metric. */
  entry?: Entry;
  /** Each side's learning rate in that step. */
  rates: (number | undefined)[];
  a: Party;
  b: Party;
}

/** States a cause only if the evidence bears it out. */
export type Diagnosis = (evidence: Evidence) => Cause | undefined;

/** Whether `predicted` accounts for nearly all of `observed`. */
export function explains(observed: ArrayLike<number>, predicted: ArrayLike<number>, share = 0.1): boolean {
  const values = Array.from(observed);
  return norm(values.map((x, i) => x - predicted[i]!)) < share * norm(values);
}

/** The k for which k·x comes closest to y. */
export function bestFactor(x: ArrayLike<number>, y: ArrayLike<number>): number {
  const values = Array.from(x);
  return values.reduce((dot, value, i) => dot + value * y[i]!, 0) / norm(values) ** 2;
}

export function brief(value: number): string {
  const rounded = Number(value.toPrecision(4));
  return rounded !== 0 && Math.abs(rounded) < 1e-3 ? rounded.toExponential() : String(rounded);
}
