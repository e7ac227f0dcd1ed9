// The error that a layer takes from its weights, in either direction.
import { largest, picked } from '../../src/collections';
import { LINEAR } from '../model/optimizer-settings';
import { countOf, rms } from '../model/pair';
import type { CallPair, StatePair } from '../model/step-pair';
import type { State } from '../model/step-tree';
import { weightEffect } from '../tolerance/conditioning';
import type { Context } from './context';
import type { Carried } from './flow';
import type { Observation } from './observation';

/** What a parameter whose own error cannot be measured may have done to its layer's output by now. */
function unmeasuredDrift({ pairs, ledger, weightError }: Context, state: State, call: CallPair): number {
  const { value, update, optimizer } = state;
  // As in `weightEffect`, for a square matrix with the typical error.
  const typical = weightError * countOf(value) ** 0.25;
  if (!update || value.shape.length > 1 || LINEAR.test(optimizer?.class ?? '')) return typical;
  const isPaired = pairs.state.some(({ a, b }) => a === state || a.parts?.includes(state) || b.parts?.includes(state));
  const form = call.state.find(({ a }) => a === state)?.form;
  // A bias may have a gradient that is only noise, and Adam has then moved it by full steps of either sign.
  const mayBeNoise = isPaired && (form === undefined || form === 'reordered');
  const output = call.a.rows.output[0];
  return mayBeNoise ? Math.max(typical, ((ledger.step - 1) * rms(update)) / ((output && rms(output)) || 1)) : typical;
}

export function fromWeights(context: Context, call: CallPair): Carried {
  if (call.state.length + call.unpairedState.length === 0) return { error: 0, differences: [] };
  const drifted = context.ledger.step > 1;
  // Running statistics that a call updates play no part in its output.
  const used = call.state.filter(
    (state) => !(call.a.traits?.group === 'norm' && call.bufferUpdates.some((update) => update.state === state)),
  );
  const isMeasured = (state: StatePair): boolean =>
    !context.storedOtherwise.has(state) && !state.value.mismatch && !state.value.statistical;
  const unmeasured = [...call.unpairedState, ...used.filter((state) => !isMeasured(state)).map(({ a }) => a)].filter(
    ({ grad }) => grad,
  );
  const guessed = unmeasured.map((state) => (drifted ? unmeasuredDrift(context, state, call) : context.weightError));
  return {
    error: largest([...used.filter(isMeasured).map((state) => weightEffect(state, call, drifted)), ...guessed]),
    differences: picked(used, (state) => context.storedOtherwise.get(state)),
  };
}

/** The weights stored otherwise that no paired call computes with, so that only the loss and the gradients can judge them. */
export function unwatchedWeights({ pairs, storedOtherwise }: Context): Observation[] {
  const watched = new Set(pairs.passes.flatMap(({ calls }) => [...calls.values()].flatMap(({ state }) => state)));
  return [...storedOtherwise].flatMap(([state, observation]) => (watched.has(state) ? [] : observation));
}
