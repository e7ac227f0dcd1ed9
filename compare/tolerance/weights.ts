// Limits for parameters and buffers at the start of a step.
import { rounding, STORED_ROUNDINGS, UNKNOWN_TERMS, type Tolerance } from './rounding';

/** Two weight matrices this far apart have nothing in common, whatever drift came before. Unrelated ones are 1.4 apart. */
export const UNRELATED = 0.7;

/** A trained weight is copied from one side to the other, but a table of sines is computed by each for itself. */
export function initialWeight(site: { unit: number; trained: boolean }): Tolerance {
  return site.trained
    ? { limit: STORED_ROUNDINGS * site.unit, reason: 'the rounding of a copy' }
    : { limit: rounding(site.unit, UNKNOWN_TERMS, false), reason: 'the rounding of a computed table' };
}

/**
 * After a recorded step, two weights are no further apart than they were, plus the difference in their updates. That
 * `distance` is an estimate, so it is doubled.
 */
export function followedWeight(site: { initial: Tolerance; distance: number; size: number }): Tolerance {
  return { limit: site.initial.limit + (2 * site.distance) / (site.size || 1), reason: 'the updates so far' };
}

/** After steps that were not recorded, whatever difference there is counts as drift, short of unrelated matrices. */
export function driftedWeight(site: { initial: Tolerance; error: number; isTrainedMatrix: boolean }): Tolerance {
  const limit = Math.min(Math.max(site.error, site.initial.limit), site.isTrainedMatrix ? UNRELATED : Infinity);
  return { limit, reason: 'drift in steps that were not recorded' };
}
