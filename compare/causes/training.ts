// The diagnoses of the data, the loss, the backward pass and the optimizer. Of two that fit equally, the earlier wins.
import { staleGradients, stoppedGradient, unevenMicroBatches } from './backward';
import { dataOrder, preprocessing } from './data';
import type { Diagnosis } from './evidence';
import { fittedOptimizer } from './fitted-optimizer';
import { lossReduction } from './loss';
import { lossDivisor, microBatchMeans, sequenceMeans } from './loss-divisor';
import { ignoredTokens, labelShift, labelSmoothing, lossWeights, unmarkedLabels } from './loss-labels';
import { auxiliaryLoss, weightPenalty } from './loss-terms';
import { frozenParameter, gradClip, learningRate, optimizerSetting, weightDecay } from './optimizer';
import { optimizerRule } from './optimizer-rule';
import { lostState } from './optimizer-state';
import { addedDetail, channelOrder, resampling } from './pictures';
import { gradientReduction, localBatchNorm } from './ranks';
import { schedule } from './schedule';
import { softmaxInLoss } from './softmax';
import { weightAverage } from './weight-average';

// prettier-ignore
export const TRAINING_DIAGNOSES: readonly Diagnosis[] = [
  unmarkedLabels, channelOrder, preprocessing, resampling, addedDetail, labelShift, dataOrder,
  microBatchMeans, lossDivisor, sequenceMeans, softmaxInLoss, lossReduction, ignoredTokens, labelSmoothing, lossWeights, auxiliaryLoss, weightPenalty,
  gradientReduction, localBatchNorm, stoppedGradient, staleGradients, unevenMicroBatches,
  weightAverage, frozenParameter, gradClip, schedule, lostState, optimizerRule,
  fittedOptimizer, learningRate, weightDecay, optimizerSetting,
];
