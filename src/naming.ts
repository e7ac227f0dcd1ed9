// The one table of what PyTorch, MindSpore and TF.js call the same layer, parameter and setting, and of how TF.js
// orders a weight's axes. It lives in src because the recorder needs it as well as the comparison.

export interface LayerKind {
  /** Class names, without a rank such as "2d", in lower case. */
  classes: readonly string[];
  /** Kinds of one group may stand in each other's place in a faulty port. */
  group: 'product' | 'norm' | 'activation' | 'pool' | 'recurrent' | 'loss' | 'other';
  /** Its derivative jumps, so rounding can flip which side an element falls on. */
  kinked?: true;
  /** In TF.js it works on images with their channels last. */
  spatial?: true;
  /** By PyTorch's name for a parameter: MindSpore's, TF.js's, and then any others. */
  parameters?: Readonly<Record<string, readonly string[]>>;
  /** For a TF.js weight of the given rank, the axes that give PyTorch's order. */
  tfjsAxes?: (parameter: string, rank: number) => number[] | undefined;
}

const AFFINE = { weight: ['gamma', 'gamma', 'scale'], bias: ['beta', 'beta'] };
const RUNNING = {
  ...AFFINE,
  running_mean: ['moving_mean', 'moving_mean'],
  running_var: ['moving_variance', 'moving_variance'],
};
const KERNEL = { weight: ['weight', 'kernel'] };
const GATES = {
  weight_ih_l0: ['weight_ih_l0', 'kernel', 'weight_ih'],
  weight_hh_l0: ['weight_hh_l0', 'recurrent_kernel', 'weight_hh'],
};

const leading = (count: number): number[] => Array.from({ length: count }, (_, axis) => axis);

/** [k…, I, O] to [O, I, k…], which also turns a transposed convolution's [k…, O, I] into [I, O, k…]. */
function kernelAxes(parameter: string, rank: number): number[] | undefined {
  if (parameter === 'depthwise_kernel') return [2, 3, 0, 1];
  return parameter.endsWith('kernel') && rank >= 2 ? [rank - 1, rank - 2, ...leading(rank - 2)] : undefined;
}

const activation = (...classes: string[]): LayerKind => ({ classes, group: 'activation' });
const kink = (...classes: string[]): LayerKind => ({ classes, group: 'activation', kinked: true });

export const LAYER_KINDS = {
  linear: { classes: ['linear', 'dense', 'lazylinear'], group: 'product', parameters: KERNEL, tfjsAxes: kernelAxes },
  conv: {
    classes: ['conv', 'lazyconv', 'depthwiseconv', 'separableconv'],
    group: 'product',
    spatial: true,
    parameters: { weight: ['weight', 'kernel', 'depthwise_kernel'] },
    tfjsAxes: kernelAxes,
  },
  convTranspose: {
    classes: ['convtranspose'],
    group: 'product',
    spatial: true,
    parameters: KERNEL,
    tfjsAxes: kernelAxes,
  },
  embedding: { classes: ['embedding'], group: 'other', parameters: { weight: ['embedding_table', 'embeddings'] } },
  batchNorm: { classes: ['batchnorm', 'batchnormalization', 'syncbatchnorm'], group: 'norm', parameters: RUNNING },
  layerNorm: { classes: ['layernorm', 'layernormalization'], group: 'norm', parameters: AFFINE },
  rmsNorm: { classes: ['rmsnorm'], group: 'norm', parameters: AFFINE },
  groupNorm: { classes: ['groupnorm'], group: 'norm', parameters: AFFINE },
  instanceNorm: { classes: ['instancenorm'], group: 'norm', parameters: RUNNING },
  attention: { classes: ['multiheadattention'], group: 'other' },
  lstm: { classes: ['lstm', 'lstmcell'], group: 'recurrent', parameters: GATES, tfjsAxes: kernelAxes },
  gru: { classes: ['gru', 'grucell'], group: 'recurrent', parameters: GATES, tfjsAxes: kernelAxes },
  rnn: { classes: ['rnn', 'rnncell', 'simplernn'], group: 'recurrent', parameters: GATES, tfjsAxes: kernelAxes },
  relu: kink('relu'),
  relu6: kink('relu6'),
  leakyRelu: kink('leakyrelu'),
  prelu: { ...kink('prelu'), parameters: { weight: ['w', 'alpha'] } },
  selu: kink('selu'),
  hardTanh: kink('hardtanh'),
  hardSigmoid: kink('hardsigmoid', 'hsigmoid'),
  hardSwish: kink('hardswish', 'hswish'),
  gelu: activation('gelu', 'gelunew', 'fastgelu'),
  silu: activation('silu', 'swish'),
  elu: activation('elu'),
  mish: activation('mish'),
  softplus: activation('softplus'),
  tanh: activation('tanh'),
  sigmoid: activation('sigmoid'),
  softmax: activation('softmax'),
  logSoftmax: activation('logsoftmax'),
  maxPool: { classes: ['maxpool', 'maxpooling'], group: 'pool', kinked: true, spatial: true },
  avgPool: { classes: ['avgpool', 'averagepooling'], group: 'pool', spatial: true },
  adaptiveMaxPool: { classes: ['adaptivemaxpool', 'globalmaxpooling'], group: 'pool', kinked: true, spatial: true },
  adaptiveAvgPool: { classes: ['adaptiveavgpool', 'globalaveragepooling'], group: 'pool', spatial: true },
  pad: { classes: ['pad', 'zeropad', 'constantpad', 'zeropadding', 'cropping'], group: 'other', spatial: true },
  upsample: { classes: ['upsample', 'upsampling'], group: 'other', spatial: true },
  dropout: { classes: ['dropout', 'spatialdropout'], group: 'other' },
  flatten: { classes: ['flatten'], group: 'other' },
  identity: { classes: ['identity'], group: 'other' },
  sequence: { classes: ['sequential', 'sequentialcell'], group: 'other' },
  crossEntropy: { classes: ['crossentropyloss', 'softmaxcrossentropywithlogits'], group: 'loss' },
  squaredError: { classes: ['mseloss'], group: 'loss' },
} as const satisfies Record<string, LayerKind>;

