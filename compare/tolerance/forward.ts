// Limits for the batch, the layers' results and the loss. Most have one form:
//
//   limit = gain × (margin × error in the inputs + rounding)
//
// The error in the inputs is measured, not assumed, so limits do not grow with depth.
import { largest, norm } from '../../src/collections';
import type { Row } from '../../src/run/row';
import { countOf, GROSS, normShift, rms, type Pair } from '../model/pair';
import { LEAST_LOSS_SCALE } from './conditioning';
import {
  FLOAT32_UNIT,
  rounding,
  STOCK_MARGIN,
  STORED_ROUNDINGS,
  storedUnitOf,
  UNKNOWN_MARGIN,
  UNKNOWN_TERMS,
  UNSEEN_LAYERS_GAIN,
  type Tolerance,
} from './rounding';

/** An output this much smaller than its layer's input is what is left of a cancellation: noise, on both sides. */
const CANCELLED = 1e-4;
/** The magnification allowed to layers that --include left out. */
export const FILTERED_GAIN = 8;
/** Below this many elements, noise moves a tensor's norm too much for the norm to have a limit of its own. */
const STEADY_NORM = { float32: 64, coarse: 256 };
/** Over the few layers in which a form is undone, honest noise grows by less than this. */
const NOISE_GROWTH = 3;
/** BatchNorm's usual momentum, which is the share of a batch's statistics in one change. */
const USUAL_MOMENTUM = 0.1;

/** Both sides read the same data, and may scale it in a few operations. */
export function batchTensor(unit: number): Tolerance {
  return { limit: rounding(unit, 1, false), reason: 'the rounding of preprocessing' };
}

export interface LayerSite {
  gain: number;
  margin: number;
  /** In the inputs and the weights together. */
  inherited: number;
  /** What the layer itself adds. */
  rounding: number;
}

export function layerOutput(site: LayerSite): Tolerance {
  const limit = site.gain * (site.margin * site.inherited + site.rounding);
  return { limit, reason: "the layer's rounding and the error in its inputs" };
}

/** A value or a gradient that code between two layers made. That code may read any earlier tensor. */
export function betweenLayers(site: { gain: number; inputError: number; unit: number }): Tolerance {
  const limit = site.gain * (UNKNOWN_MARGIN * site.inputError + rounding(site.unit, UNKNOWN_TERMS, false));
  return { limit, reason: 'rounding between layers and the error so far' };
}

/**
 * The most that a tensor may be off if a difference reaches it. In low precision a limit can be wide enough to take in what
 * is left of a gross difference, and that would not show it to be harmless. So the error must be back at the `noise`
 * that the tensors before it had.
 */
export function afterDifference(noise: number): Tolerance {
  return { limit: Math.max(GROSS, NOISE_GROWTH * noise), reason: 'the noise before an earlier difference' };
}

export const CANCELLATION = 'terms that cancel';

/** What is left of a cancellation has the absolute error of its terms, whose size is `inputSize`. Otherwise 0. */
export function cancelledResult(site: { pair: Pair; inputSize: number; inputError: number; unit: number }): Tolerance {
  const { a, b } = site.pair;
  const isCancelled = Math.max(rms(a), rms(b)) <= CANCELLED * site.inputSize && Math.min(a.l2, b.l2) > 0;
  const absolute = UNKNOWN_MARGIN * (site.inputError + rounding(site.unit, 1, true)) * site.inputSize;
  return { limit: isCancelled ? absolute / rms(a) : 0, reason: CANCELLATION };
}

/**
 * Leaky ReLUs whose recorded slopes differ must show it, however much noise could hide. The slopes put the outputs
 * |a − b| · ‖negative inputs‖ apart, and half of that is the limit. Undefined if they are equal.
 */
export function differingSlopes(site: { slopes: [number, number]; input: Row; output: Row }): Tolerance | undefined {
  const gap = Math.abs(site.slopes[0] - site.slopes[1]);
  const effect = gap * norm(site.input.sample.map((x) => Math.min(x, 0)));
  // Slopes are recorded as float32 by some frameworks.
  const differ = gap > 1e-4 && effect > 0;
  return differ ? { limit: effect / norm(site.output.sample) / 2, reason: 'half the effect of the slopes' } : undefined;
}

export interface NormalisedSite {
  count: number;
  unit: number;
  /** The length of the sums behind a mean or a variance, where their rounding is shared by many outputs. */
  terms: number;
  inputError: number;
  weightError: number;
  epsilonsDiffer: boolean;
}

