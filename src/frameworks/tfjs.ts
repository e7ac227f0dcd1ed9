// TF.js, whose layers follow Keras.
import { geluSpelledAs, GENERIC } from './generic';
import type { FrameworkProfile } from './profile';

const AFFINE = { weight: 'gamma', bias: 'beta' };
const RUNNING = { ...AFFINE, running_mean: 'moving_mean', running_var: 'moving_variance' };
const KERNEL = { weight: 'kernel' };
const GATES = { weight_ih_l0: 'kernel', weight_hh_l0: 'recurrent_kernel' };

export const TFJS: FrameworkProfile = {
  ...GENERIC,
  name: 'tfjs',
  title: 'TF.js',
  parameterNames: {
    linear: KERNEL,
    conv: KERNEL,
    convTranspose: KERNEL,
    embedding: { weight: 'embeddings' },
    batchNorm: RUNNING,
    instanceNorm: RUNNING,
    layerNorm: AFFINE,
    rmsNorm: AFFINE,
    groupNorm: AFFINE,
    lstm: GATES,
    gru: GATES,
    rnn: GATES,
    prelu: { weight: 'alpha' },
  },
  momentumWeighsOldValue: () => true,
  biasedRunningVariance: true,
  lossesTakeProbabilities: true,
  spelling: {
    ...GENERIC.spelling,
    gelu: geluSpelledAs("activation: 'gelu'", "activation: 'gelu_new'"),
    slope: (value) => `alpha: ${value}`,
    mode: (training) => `apply(x, { training: ${training} })`,
    bias: (present) => `useBias=${present}`,
    padding: ({ before }) => `zeroPadding2d({ padding: ${before} }) and then padding: 'valid'`,
    poolWindow: (size, stride) => `poolSize: ${size}, strides: ${stride}`,
    lossReduction: (reduction) => `.${reduction}()`,
  },
};
