// Tries every diagnosis on a divergence, and keeps the cause that best reproduces B's numbers from A's.
import type { Cause } from '../model/result';
import { activation } from './activations';
import { attentionSettings } from './attention';
import type { Candidate, Diagnosis, Evidence } from './evidence';
import { normGain, softCap, tokenPooling } from './formulas';
import { graphHeads, graphLayer, otherEdges } from './graphs';
import { activationSlope, bnMomentum, fittedEpsilon, missingBias, normEpsilon, trainEvalMode } from './layer-settings';
import { gateOrder, layout } from './layouts';
import { headGrouping, maskPattern, maskTensor } from './masks';
import { moduleSetting } from './module-settings';
import { positionBuckets, positionOffset, startToken } from './positions';
import { gruFormula, recurrentSettings } from './recurrent';
import { resize } from './resize';
import { ropeLayout } from './rotary';
import { rotaryTable } from './rotary-table';
import { softmaxForm } from './softmax';
import { TRAINING_DIAGNOSES } from './training';
import { dtype, offset, overflow, permuted, randomness, scaled } from './values';
import { initialValues, lostTie, rowLayout, swappedTensors, transposed, weightsNotLoaded } from './weights';
import { borders, pooling, windows } from './windows';
import { concatenationOrder, layerOrder, otherTerms, passedOn, routing, skippedLayer, unusedWeight } from './wiring';

/** Of two causes that fit equally, the earlier one wins, so the more specific diagnoses come first. */
// prettier-ignore
const DIAGNOSES: readonly Diagnosis[] = [
  maskTensor, overflow,
  otherEdges, graphHeads, graphLayer,
  lostTie, transposed, swappedTensors, rowLayout, gateOrder, initialValues,
  trainEvalMode, randomness, dtype,
  ...TRAINING_DIAGNOSES,
  rotaryTable, positionOffset, positionBuckets, startToken, attentionSettings, layout, resize, gruFormula, recurrentSettings,
  softmaxForm, activation, activationSlope, softCap, normEpsilon, normGain, bnMomentum, missingBias, windows, pooling, borders, tokenPooling, ropeLayout,
  layerOrder, concatenationOrder, otherTerms, maskPattern, headGrouping, moduleSetting, skippedLayer, unusedWeight, routing,
  offset, fittedEpsilon, scaled, permuted, passedOn, weightsNotLoaded,
];

/** A cause that predicts no numbers ranks as if it left this share of the difference: behind a close fit, before a loose one. */
const UNMEASURED_MISS = 0.1;
/** Misses below this are rounding, and say nothing about which cause is better. */
const EXACT_MISS = 0.01;

/** The best first: mechanisms before symptoms, and then by how little of the difference each leaves unexplained. */
export function ranked(candidates: readonly Candidate[]): Candidate[] {
  const missOf = ({ miss = UNMEASURED_MISS }: Candidate): number => Math.max(miss, EXACT_MISS);
  return candidates.toSorted(
    (x, y) => Number(x.symptom ?? false) - Number(y.symptom ?? false) || missOf(x) - missOf(y),
  );
}

/** The line of B's script where the fix belongs. */
function sourceOf({ check, entry, others = [] }: Evidence): string | undefined {
  const state = entry?.state?.b;
  if (check.stage === 'optimizer') return state?.optimizer?.source || undefined;
  const owner = state && others.find(({ call }) => call?.state.includes(entry.state!))?.call?.b;
  return check.tensorB?.source || owner?.rows.output[0]?.source || undefined;
}

/** The best cause, or none if no diagnosis fits. */
export function diagnose(evidence: Evidence, diagnoses = DIAGNOSES): Cause[] {
  const [best] = ranked(diagnoses.flatMap((diagnosis) => diagnosis(evidence) ?? []));
  return best ? [{ id: best.id, message: best.message, fix: best.fix, source: best.source ?? sourceOf(evidence) }] : [];
}
