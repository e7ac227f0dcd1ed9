// The table of diagnoses, most specific first. A new one is a function and a line here.
import type { Cause } from '../result';
import { dataOrder } from './data';
import type { Diagnosis, Evidence } from './evidence';
import { geluVariant } from './gelu';
import { activationSlope, bnMomentum, missingBias, normEpsilon, randomness, trainEvalMode } from './layer-settings';
import { adamFormula, frozenParameter, gradClip, learningRate, optimizerSetting, weightDecay } from './optimizer';
import { overflow, scaled } from './values';
import { transposed, weightsNotLoaded } from './weights';

const DIAGNOSES: readonly Diagnosis[] = [
  overflow,
  dataOrder,
  transposed,
  weightsNotLoaded,
  trainEvalMode,
  randomness,
  geluVariant,
  normEpsilon,
  bnMomentum,
  activationSlope,
  missingBias,
  frozenParameter,
  gradClip,
  learningRate,
  adamFormula,
  weightDecay,
  optimizerSetting,
  scaled,
];

export function diagnose(evidence: Evidence): Cause[] {
  for (const diagnosis of DIAGNOSES) {
    const cause = diagnosis(evidence);
    if (cause) return [cause];
  }
  return [];
}
