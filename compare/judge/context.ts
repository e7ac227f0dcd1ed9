// What the judges of one step share.
import type { StatePair, StepPair } from '../model/step-pair';
import type { Entry, Ledger } from './ledger';

/** What is remembered of a parameter from one compared step to the next. */
export interface ParameterHistory {
  step: number;
  /** The most that its two values can be apart at the start of the next step. */
  distance: number;
  /** At each sampled position: the gradients' differences summed over the steps, and their largest size. */
  gradientGaps: Float64Array;
  gradientSizes: Float64Array;
  gradientDistance: number;
  /** Whether all steps from the first are in these sums. */
  complete: boolean;
}

export interface Context {
  pairs: StepPair;
  ledger: Ledger;
  frameworks: { a: string; b: string };
  /** The unit of the coarsest type in the step. */
  unit: number;
  /** Whether --include left layers out of either run, so that much may lie between two recorded ones. */
  filtered: boolean;
  /** How many ranks each run has. */
  worlds: readonly number[];
  /** By A's name. */
  history: Map<string, ParameterHistory>;
  /** The weights and buffers that differ without having been confirmed. */
  stateSuspects: Map<StatePair, Entry>;
  /** The largest error in a weight matrix, which stands for that of the ones without a counterpart. */
  weightError: number;
}
