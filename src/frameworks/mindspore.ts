// MindSpore. Its `nn` layers have names and conventions of their own; its `mint.nn` layers follow PyTorch's.
import { geluSpelledAs, GENERIC } from './generic';
import { pythonFloat } from './literals';
import type { FrameworkProfile } from './profile';
import { mindsporePadding, torchPadding } from './windows';

const AFFINE = { weight: 'gamma', bias: 'beta' };
const RUNNING = { ...AFFINE, running_mean: 'moving_mean', running_var: 'moving_variance' };

export const MINDSPORE: FrameworkProfile = {
  ...GENERIC,
  name: 'mindspore',
  title: 'MindSpore',
  parameterNames: {
    embedding: { weight: 'embedding_table' },
    batchNorm: RUNNING,
    instanceNorm: RUNNING,
    layerNorm: AFFINE,
    rmsNorm: AFFINE,
    groupNorm: AFFINE,
    prelu: { weight: 'w' },
  },
  // Only mint's norm layers have track_running_stats.
  momentumWeighsOldValue: (settings) => !('track_running_stats' in settings),
  undecayedByDefault: { names: /gamma|beta/, hint: 'without a group, MindSpore does not decay gamma and beta' },
  tanhSaturatesFrom: 5,
  recordsOperations: true,
  spelling: {
    ...GENERIC.spelling,
    // nn.GELU takes a flag and mint's a word, but both are recorded alike. So the fix names its class too.
    gelu: (form, layer) =>
      (layer
        ? geluSpelledAs('nn.GELU(approximate=False)', 'nn.GELU(approximate=True)')
        : geluSpelledAs("ops.gelu(x, approximate='none')", "ops.gelu(x, approximate='tanh')"))(form),
    slope: (value, layer) => (layer ? `alpha=${value}` : `ops.leaky_relu(x, alpha=${pythonFloat(Number(value))})`),
    mode: (training) => (training ? 'net.set_train()' : 'net.set_train(False)'),
    // nn.Linear is mint's, and takes `bias` although it keeps that as has_bias.
    bias: (present, layer) =>
      GENERIC.spelling.argument('in_features' in layer || 'padding_mode' in layer ? 'bias' : 'has_bias', present),
    padding: (wanted, now, layer) => ('pad_mode' in layer ? mindsporePadding : torchPadding)(wanted, now),
    meanOverRanks: () => 'DistributedGradReducer(…, mean=True)',
    batchStatistics: 'use_batch_statistics=True',
    dropoutPitfall: "a first argument of MindSpore's Dropout is the share to keep, so write p=",
  },
};