export type KindName = keyof typeof LAYER_KINDS;

const KIND_OF_CLASS = new Map(
  Object.entries(LAYER_KINDS).flatMap(([kind, { classes }]) =>
    classes.map((name) => [name, kind as KindName] as const),
  ),
);

/** The kind of a layer class. A TF.js Activation layer goes by the function in its settings. */
export function kindOf(className: string, settings: Record<string, unknown> = {}): KindName | undefined {
  const name = className === 'Activation' && typeof settings.activation === 'string' ? settings.activation : className;
  return KIND_OF_CLASS.get(name.toLowerCase().replace(/[123]d|_|ext$/g, ''));
}

export function describeKind(kind: KindName | undefined): LayerKind | undefined {
  return kind && LAYER_KINDS[kind];
}

/** PyTorch's name for a layer's parameter or buffer. */
export function parameterRole(kind: KindName | undefined, name: string): string {
  const aliases = describeKind(kind)?.parameters;
  for (const role in aliases) if (aliases[role]!.includes(name)) return role;
  return name;
}

/** The reverse: MindSpore's or TF.js's name for what PyTorch calls `role`. */
export function parameterName(kind: KindName | undefined, role: string, framework: 'mindspore' | 'tfjs'): string {
  return describeKind(kind)?.parameters?.[role]?.[framework === 'mindspore' ? 0 : 1] ?? role;
}

/** `parameterRole` for when the layer is not known. */
export function anyParameterRole(name: string): string {
  const role = parameterRole('batchNorm', name);
  return role === name ? parameterRole('embedding', name) : role;
}

/** Counters that only some frameworks keep, and that no layer computes with. */
export function isBookkeeping(name: string): boolean {
  return name.endsWith('num_batches_tracked');
}

/** A path without the prefixes that training wrappers add. */
export function withoutWrappers(path: string): string {
  return path.replace(/^((module|network|net|model|backbone|_backbone|_orig_mod)\.)+/, '');
}

type SettingReader = (settings: Record<string, unknown>, framework: string) => number | string | undefined;

function firstNumber(settings: Record<string, unknown>, ...names: string[]): number | undefined {
  return names.map((name) => settings[name]).find((value) => typeof value === 'number');
}

/** Settings that mean the same in every framework once they are read by PyTorch's convention. */
export const SETTINGS = {
  epsilon: (settings) => firstNumber(settings, 'eps', 'epsilon', 'variance_epsilon'),
  slope: (settings) => firstNumber(settings, 'negative_slope', 'alpha'),
  /** The weight of the new batch in the running statistics. MindSpore's nn layers and TF.js give that of the old. */
  momentum(settings, framework) {
    const momentum = firstNumber(settings, 'momentum');
    const ofOld = framework === 'tfjs' || (framework === 'mindspore' && !('track_running_stats' in settings));
    return momentum !== undefined && ofOld ? Number((1 - momentum).toPrecision(10)) : momentum;
  },
  geluForm(settings) {
    if (!('approximate' in settings)) return undefined;
    return settings.approximate === 'tanh' || settings.approximate === true ? 'tanh' : 'exact';
  },
} as const satisfies Record<string, SettingReader>;
