// What the judges of one step share.
import type { FrameworkProfile } from '../../src/frameworks/profile';
import type { StatePair, StepPair } from '../model/step-pair';
import { UNSEEN_LAYERS_GAIN } from '../tolerance/rounding';
import { Ledger } from './ledger';
import type { Observation } from './observation';

/** What is remembered of a parameter's gradients from one compared step to the next. */
export interface GradientHistory {
  /** At each sampled position: the gradients' differences summed over the steps, and their largest size. */
  gaps: number[];
  sizes: number[];
  /** The distances between the whole gradients, summed. */
  distance: number;
  /** Whether all steps from the first are in these sums. */
  complete: boolean;
}

export interface StateHistory {
  step: number;
  /** The most that its two values can be apart at the start of the next step. */
  distance: number;
  gradients?: GradientHistory;
}

export interface Context {
  pairs: StepPair;
  ledger: Ledger;
  frameworks: Record<'a' | 'b', FrameworkProfile>;
  /** The unit of the coarsest type in the step. */
  unit: number;
  /** Whether --include left layers out of either run, so that much may lie between two recorded ones. */
  filtered: boolean;
  /** How many ranks each run has. */
  worlds: readonly number[];
  /** Whether the step has gradients to compare. */
  trains: boolean;
  /** By A's name. */
  history: Map<string, StateHistory>;
  /** The weights of the step before, if that was walked too. */
  previous?: readonly StatePair[];
  /** The weights and buffers that differ, but may be stored in another form. */
  storedOtherwise: Map<StatePair, Observation>;
  /** The weights that only one side ties to another. */
  ties: Map<StatePair, Observation>;
  /** The largest error in a weight matrix, which stands for that of the ones without a counterpart. */
  weightError: number;
}

/** The error that the weights may have put into a tensor through layers that were not compared. */
export const errorFromUnseenLayers = ({ weightError }: Context): number => UNSEEN_LAYERS_GAIN * weightError;
