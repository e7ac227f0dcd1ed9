// Walks the stages of one step in order, and leaves its observations in the ledger.
import { largest } from '../../src/collections';
import { nonFiniteCount } from '../../src/tensor/statistics';
import type { StepPair } from '../model/step-pair';
import type { StepTree } from '../model/step-tree';
import { unitOf } from '../tolerance/rounding';
import { namedTensor } from '../tolerance/standalone';
import { BackwardJudge } from './backward';
import type { Context } from './context';
import { ForwardJudge } from './forward';
import { GradientJudge } from './gradients';
import { judgeTotalLoss } from './loss';
import { judgeOptimizer } from './optimizer';
import { judgeWeights, rememberBuffers } from './weights';

export type StepSetting = Pick<Context, 'ledger' | 'frameworks' | 'filtered' | 'history' | 'worlds' | 'previous'>;

export const hasGradients = (tree: StepTree): boolean => [...tree.state.values()].some(({ grad }) => grad);

/** A loss scaler skipped this step, so its gradients are of no consequence. */
function wasSkipped(tree: StepTree): boolean {
  const state = [...tree.state.values()];
  return (
    state.some(({ grad }) => grad && nonFiniteCount(grad) > 0) &&
    state.every(({ update }) => !update || update.l2 + nonFiniteCount(update) === 0)
  );
}

/** Tensors that the script recorded by name. Returns the largest error that they may pass on to the next step. */
function judgeNamed({ pairs, ledger }: Context, stepError: number): number {
  for (const pair of pairs.named) {
    const tolerance = namedTensor({ a: pair.a.dtype, b: pair.b.dtype, stepError });
    if (ledger.add('forward', pair, { role: 'result', tolerance }).within) stepError = Math.max(stepError, pair.error);
  }
  return pairs.named.length > 0 ? stepError : 0;
}

/** If one side's layers were not seen, as in a compiled step, the other side's still show the precision. */
function unitOfStep({ a, b, all, counterparts }: StepPair): number {
  const calls = counterparts.size > 0 ? [] : [...a.passes, ...b.passes].flatMap((pass) => pass.calls);
  const paired = all.map((pair) => (pair.a.kind === 'tensor' ? 0 : unitOf([pair.a, pair.b])));
  return Math.max(largest(paired), unitOf(calls.flatMap(({ rows }) => rows.output)));
}

/** `namedError` is what the previous step returned: the largest error in its named tensors. */
export function judgeStep(pairs: StepPair, setting: StepSetting, namedError: number): number {
  const unit = unitOfStep(pairs);
  const trains = hasGradients(pairs.a) && hasGradients(pairs.b) && !(wasSkipped(pairs.a) && wasSkipped(pairs.b));
  const context: Context = {
    ...setting,
    pairs,
    unit,
    trains,
    storedOtherwise: new Map(),
    ties: new Map(),
    weightError: 0,
  };
  judgeWeights(context);
  const forwards = pairs.passes.map((pass) => new ForwardJudge(context, pass));
  for (const forward of forwards) forward.run();
  const atLoss = forwards.length === 0 ? judgeTotalLoss(context) : [];
  rememberBuffers(context);

  const flows = forwards.map(({ flow }) => flow);
  const level = (): number => largest(flows.map((flow) => flow.level));
  if (trains) {
    const gradients = new GradientJudge(context);
    for (const [index, pass] of pairs.passes.entries()) {
      const backward = new BackwardJudge(context, pass, forwards[index]!, (exposure) => gradients.expose(exposure));
      backward.run();
      flows.push(backward.flow);
    }
    gradients.finish({
      error: level(),
      differences: [...atLoss, ...flows.flatMap((flow) => flow.inScope())],
      blind: !pairs.all.some(({ a }) => a.kind === 'grad_output'),
    });
    judgeOptimizer(context);
  }
  return judgeNamed(context, Math.max(level(), context.weightError, namedError));
}
