// Walks the stages of one step in order.
import { largest, sum } from '../../src/collections';
import type { Row } from '../../src/run/row';
import { nonFiniteCount } from '../../src/tensor/statistics';
import { estimatePair } from '../model/pair';
import type { StepPair } from '../model/step-pair';
import type { StepTree } from '../model/step-tree';
import { rounding, standaloneLimit, unitOf, UNKNOWN_MARGIN, UNKNOWN_TERMS } from '../tolerance/rounding';
import { BackwardJudge } from './backward';
import type { Context } from './context';
import { ForwardJudge } from './forward';
import { GradientJudge } from './gradients';
import { judgeOptimizer } from './optimizer';
import { judgeWeights, rememberBuffers } from './weights';

export type StepSetting = Pick<Context, 'ledger' | 'frameworks' | 'filtered' | 'history' | 'worlds'>;

const isTrained = (tree: StepTree): boolean => [...tree.state.values()].some(({ grad }) => grad);

/** A loss scaler skipped this step, so its gradients are of no consequence. */
function wasSkipped(tree: StepTree): boolean {
  const state = [...tree.state.values()];
  return (
    state.some(({ grad }) => grad && nonFiniteCount(grad) > 0) &&
    state.every(({ update }) => !update || update.l2 + nonFiniteCount(update) === 0)
  );
}

/** When the micro-batches differ, the sum of their losses is all that can be compared of the forward pass. */
function judgeTotalLoss({ pairs, ledger, unit, weightError }: Context): void {
  const [a, b] = [pairs.a, pairs.b].map((tree): Row | undefined => {
    const losses = tree.passes.flatMap(({ loss }) => loss ?? []);
    const total = sum(losses.map((loss) => loss.sample[0]!));
    return losses[0] && { ...losses[0], l2: Math.abs(total), sample: Float64Array.of(total) };
  });
  if (!a || !b) return;
  const limit = UNKNOWN_MARGIN * (16 * weightError + rounding(unit, UNKNOWN_TERMS, false)) * Math.max(1, 0.1 / a.l2);
  const entry = ledger.add('loss', estimatePair(a, b), { limit });
  if (!entry.within) ledger.confirm(entry);
}

/** Tensors that the script recorded by name. They may come from anywhere in the step. */
function judgeNamed({ pairs, ledger, weightError }: Context, stepError: number, earlierError: number): number {
  let level = Math.max(stepError, weightError, earlierError);
  for (const pair of pairs.named) {
    const own = standaloneLimit(pair.a.dtype, pair.b.dtype);
    const entry = ledger.add('forward', pair, { limit: own && Math.max(own, UNKNOWN_MARGIN * level) });
    if (entry.within) level = Math.max(level, pair.error);
    else ledger.confirm(entry);
  }
  return pairs.named.length > 0 ? level : 0;
}

/** Fills the ledger. `namedError` is what the previous step returned: the largest error in its named tensors. */
export function judgeStep(pairs: StepPair, setting: StepSetting, namedError: number): number {
  const unit = unitOf(pairs.all.flatMap(({ a, b }) => (a.kind === 'tensor' ? [] : [a, b])));
  const context: Context = {
    ...setting,
    pairs,
    unit,
    stateSuspects: new Map(),
    weightError: 0,
  };
  judgeWeights(context);
  const forwards = pairs.passes.map((pass) => new ForwardJudge(context, pass));
  for (const forward of forwards) forward.run();
  if (forwards.length === 0) judgeTotalLoss(context);
  rememberBuffers(context);

  const flows = forwards.map(({ flow }) => flow);
  if (isTrained(pairs.a) && isTrained(pairs.b) && !(wasSkipped(pairs.a) && wasSkipped(pairs.b))) {
    const gradients = new GradientJudge(context);
    const backwards = pairs.passes.map(
      (pass, index) => new BackwardJudge(context, pass, forwards[index]!, (exposure) => gradients.expose(exposure)),
    );
    for (const backward of backwards) backward.run();
    flows.unshift(...backwards.map(({ flow }) => flow));
    const seen = pairs.all.some(({ a }) => a.kind === 'grad_output');
    gradients.finish(largest(flows.map(({ level }) => level)), flows.find(({ live }) => live)?.live, !seen);
    judgeOptimizer(context);
  }
  return judgeNamed(context, largest(flows.map(({ level }) => level)), namedError);
}
