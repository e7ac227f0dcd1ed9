// The profile of a framework that we do not know: PyTorch's conventions, and fixes in plain words.
// The other profiles start from this one.
import type { FrameworkProfile } from './profile';

export const GENERIC: FrameworkProfile = {
  title: 'the framework',
  parameterNames: {},
  momentumWeighsOldValue: () => false,
  biasedRunningVariance: false,
  lossesTakeProbabilities: false,
  adamVariant: () => undefined,
  recordsOperations: false,
  runsInFloat64: false,
  spelling: {
    gelu: (form) => `the ${form} form`,
    slope: (value) => `a slope of ${value}`,
    learningRate: (value) => `a learning rate of ${value}`,
    weightDecay: (value) => `a decay of ${value}`,
    mode: (training) => (training ? 'training mode' : 'evaluation mode'),
    bias: (present) => `bias=${present ? 'True' : 'False'}`,
    padding: () => 'the same padding',
    poolWindow: (size, stride) => `kernel_size=${size}, stride=${stride}`,
    lossReduction: (reduction) => `reduction='${reduction}'`,
    meanOverRanks: (ranks) => `divide them by ${ranks}`,
    batchStatistics: "the batch's statistics",
    correctedAdam: 'the corrected form',
  },
};

/** A spelling of GELU for a framework that has the exact and the tanh form. */
export const geluSpelledAs =
  (exact: string, tanh: string) =>
  (form: string): string =>
    form === 'exact' ? exact : form === 'tanh' ? tanh : GENERIC.spelling.gelu(form);
