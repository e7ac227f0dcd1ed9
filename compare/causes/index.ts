// The table of diagnoses, most specific first. A new one is a function and a line here.
import type { Cause } from '../model/result';
import { activation } from './activations';
import { dataOrder, preprocessing } from './data';
import type { Diagnosis, Evidence } from './evidence';
import { fittedOptimizer } from './fitted-optimizer';
import { activationSlope, bnMomentum, fittedEpsilon, missingBias, normEpsilon, trainEvalMode } from './layer-settings';
import { adamFormula, frozenParameter, gradClip, learningRate, optimizerSetting, weightDecay } from './optimizer';
import { gradientReduction, localBatchNorm } from './ranks';
import { ropeLayout } from './rotary';
import { dtype, lossReduction, offset, overflow, permuted, randomness, scaled } from './values';
import { lostTie, rowLayout, swappedTensors, transposed, weightsNotLoaded } from './weights';
import { padding, pooling } from './windows';

// prettier-ignore
const DIAGNOSES: readonly Diagnosis[] = [
  overflow, preprocessing, dataOrder,
  lostTie, transposed, swappedTensors, rowLayout,
  trainEvalMode, randomness, dtype, lossReduction, gradientReduction, localBatchNorm,
  activation, activationSlope, normEpsilon, bnMomentum, missingBias, padding, pooling, ropeLayout,
  frozenParameter, gradClip, adamFormula, fittedOptimizer, learningRate, weightDecay, optimizerSetting,
  offset, fittedEpsilon, scaled, permuted, weightsNotLoaded,
];

/** The line of B's script where the fix belongs. */
function sourceOf({ check, entry, others = [] }: Evidence): string | undefined {
  const state = entry?.state?.b;
  if (check.stage === 'optimizer') return state?.optimizer?.source || undefined;
  const owner = state && others.find(({ call }) => call?.state.includes(entry.state!))?.call?.b;
  return check.tensorB?.source || owner?.rows.output[0]?.source || undefined;
}

export function diagnose(evidence: Evidence): Cause[] {
  for (const diagnosis of DIAGNOSES) {
    const cause = diagnosis(evidence);
    if (cause) return [{ ...cause, source: sourceOf(evidence) }];
  }
  return [];
}
