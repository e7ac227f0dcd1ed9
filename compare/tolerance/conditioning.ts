// Reads from two paired layers the numbers that the rules need: how strongly a layer may magnify the relative error
// that it is given (its gain), how long its sums are, and what its weights' error does to its output.
import { largest, norm, sum } from '../../src/collections';
import type { Row } from '../../src/run/row';
import { isFloat } from '../../src/tensor/dtype';
import { peakOf } from '../../src/tensor/statistics';
import { countOf, deviationOf, isMasked, rms } from '../model/pair';
import { isStock, sharesKind, type CallPair, type Port, type StatePair } from '../model/step-pair';
import { rounding, STOCK_MARGIN, UNKNOWN_MARGIN, UNKNOWN_TERMS } from './rounding';

/** A gain is estimated from noisy numbers, so it is capped: loosely where we know the layer's formula, tightly elsewhere. */
const MAX_KNOWN_GAIN = 1000;
const MAX_UNKNOWN_GAIN = 32;
const MAX_LOSS_GAIN = 1e6;
/** The gain of unknown code in a run without gradients: that of a product of two inputs. */
const USUAL_GAIN = 2;
/** The largest of some thousand normally distributed values, over their root mean square. The margins allow for that. */
const USUAL_PEAK = 4;
/** The logarithm of a probability near 1 has an absolute error, so a small loss has the error of one this large. */
export const LEAST_LOSS_SCALE = 0.1;

export const marginOf = (call: CallPair): number => (isStock(call) ? STOCK_MARGIN : UNKNOWN_MARGIN);

/**
 * How much the loss would move if a tensor took on random error of relative size 1. The ratio of this before and
 * after some code is that code's magnification of relative error, whatever the code is.
 */
function sensitivity({ value, gradient }: Port, side: 'a' | 'b'): number {
  return gradient && !isMasked(value[side]) ? gradient[side].l2 * rms(value[side]) : NaN;
}

/** The magnification from some ports to another; NaN without gradients. A fault on one side cannot inflate it. */
function measuredGain(from: Port[], to: Port): number {
  const gain = (side: 'a' | 'b'): number =>
    (largest(from.map((port) => sensitivity(port, side))) || NaN) / sensitivity(to, side);
  return Math.min(gain('a'), gain('b'));
}

function clampGain(gain: number, most: number): number {
  return gain > 1 ? Math.min(gain, most) : 1;
}

function weightOf(call: CallPair): Row | undefined {
  return call.a.state.get('weight')?.value;
}

/** The length of the sums behind each output of a layer. */
export function termsOf(call: CallPair): number {
  const [input, output] = [call.a.rows.input[0], call.a.rows.output[0]];
  const weight = weightOf(call);
  if (!sharesKind(call) || !input || !output) return UNKNOWN_TERMS;
  switch (call.a.traits?.group) {
    case 'product':
      return weight ? countOf(weight) / Math.min(...weight.shape.slice(0, 2)) : UNKNOWN_TERMS;
    case 'norm':
      if (call.a.kind === 'batchNorm') return countOf(input) / (input.shape[1] ?? 1);
      return call.a.kind === 'layerNorm' || call.a.kind === 'rmsNorm'
        ? weight
          ? countOf(weight)
          : UNKNOWN_TERMS
        : countOf(input) / (input.shape[0] ?? 1);
    case 'pool':
      return countOf(input) / countOf(output) || 1;
    case 'activation':
      return call.a.kind?.endsWith('max') ? (input.shape.at(-1) ?? 1) : 1;
    case 'other':
      return 1;
    default:
      return Math.max(UNKNOWN_TERMS, countOf(input));
  }
}

/** The rounding that a layer adds. */
export function roundingOf(call: CallPair, unit: number): number {
  const { traits } = call.a;
  const smooth =
    traits?.group === 'activation' ? !traits.kinked : traits?.group === 'recurrent' || traits?.group === 'loss';
  return isStock(call)
    ? rounding(unit, termsOf(call), !smooth)
    : rounding(unit, Math.max(termsOf(call), UNKNOWN_TERMS), false);
}

/**
 * How much larger a tensor is than its usual values, which is about 1 for normally distributed ones. In a trained
 * transformer one token may hold nearly all of the norm. Normalising then scales up the other tokens, with their error.
 */
function unevenness(row: Row): number {
  const sorted = row.sample.map(Math.abs).sort();
  const sizes = sorted.subarray(sorted.lastIndexOf(0) + 1);
  // Two thirds of normally distributed values are within one deviation.
  return rms(row) / sizes[Math.floor((2 * sizes.length) / 3)]! || 1;
}

