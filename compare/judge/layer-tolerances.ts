// Chooses the rules for what one layer returns, and for its changes to its buffers, and gives them their sites.
import { largest } from '../../src/collections';
import { SETTINGS } from '../../src/frameworks/layer-settings';
import { isFloat } from '../../src/tensor/dtype';
import { countOf, rms, type Pair } from '../model/pair';
import { isStock, type CallPair, type Port } from '../model/step-pair';
import { forwardGain, marginOf, roundingOf, termsOf } from '../tolerance/conditioning';
import {
  bufferChange,
  coarseNorm,
  differingSlopes,
  isolatedNorm,
  layerOutput,
  normalisedNorm,
} from '../tolerance/forward';
import { unitOf, widenedBy, type Tolerance } from '../tolerance/rounding';
import type { Context } from './context';

/** Epsilons that differ by less than this share are one number, stored as float32 by one side. */
const SAME_EPSILON = 1e-3;
/** A normalising layer passes this share of its input's error on to the norm of its output. */
const THROUGH_NORM = 0.25;

/** The errors in what a call was given. */
export interface Inherited {
  inputs: number;
  weights: number;
  /** Whether the weights have been trained since they were loaded. */
  drifted: boolean;
}

const sizeOfInput = (pair: Pair | undefined): number => (pair && isFloat(pair.a.dtype) ? rms(pair.a) : 0);
export const sizeOfInputs = (ports: Port[]): number => largest(ports.map(({ value }) => sizeOfInput(value)));

export const isIsolated = (call: CallPair): boolean => call.b.rows.given.length > 0;

function slopeTolerance(call: CallPair, output: Pair): Tolerance | undefined {
  const [a, b] = [call.a, call.b].map(({ kind, settings }) =>
    kind === 'leakyRelu' ? SETTINGS.slope(settings) : undefined,
  );
  const input = call.inputs[0]?.value.a;
  return a !== undefined && b !== undefined && input
    ? differingSlopes({ slopes: [a, b], input, output: output.a })
    : undefined;
}

function normTolerance(
  call: CallPair,
  output: Pair,
  unit: number,
  gain: number,
  inherited: Inherited,
): Tolerance | undefined {
  const [count, isNorm] = [countOf(output.a), call.a.traits?.group === 'norm'];
  const coarse =
    (isIsolated(call) ? isolatedNorm({ count, unit, weightError: inherited.weights }) : undefined) ??
    coarseNorm({
      count,
      unit,
      inherited: (isNorm ? THROUGH_NORM : Math.sqrt(gain)) * (inherited.inputs + inherited.weights),
      inputs: call.inputs.map(({ value }) => value),
    });
  if (coarse ?? (!isNorm || call.a.kind !== call.b.kind)) return coarse;
  const [a, b] = [call.a, call.b].map(({ settings }) => SETTINGS.epsilon(settings));
  const epsilonsDiffer = a !== undefined && b !== undefined && Math.abs(a - b) > SAME_EPSILON * a;
  // Once training has drifted the weights apart, the error is no longer noise, and moves the norm as much as anything.
  if (inherited.drifted && !epsilonsDiffer) return undefined;
  return normalisedNorm({
    count,
    unit,
    terms: call.a.kind === 'batchNorm' || !isStock(call) ? termsOf(call) : 0,
    inputError: gain * inherited.inputs,
    weightError: inherited.weights,
    epsilonsDiffer,
  });
}

/** `slack` is for a kernel that is known to be off. */
export function outputTolerances(
  call: CallPair,
  port: Port,
  stepUnit: number,
  inherited: Inherited,
  slack: number,
): { tolerance: Tolerance; onNorm?: Tolerance } {
  // Other code may use any of the step's types inside.
  const unit = isStock(call)
    ? largest([...call.inputs, port, ...call.state].map(({ value }) => unitOf([value.a, value.b])))
    : stepUnit;
  const gain = forwardGain(call, port);
  const site = {
    gain,
    margin: marginOf(call),
    inherited: inherited.inputs + inherited.weights,
    rounding: roundingOf(call, unit),
  };
  const [noise, slopes] = [widenedBy(layerOutput(site), slack), slopeTolerance(call, port.value)];
  return {
    tolerance: slopes && slopes.limit < noise.limit ? slopes : noise,
    onNorm: normTolerance(call, port.value, unit, gain, inherited),
  };
}

export function bufferTolerance(
  { frameworks, unit, storedOtherwise }: Context,
  call: CallPair,
  { state, change }: CallPair['bufferUpdates'][number],
  inputError: number,
): Tolerance {
  const isBiased =
    frameworks.a.biasedRunningVariance !== frameworks.b.biasedRunningVariance && change.a.slot.includes('var');
  return bufferChange({
    change,
    before: state.value,
    earlierDistance: storedOtherwise.has(state) ? 0 : state.value.distance,
    inputSize: sizeOfInput(call.inputs[0]?.value),
    // A variance doubles the relative error of the values.
    statisticsError: marginOf(call) * inputError + 2 * roundingOf(call, unit),
    biasedOver: isBiased ? termsOf(call) : undefined,
  });
}
