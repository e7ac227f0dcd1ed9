// The weights stage: equal at the start, and later no further apart than the updates so far can have put them.
import { largest } from '../../src/collections';
import { DTYPES, squeezed } from '../../src/tensor/dtype';
import { hasPermutedShape, statisticsError } from '../measure';
import type { StatePair } from '../pairing/step';
import type { Context } from './context';
import { rounding, UNKNOWN_TERMS } from './noise';

/** Two weight matrices this far apart have nothing in common, whatever drift came before. */
const UNRELATED = 0.7;

const isMatrix = ({ value }: StatePair): boolean => squeezed(value.a.shape).length > 1;

function limitOf({ ledger, history }: Context, state: StatePair): number {
  const { a, b } = state.value;
  const unit = Math.max(DTYPES[a.dtype].unit, DTYPES[b.dtype].unit);
  // A weight is copied, but a table of sines is computed by each framework for itself.
  const stored = state.a.grad || state.b.grad ? 4 * unit : rounding(unit, UNKNOWN_TERMS, false);
  if (ledger.step === 1) return stored;
  const before = history.get(state.a.name);
  if (before?.step === ledger.step - 1) return stored + (2 * before.distance) / (a.l2 || b.l2 || 1);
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
    // A matrix stored the other way round, or a mask in another form, is judged by what its layer then computes.
    const transposed = hasPermutedShape(value) && (ledger.step > 1 || statisticsError(value) <= limit);
    if (transposed || state.a.isBuffer || state.b.isBuffer) context.stateSuspects.set(state, entry);
    else ledger.confirm(entry);
  }
  const matrices = pairs.state.filter(
    (state) => isMatrix(state) && !context.stateSuspects.has(state) && !state.value.mismatch,
  );
  context.weightError = largest(matrices.map(({ value }) => value.error));
}
