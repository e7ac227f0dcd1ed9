// How strongly a layer may magnify the relative error that it is given.
import { largest } from '../../src/collections';
import type { Row } from '../../src/run/row';
import { isFloat } from '../../src/tensor/dtype';
import { peakOf } from '../../src/tensor/statistics';
import { countOf, isMasked, rms } from '../model/pair';
import type { CallPair, Port, StatePair } from '../model/step-pair';
import { KNOWN_MARGIN, rounding, UNKNOWN_MARGIN, UNKNOWN_TERMS } from './rounding';

const MAX_KNOWN_GAIN = 1000;
export const MAX_UNKNOWN_GAIN = 32;

/** Whether both sides are the frameworks' own layers of one kind, and so must compute the same function. */
export function isKnown({ a, b }: CallPair): boolean {
  return a.builtin && b.builtin && a.kind === b.kind && a.kind !== 'sequence' && a.kind !== 'attention';
}

export const marginOf = (call: CallPair): number => (isKnown(call) ? KNOWN_MARGIN : UNKNOWN_MARGIN);

/**
 * How much the loss would move if a tensor took on random error of relative size 1. The ratio of this before and
 * after some code is that code's magnification of relative error, whatever the code is.
 */
function sensitivity({ value, gradient }: Port, side: 'a' | 'b'): number {
  return gradient && !isMasked(value[side]) ? gradient[side].l2 * rms(value[side]) : NaN;
}

/** The magnification from some ports to another; NaN without gradients. A fault on one side cannot inflate it. */
export function measuredGain(from: Port[], to: Port): number {
  const gain = (side: 'a' | 'b'): number =>
    (largest(from.map((port) => sensitivity(port, side))) || NaN) / sensitivity(to, side);
  return Math.min(gain('a'), gain('b'));
}

export function clampGain(gain: number, most: number): number {
  return gain > 1 ? Math.min(gain, most) : 1;
}

export function weightOf(call: CallPair): Row | undefined {
  return call.a.state.get('weight')?.value;
}

/** The length of the sums behind each output of a layer. */
export function termsOf(call: CallPair): number {
  const [input, output] = [call.a.rows.input[0], call.a.rows.output[0]];
  const weight = weightOf(call);
  if (!isKnown(call) || !input || !output) return UNKNOWN_TERMS;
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
  return rounding(unit, termsOf(call), isKnown(call) && !smooth);
}

/** The magnification that the statistics alone suggest; all there is to go by in a run without gradients. */
function apparentGain(call: CallPair, output: Row): number {
  const input = call.a.rows.input[0];
  const weight = weightOf(call);
  if (!input || !isFloat(input.dtype)) return 1;
  const size = isMasked(input) ? Math.abs(input.max) : rms(input);
  if (call.a.kind?.endsWith('max')) return size;
  switch (isKnown(call) && call.a.traits?.group) {
    case 'product':
      return weight ? (size * weight.l2) / Math.sqrt(weight.shape[0] ?? 1) / rms(output) : 1;
    case 'norm':
      return size / Math.sqrt(Math.abs(size ** 2 - input.mean ** 2));
    case 'activation':
    case 'pool':
    case 'loss':
      return size / rms(output);
    case 'other':
      return 1;
    default:
      return 2;
  }
}

export function forwardGain(call: CallPair, output: Port): number {
  const gain = largest([apparentGain(call, output.value.a), measuredGain(call.inputs, output)]);
  return clampGain(gain, isKnown(call) ? MAX_KNOWN_GAIN : MAX_UNKNOWN_GAIN);
}

/** Cancellation in the backward pass shows as an input that matters less than the output. */
export function backwardGain(call: CallPair, input: Port): number {
  const forward = call.outputs[0] ? forwardGain(call, call.outputs[0]) : 1;
  return clampGain(
    largest([forward, measuredGain(call.outputs, input)]),
    isKnown(call) ? MAX_KNOWN_GAIN : MAX_UNKNOWN_GAIN,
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
    isKnown(call) && call.a.traits?.group !== 'activation'
      ? 1
      : Math.max(1, input && isFloat(input.dtype) ? rms(input) : 1);
  return distance && (factor * distance) / Math.sqrt(countOf(a)) / ((output && rms(output)) || 1);
}

/** MindSpore's CPU tanh returns ±1 from |x| = 5 on, where the true value is still 9e-5 short of it. */
export const SATURATED_TANH = { forward: 1e-4, backward: 1e-3 };

export function looksLikeSaturatedTanh(row: Row): boolean {
  return peakOf(row) > 0.9995 && peakOf(row) <= 1 && row.min < 0 && row.dtype === 'float32';
}
