// The kinds of layer that the frameworks share: their class names, what sort of function each computes, and how TF.js
// orders a weight's axes.

export interface LayerKind {
  /** Class names, without a rank such as "2d", in lower case. */
  classes: readonly string[];
  /** Kinds of one group may stand in each other's place in a faulty port. */
  group: 'product' | 'norm' | 'activation' | 'pool' | 'recurrent' | 'loss' | 'other';
  /** Its derivative jumps, so rounding can flip which side an element falls on. */
  kinked?: true;
  /** In TF.js it works on images with their channels last. */
  spatial?: true;
  /** By PyTorch's name for a parameter: names that it has in some variants of the layer, beside the usual ones. */
  aliases?: Readonly<Record<string, string>>;
  /** For a TF.js weight of the given rank, the axes that give PyTorch's order. */
  tfjsAxes?: (parameter: string, rank: number) => number[] | undefined;
}

const SCALE = { weight: 'scale' };
const CELL_GATES = { weight_ih_l0: 'weight_ih', weight_hh_l0: 'weight_hh' };

const leading = (count: number): number[] => Array.from({ length: count }, (_, axis) => axis);

/** [k…, I, O] to [O, I, k…], which also turns a transposed convolution's [k…, O, I] into [I, O, k…]. */
function kernelAxes(parameter: string, rank: number): number[] | undefined {
  if (parameter === 'depthwise_kernel') return [2, 3, 0, 1];
  return parameter.endsWith('kernel') && rank >= 2 ? [rank - 1, rank - 2, ...leading(rank - 2)] : undefined;
}

const activation = (...classes: string[]): LayerKind => ({ classes, group: 'activation' });
const kink = (...classes: string[]): LayerKind => ({ classes, group: 'activation', kinked: true });

export const LAYER_KINDS = {
  linear: { classes: ['linear', 'dense', 'lazylinear'], group: 'product', tfjsAxes: kernelAxes },
  conv: {
    classes: ['conv', 'lazyconv', 'depthwiseconv', 'separableconv'],
    group: 'product',
    spatial: true,
    aliases: { weight: 'depthwise_kernel' },
    tfjsAxes: kernelAxes,
  },
  convTranspose: {
    classes: ['convtranspose'],
    group: 'product',
    spatial: true,
    tfjsAxes: kernelAxes,
  },
  embedding: { classes: ['embedding'], group: 'other' },
  batchNorm: { classes: ['batchnorm', 'batchnormalization', 'syncbatchnorm'], group: 'norm', aliases: SCALE },
  layerNorm: { classes: ['layernorm', 'layernormalization'], group: 'norm', aliases: SCALE },
  rmsNorm: { classes: ['rmsnorm'], group: 'norm', aliases: SCALE },
  groupNorm: { classes: ['groupnorm'], group: 'norm', aliases: SCALE },
  instanceNorm: { classes: ['instancenorm'], group: 'norm', aliases: SCALE },
  attention: { classes: ['multiheadattention'], group: 'other' },
  lstm: { classes: ['lstm', 'lstmcell'], group: 'recurrent', aliases: CELL_GATES, tfjsAxes: kernelAxes },
  gru: { classes: ['gru', 'grucell'], group: 'recurrent', aliases: CELL_GATES, tfjsAxes: kernelAxes },
  rnn: { classes: ['rnn', 'rnncell', 'simplernn'], group: 'recurrent', aliases: CELL_GATES, tfjsAxes: kernelAxes },
  relu: kink('relu'),
  relu6: kink('relu6'),
  leakyRelu: kink('leakyrelu'),
  prelu: kink('prelu'),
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
