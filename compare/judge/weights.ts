// The weights stage: equal at the start, and later no further apart than the updates so far can have put them.
import { largest } from '../../src/collections';
import { DTYPES, squeezed } from '../../src/tensor/dtype';
import type { StatePair } from '../model/step-pair';
import { rounding, UNKNOWN_TERMS } from '../tolerance/rounding';
import type { Context } from './context';

/** Two weight matrices this far apart have nothing in common, whatever drift came before. */
const UNRELATED = 0.7;

const NO_GRADIENTS = {
  gradientGaps: new Float64Array(0),
  gradientSizes: new Float64Array(0),
  gradientDistance: 0,
  complete: false,
};

const isMatrix = ({ value }: StatePair): boolean => squeezed(value.a.shape).length > 1;

function limitOf({ ledger, history }: Context, state: StatePair): number {
  const { a, b } = state.value;
  const unit = Math.max(DTYPES[a.dtype].unit, DTYPES[b.dtype].unit);
  // A weight is copied, but a table of sines is computed by each framework for itself.
  const stored = state.a.grad || state.b.grad ? 4 * unit : rounding(unit, UNKNOWN_TERMS, false);
  if (ledger.step === 1) return stored;
  const before = history.get(state.a.name);
  if (before?.step === ledger.step - 1 && !state.value.statistical)
    return stored + (2 * before.distance) / (a.l2 || b.l2 || 1);
  return Math.max(state.value.mismatch ? stored : state.value.error, stored);
}

export function judgeWeights(context: Context): void {
  const { pairs, ledger } = context;
  for (const state of pairs.state) {
    const { value } = state;
    const limit = limitOf(context, state);
    const entry = ledger.add('weights', value, { limit, state });
    const untracked = ledger.step > 1 && context.history.get(state.a.name)?.step !== ledger.step - 1;
    if (entry.within && untracked && isMatrix(state) && !state.a.isBuffer && value.error > UNRELATED) {
      entry.check.limit = UNRELATED;
      ledger.confirm(entry, undefined, 'doubtful');
    }
    if (entry.within) continue;
    // A buffer may be a mask in another form, so it is judged by what its layer computes; unless it agreed before.
    if ((state.a.isBuffer || state.b.isBuffer) && (ledger.step === 1 || untracked))
      context.stateSuspects.set(state, entry);
    else ledger.confirm(entry);
  }
  const matrices = pairs.state.filter(
    (state) => isMatrix(state) && !context.stateSuspects.has(state) && !state.value.mismatch,
  );
  context.weightError = largest(matrices.map(({ value }) => Math.max(value.error, value.blur ?? 0)));
}

/** Notes how far apart each buffer may be at the next step, given the changes that the layers made to it. */
export function rememberBuffers({ pairs, ledger, history, stateSuspects }: Context): void {
  const moved = new Map<StatePair, number>();
  for (const call of pairs.passes.flatMap((pass) => [...pass.calls.values()])) {
    for (const { state, change } of call.bufferUpdates) moved.set(state, (moved.get(state) ?? 0) + change.distance);
  }
  for (const [state, distance] of moved) {
    if (!stateSuspects.has(state))
      history.set(state.a.name, { ...NO_GRADIENTS, step: ledger.step, distance: state.value.distance + distance });
  }
}