/**
 * A limit on the change in the norm. A normalising layer fixes the norm of its output whatever noise its input has, so a
 * wrong epsilon shows there first. When the recorded epsilons do differ, any shift beyond one rounding counts.
 */
export function normalisedNorm(site: NormalisedSite): Tolerance | undefined {
  if (site.count < STEADY_NORM.float32) return undefined;
  // Noise in n elements moves their norm by 1/√n of its size.
  const own = site.epsilonsDiffer
    ? site.unit + site.inputError / Math.sqrt(STEADY_NORM.float32)
    : site.inputError + rounding(site.unit, site.terms, true);
  return { limit: STOCK_MARGIN * site.weightError + own, reason: "the rounding of a normalised tensor's norm" };
}

/**
 * A limit on the change in the norm, in low precision only. Limits are wide there, but noise still barely moves a large
 * tensor's norm, whereas a wrong factor does. So the norm gets the inherited error without the margin.
 */
export function coarseNorm(site: {
  count: number;
  unit: number;
  inherited: number;
  inputs: Pair[];
}): Tolerance | undefined {
  const { count, unit, inherited, inputs } = site;
  if (unit <= FLOAT32_UNIT || count < STEADY_NORM.coarse || inputs.some(({ mismatch }) => mismatch)) return undefined;
  // A product of two inputs doubles a change in their norms.
  const limit = inherited + 2 * largest(inputs.map(normShift)) + STORED_ROUNDINGS * unit;
  return { limit, reason: "the rounding of a large tensor's norm" };
}

/** The same for a layer that was given the reference's input, and so inherits only its weights' error. */
export function isolatedNorm(site: { count: number; unit: number; weightError: number }): Tolerance | undefined {
  if (site.unit <= FLOAT32_UNIT || site.count < STEADY_NORM.coarse) return undefined;
  return { limit: site.weightError + site.unit, reason: 'one rounding of the norm' };
}

export interface BufferSite {
  change: Pair;
  /** The buffer before the call. */
  before: Pair;
  /** The part of the buffer's earlier difference that is known to be noise. */
  earlierDistance: number;
  /** The root mean square of the layer's input. */
  inputSize: number;
  /** The relative error in the batch's statistics. */
  statisticsError: number;
  /** If only one side averages the biased variance: the number of values that it is taken over. */
  biasedOver?: number;
}

/**
 * A call's change to a running statistic is momentum × (the batch's statistic − the old value). Its error is that of the
 * statistic, which is relative to the input's size even where the mean is near 0; the rounding of the old and the new
 * value on both sides; and the old values' own difference.
 */
export function bufferChange({ change, before, inputSize, biasedOver, ...site }: BufferSite): Tolerance {
  const statistic = Math.max(inputSize, inputSize ** 2) * Math.sqrt(countOf(change.a));
  const measured = site.statisticsError * (change.a.l2 + USUAL_MOMENTUM * statistic);
  const stored = 2 * STORED_ROUNDINGS * storedUnitOf(before.a, before.b) * before.a.l2;
  // The biased variance is smaller by 1/n of itself.
  const bias = biasedOver ? (2 * (change.a.l2 + USUAL_MOMENTUM * before.a.l2)) / Math.max(biasedOver - 1, 1) : 0;
  const limit = (measured + stored + bias + 2 * site.earlierDistance) / (change.a.l2 || change.b.l2);
  return { limit, reason: "the error in the batch's statistics" };
}

/** `terms` is the number of values that the loss sums, and `gain` is from `lossGain`. */
export function lossValue(site: { gain: number; inputError: number; unit: number; terms: number }): Tolerance {
  const limit = site.gain * (UNKNOWN_MARGIN * site.inputError + rounding(site.unit, site.terms, false));
  return { limit, reason: "the loss's rounding and the error in the outputs" };
}

/** The sum of the micro-batches' losses, where the layers could not be compared. Any of them may magnify the weights' error. */
export function totalLoss(site: { loss: number; weightError: number; unit: number }): Tolerance {
  const relative = UNSEEN_LAYERS_GAIN * site.weightError + rounding(site.unit, UNKNOWN_TERMS, false);
  const limit = UNKNOWN_MARGIN * relative * Math.max(1, LEAST_LOSS_SCALE / site.loss);
  return { limit, reason: 'the rounding of a whole network' };
}
