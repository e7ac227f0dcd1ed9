// Limits for the optimizer: a weight's update, given the gradients that the two sides really had.
//
// Adam divides each gradient by its own size, so an element whose gradient is noise gets a full-size update of either
// sign. A norm over the whole tensor would be ruled by those few elements and hide a missing weight decay, so each
// sampled element has a limit of its own.
import { FLOAT32_UNIT, rounding, STOCK_MARGIN, STORED_ROUNDINGS, UNKNOWN_MARGIN, type Tolerance } from './rounding';

/** 1 − 0.999 has this relative error in float32, which some frameworks' bias correction is computed in. */
const BIAS_CORRECTION_ROUNDING = 5e-5;
/** The roundings in an optimizer's formula, on both sides. */
const UPDATE_ROUNDINGS = 16;
/** Two adaptive updates of opposite sign are twice the largest one apart, and momentum adds a little. */
const OPPOSITE_UPDATES = 2.5;
/** A line search runs the model many times over, and each run's error moves the next. */
const LINE_SEARCH_ERROR = 0.02;
/** How many times the error in one step's gradients may be in an update that also draws on other steps or elements. */
const UNSEEN_GRADIENTS_GAIN = 16;
/** The number of squares in a global norm that is summed in one piece. */
const NORM_TERMS = 1 << 16;
/** Under Adam, the third of a fused bias that belongs to attention's keys is noise, and may move its statistics this much. */
const NOISY_BIAS = 0.25;

/** Clipping multiplies a gradient by a factor that comes from the global norm, and so adds that norm's error. */
export function appliedGradient(site: { gradientError: number; globalError: number; unit: number }): Tolerance {
  const limit = STOCK_MARGIN * (site.gradientError + site.globalError) + rounding(site.unit, NORM_TERMS, true);
  return { limit, reason: 'the error in the gradient and in the global norm' };
}

/** Error that an update draws from gradients which its own elements do not show, relative to the largest update. */
export function unseenGradients(
  site: { source: 'earlier steps' | 'other elements'; error: number } | { source: 'line search' },
): Tolerance {
  const limit = site.source === 'line search' ? LINE_SEARCH_ERROR : UNSEEN_GRADIENTS_GAIN * site.error;
  return { limit, reason: `the error in ${site.source === 'line search' ? 'a line search' : site.source}` };
}

/** What is the same for all elements of one update. */
export interface UpdateSite {
  unit: number;
  rate: number;
  decay: number;
  /** Whether the update is a weighted sum of the gradients so far, as SGD's is. */
  linear: boolean;
  firstStep: boolean;
  /** The largest element of the update. */
  reach: number;
  /** From `unseenGradients`. */
  unseen: number;
}

export interface ElementSite {
  weight: number;
  /** How far apart the two sides' weights are. */
  weightGap: number;
  update: number;
  /** The gradients' differences, summed over the steps so far, and their largest size. */
  gradientGap: number;
  gradientSize: number;
}

/**
 * The absolute limit of one element. SGD passes on rate × the gradients' difference. Adam passes on their relative
 * difference, up to a full step the other way. An update is read as a difference of two weights, so it has their rounding.
 */
export function updateElement(site: UpdateSite, element: ElementSite): number {
  const { unit, rate, decay, linear, firstStep, reach, unseen } = site;
  const { weight, weightGap, update, gradientGap, gradientSize } = element;
  const inherited = linear
    ? STOCK_MARGIN * rate * gradientGap
    : gradientGap && reach * Math.min(OPPOSITE_UPDATES, (STOCK_MARGIN * gradientGap) / gradientSize);
  const correction = linear ? 0 : BIAS_CORRECTION_ROUNDING * Math.min(1, unit / FLOAT32_UNIT);
  // From the second step on, Adam's momentum may cancel, which leaves the error of its terms.
  const formula = Math.max(correction, UPDATE_ROUNDINGS * unit) * (linear || firstStep ? Math.abs(update) : reach);
  return inherited + rate * decay * weightGap + reach * unseen + STORED_ROUNDINGS * unit * Math.abs(weight) + formula;
}

/** The relative error of an update that is read as the difference of two stored weights, on both sides. */
function readingError(unit: number, weightNorm: number, updateNorm: number): number {
  return updateNorm && (2 * STORED_ROUNDINGS * unit * weightNorm) / updateNorm;
}

interface WholeSite {
  unit: number;
  weightNorm: number;
  updateNorm: number;
}

/** The whole update, where it is linear in the gradients or they are equal. The sample can miss a change in a few rows. */
export function wholeUpdate(site: WholeSite & { rate: number; gradientDistance: number }): Tolerance {
  const { unit, weightNorm, updateNorm, rate, gradientDistance } = site;
  // Nesterov's momentum counts the latest gradient nearly twice.
  const inherited = updateNorm && (2 * STOCK_MARGIN * rate * gradientDistance) / updateNorm;
  const limit = inherited + readingError(unit, weightNorm, updateNorm) + 2 * BIAS_CORRECTION_ROUNDING;
  return { limit, reason: 'the error in the gradients so far' };
}

/** Optimizers whose recorded settings differ have no excuse: any difference beyond a fraction of one rounding counts. */
export function differingOptimizers({ unit, weightNorm, updateNorm }: WholeSite): Tolerance {
  return {
    limit: (unit * weightNorm) / (updateNorm || 1) / UPDATE_ROUNDINGS,
    reason: 'rounding alone, as the settings differ',
  };
}

/**
 * The statistics of an update whose elements are in another order. Under Adam a share `inherited` of the elements changes
 * its sign, which adds up as a root. `paddingDecay` is the norm of the decay of rows that only one side has.
 */
export function updateStatistics(
  site: WholeSite & { inherited: number; noisyBias: boolean; paddingDecay: number },
): Tolerance {
  const { unit, weightNorm, updateNorm, inherited, noisyBias, paddingDecay } = site;
  const flipped = Math.max(noisyBias ? NOISY_BIAS : 0, UNKNOWN_MARGIN * Math.sqrt(inherited));
  const limit = flipped + readingError(unit, weightNorm, updateNorm || 1) + paddingDecay / (updateNorm || 1);
  return { limit, reason: 'the error in the gradients so far' };
}
