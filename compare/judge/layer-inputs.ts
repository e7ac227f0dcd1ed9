// The error that a layer takes from its weights, in either direction.
import { largest } from '../../src/collections';
import { countOf, hasPermutedShape } from '../measure';
import type { CallPair } from '../pairing/step';
import { weightEffect } from './conditioning';
import type { Context } from './context';
import type { Carried } from './flow';

export function fromWeights(context: Context, call: CallPair): Carried {
  const drifted = context.ledger.step > 1;
  // Running statistics that a call updates play no part in its output.
  const used = call.state.filter(
    (state) => !(call.a.traits?.group === 'norm' && call.bufferUpdates.some((update) => update.state === state)),
  );
  const suspects = used.flatMap((state) => context.stateSuspects.get(state) ?? []);
  const measurable = used.filter((state) => !context.stateSuspects.has(state) && !state.value.mismatch);
  const unmeasured = [...call.unpairedState, ...suspects.map((entry) => entry.state!.a)].filter((state) => state.grad);
  const guessed = unmeasured.map(({ value }) => context.weightError * (drifted ? countOf(value) ** 0.25 : 1));
  return {
    error: largest([...measurable.map((state) => weightEffect(state, call, drifted)), ...guessed]),
    // A matrix that is merely stored transposed is how this layer is written, not a likely cause.
    suspect: suspects.find((entry) => !hasPermutedShape(entry.pair)),
  };
}