/** The magnification that the statistics alone suggest; all there is to go by in a run without gradients. */
function apparentGain(call: CallPair, output: Row): number {
  const input = call.a.rows.input[0];
  const weight = weightOf(call);
  if (!input || !isFloat(input.dtype)) return 1;
  const size = isMasked(input) ? Math.abs(input.max) : rms(input);
  if (call.a.kind?.endsWith('max')) return size;
  // A norm of the user's is known by its name, and is as sensitive as the framework's.
  const isNorm = call.a.traits?.group === 'norm' && call.a.kind === call.b.kind;
  switch ((sharesKind(call) || isNorm) && call.a.traits?.group) {
    case 'product':
      return weight ? (size * weight.l2) / Math.sqrt(weight.shape[0] ?? 1) / rms(output) : 1;
    case 'norm':
      return Math.max(size / deviationOf(input) || 1, unevenness(input), sharesKind(call) ? 1 : USUAL_GAIN);
    case 'activation':
    case 'pool':
    case 'loss':
      return size / rms(output);
    case 'other':
      return 1;
    default:
      return USUAL_GAIN;
  }
}

export function forwardGain(call: CallPair, output: Port): number {
  const gain = largest([apparentGain(call, output.value.a), measuredGain(call.inputs, output)]);
  return clampGain(gain, sharesKind(call) ? MAX_KNOWN_GAIN : MAX_UNKNOWN_GAIN);
}

/** Cancellation in the backward pass shows as an input that matters less than the output. */
export function backwardGain(call: CallPair, input: Port): number {
  const forward = call.outputs[0] ? forwardGain(call, call.outputs[0]) : 1;
  return clampGain(
    largest([forward, measuredGain(call.outputs, input)]),
    sharesKind(call) ? MAX_KNOWN_GAIN : MAX_UNKNOWN_GAIN,
  );
}

/**
 * The relative error that a weight's own error can put into its layer's output. Once training has `drifted` the
 * weights apart, their error lines up with the activations, and is then larger by the root of the layer's width.
 */
export function weightEffect({ value }: StatePair, call: CallPair, drifted: boolean): number {
  const { a, distance, error } = value;
  const width = Math.max(a.shape[0] ?? 1, countOf(a) / (a.shape[0] ?? 1));
  if (width < countOf(a)) return drifted ? (error * Math.sqrt(width)) / 2 : error;
  const [input, output] = [call.a.rows.input[0], call.a.rows.output[0]];
  const factor =
    isStock(call) && call.a.traits?.group !== 'activation'
      ? 1
      : Math.max(1, input && isFloat(input.dtype) ? rms(input) : 1);
  return distance && (factor * distance) / Math.sqrt(countOf(a)) / ((output && rms(output)) || 1);
}

/** The gain of code between layers, from the outputs that it may have taken to the tensor that it made. */
export function gainBetween(from: Port[], to: Port, direction: 'forward' | 'backward'): number {
  const measured = measuredGain(from, to);
  return clampGain(Number.isNaN(measured) && direction === 'forward' ? USUAL_GAIN : measured, MAX_UNKNOWN_GAIN);
}

/**
 * About the sum of a gradient's sizes. The sample gives it if they are spread evenly. If a few elements hold most of it,
 * as with a large vocabulary, ‖g‖² over the largest does. Each finds only its own half.
 */
function summedSize(gradient: Row): number {
  const count = countOf(gradient);
  const sampled = (count * sum(gradient.sample.map(Math.abs))) / gradient.sample.length;
  const evenly = Math.sqrt(count) * gradient.l2;
  return gradient.sketch.length > 0
    ? Math.min(evenly, 2 * Math.max(sampled, gradient.l2 ** 2 / peakOf(gradient)))
    : evenly;
}

/**
 * How many times the relative error in the last layers' `outputs` the loss and its gradient can take on. At worst every
 * output's error moves the loss the same way.
 */
export function lossGain(loss: number, outputs: Port[]): number {
  const reach = outputs.map(({ value, gradient }) =>
    gradient ? Math.min(rms(value.a) * summedSize(gradient.a), rms(value.b) * summedSize(gradient.b)) : 0,
  );
  return clampGain(largest([...reach, LEAST_LOSS_SCALE]) / Math.abs(loss), MAX_LOSS_GAIN);
}

/** The norm that a call's share of a weight's gradient would have if its terms did not cancel; 0 if that is not known. */
export function uncancelledNorm({ value }: StatePair, call: CallPair): number {
  const arriving = Math.min(...[call.a, call.b].map(({ rows }) => norm(rows.grad_output.map((row) => row.l2))));
  const input = call.a.rows.input[0];
  const size = input && isFloat(input.dtype) ? rms(input) : 1;
  const group = sharesKind(call) ? call.a.traits?.group : undefined;
  const width = countOf(value.a) / (value.a.shape[0] ?? 1);
  // A table's gradient is the rows that arrived, summed by their index.
  if (sharesKind(call) && call.a.kind === 'embedding') return arriving;
  if (width > 1) return group === 'product' ? arriving * size * Math.sqrt(width) : 0;
  if (group === 'product') return arriving * (value.a.shape.length > 1 ? size : 1);
  if (group !== 'norm') return arriving * Math.max(1, size);
  // A gain's terms are the gradient times the normalised input. In a trained model a few channels of that are huge.
  const isGain = call.a.state.get('weight')?.value.tensor === value.a.tensor;
  return arriving * (isGain && input ? Math.max(1, peakOf(input) / (size || 1) / USUAL_PEAK) : 1);
}
