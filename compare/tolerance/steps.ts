// Limits for the numbers that are recorded at every step: the loss, the global norm, the learning rate and named metrics.
// Honest runs drift apart, but gradually. So a step is held against the differences that the steps before it showed.
import { baselineNoise, FLOAT32_UNIT, STOCK_MARGIN, wider, type Tolerance } from './rounding';
import { flippedGradients } from './standalone';

/** Honest differences are random, and one may be small by chance, so the next may be this many times the largest so far. */
const JUMP = 30;
/** A flipped tie may be nearly at right angles to the gradient, and so barely move its norm. Honest runs reached 100. */
const SUDDEN_JUMP = 300;

/** Rounding that is not magnified leaves gradients about 1e-6 apart in float32. This is a thousand times more. */
const CHAOTIC_GRADIENTS = 1e-3;

export type MetricKind = 'loss' | 'globalNorm' | 'lr' | 'named';

/**
 * In float32: the limit in the first step, and the least limit later, once flipped ties may have moved the weights. One
 * flipped ReLU can move a small model's global norm by 1%. A schedule is a few operations in float32.
 */
const FLOORS: Record<MetricKind, { first: number; later: number }> = {
  loss: { first: 2e-5, later: 1e-3 },
  globalNorm: { first: 2e-2, later: 5e-2 },
  lr: { first: 1e-5, later: 1e-5 },
  named: { first: 2e-5, later: 5e-2 },
};

/** In low precision the floor is this many units. A gradient has been through the network twice. */
const COARSE_UNITS: Record<MetricKind, number> = { loss: 8, globalNorm: 64, lr: 0, named: 8 };

export interface StepSite {
  kind: MetricKind;
  step: number;
  /** The unit of the coarsest type that the runs compute in. */
  unit: number;
  /** The largest relative difference in this metric so far. */
  own: number;
  /** The same in the loss, and in the activations where those were compared. */
  drift: number;
  /**
   * The same in the global norm; and in the activations and the gradients of the last few steps, if those were compared.
   * Undefined if a run has no global norm.
   */
  gradientDrift: number | undefined;
  /** The same between A and the baseline, up to this step. */
  noise: number;
}

const coarseFloor = ({ kind, unit }: StepSite): number => (unit > FLOAT32_UNIT ? COARSE_UNITS[kind] * unit : 0);

/** A step beyond this has diverged. Drift flips ReLUs, which moves a gradient by the root of the share that flips. */
export function stepValue(site: StepSite): Tolerance {
  const { kind, step, own, drift, noise } = site;
  const flips = kind === 'globalNorm' ? flippedGradients(drift).limit : 0;
  const drifted = kind === 'lr' ? 0 : Math.max(JUMP * own, JUMP * drift, flips);
  const floor = Math.max(FLOORS[kind][step === 1 ? 'first' : 'later'], coarseFloor(site));
  const tolerance = wider({ limit: floor, reason: 'rounding' }, { limit: drifted, reason: 'the drift so far' });
  return wider(tolerance, baselineNoise(noise));
}

/**
 * The loss can only move apart after the weights have, and they after the gradients. While the gradients have agreed
 * closely, no tie has flipped, and a jump in the loss comes from the update: a lost optimizer state, or a late change.
 * Beyond `suspicious` the loss is in doubt, and beyond `certain` it has diverged. Undefined without a global norm.
 */
export function lossAfterAgreement(site: StepSite): { suspicious: Tolerance; certain: Tolerance } | undefined {
  if (site.kind !== 'loss' || site.gradientDrift === undefined) return undefined;
  const earlier = Math.max(site.own, site.gradientDrift);
  const floor = Math.max(FLOORS.loss.first, coarseFloor(site));
  const after = (jump: number, least: number): Tolerance =>
    wider(
      { limit: Math.max(least, jump * earlier), reason: 'the agreement of the gradients so far' },
      baselineNoise(site.noise),
    );
  return { suspicious: after(JUMP, floor), certain: after(SUDDEN_JUMP, STOCK_MARGIN * floor) };
}

/**
 * A model that magnifies its gradients' error, as a deep BatchNorm net on small batches does, may do so again in each
 * step. If its gradients were `gradientDrift` apart, no formula bounds the next losses, up to this limit. Only a run of
 * the reference in float64 can tell.
 */
export function illConditioned({ kind, gradientDrift = 0 }: StepSite): Tolerance {
  return { limit: kind === 'lr' ? 0 : SUDDEN_JUMP * gradientDrift, reason: 'the error in earlier gradients' };
}

/**
 * Whether a model that was checked layer by layer still had its gradients this far apart. Rounding alone then takes two
 * runs along different paths, and a gap that opens slowly between their losses may be no fault.
 */
export const isChaotic = (gradientError: number): boolean => gradientError > CHAOTIC_GRADIENTS;
