// Says what a tensor that agrees shows about the differences before it. Mostly it shows that they were a matter of form.
// But a branch may be multiplied by zero, or by 1e-6, as it is at the start of training, and then it shows nothing.
import type { Row } from '../../src/run/row';
import { isFloat } from '../../src/tensor/dtype';
import { isConstant, isReordered, isSameMask, storedFormOf } from '../model/forms';
import { countOf, estimatePair, type Pair } from '../model/pair';
import { isLossInputForm, originOf } from './blame';
import { isLabel, isOnlyInPadding, type Observation } from './observation';

/** Norms that agree to this many parts are those of one tensor in two views. */
const SAME_NORM = 1e-6;

const isViewOf = (x: Row, y: Row): boolean => countOf(x) === countOf(y) && Math.abs(x.l2 - y.l2) <= SAME_NORM * x.l2;

/**
 * The differences in `scope` that are too faint in a call's `result` for its `limit` to show. `earlier` are the tensors that
 * the call and the layers in it were given.
 */
export function hiddenIn(result: Pair, limit: number, scope: Observation[], earlier: () => Pair[]): Observation[] {
  const values = scope.filter(({ pair }) => isFloat(pair.a.dtype) && !isSameMask(pair));
  if (values.length === 0 || !isFloat(result.a.dtype)) return [];
  if (isConstant(result.a) && countOf(result.a) > 1) return values;
  // The result is a tensor from before the difference, to which nothing was added. Tensors are numbered as they appear.
  const passedOn = earlier().find(({ a }) => estimatePair(result.a, a).error <= limit);
  if (passedOn) return values.filter(({ pair, state }) => state === undefined && pair.a.tensor > passedOn.a.tensor);
  const last = values.at(-1)!;
  const isFaint =
    last.check.stage === 'forward' &&
    countOf(last.pair.a) === countOf(result.a) &&
    last.pair.distance <= limit * result.a.l2;
  return isFaint ? [last] : [];
}

/**
 * The differences that code between layers has undone, given that it made `result`, which agrees. `latest` is the last
 * tensor that a layer returned there, and `agreeing` are earlier ones in that scope which agreed.
 */
export function undoneIn(
  result: Pair,
  scope: Observation[],
  latest: Pair | undefined,
  agreeing: Pair[],
): Observation[] {
  const last = scope.at(-1);
  if (!last || !isFloat(result.a.dtype)) return [];
  const sides = ['a', 'b'] as const;
  if (sides.some((side) => isViewOf(result[side], last.pair[side]))) return [last];
  // A view of a tensor that agreed says nothing of a parallel branch.
  if (agreeing.some((pair) => isViewOf(result.a, pair.a))) return [];
  // A tensor of another size, such as one of a list that the other side has joined, is undone by the code right after it.
  const follows = latest ? latest.a.tensor === last.pair.a.tensor : last.check.kind === 'input';
  // Otherwise the result may be that of a parallel branch, unless the difference is of a kind that code can undo.
  const isUndoable =
    countOf(result.a) === countOf(last.pair.a) && storedFormOf(last.pair, last.check.limit) !== undefined;
  return isUndoable || (follows && last.pair.mismatch === 'shape') ? [last] : [];
}

/** Whether a difference that reaches the loss is in a form that the loss may undo, or is no float tensor at all. */
export function mayBeUndoneByLoss(difference: Observation): boolean {
  const { pair, check } = difference;
  const isForm = pair.mismatch === 'shape' || isReordered(pair, check.limit) || isSameMask(pair);
  return (
    isForm ||
    isOnlyInPadding(difference) ||
    !isFloat(pair.a.dtype) ||
    isLabel(originOf(difference)) ||
    isLossInputForm(originOf(difference))
  );
}
