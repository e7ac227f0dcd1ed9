// What each class of TF.js layer makes of its input, and which axes of those tensors its weights run along.
// The PyTorch model is taken to be the plain counterpart: images have their channels first, and dense and recurrent
// layers work on the last axis.
import { flattened, newAxis, onlyUnchanged, unchanged, type Axis, type Orders } from './features';
import { afterMoving, flatten, inPyTorch, merge, obscured, permute, reshape, type Tensor, type Twin } from './tensors';

/** A layer's settings, with their keys in camel case. */
export type Config = Record<string, unknown>;

export interface Call {
  name: string;
  className: string;
  config: Config;
  inputs: [Tensor, ...Tensor[]];
  orders: Orders;
}

export interface Effect {
  outputs: Tensor[];
  /** By a weight's name, or "*" for any other: the features along its first axes, once those are in PyTorch's order. */
  weights?: Record<string, (Axis | undefined)[]>;
  /** For weights with an element for each element of these axes of the input, the order of those axes in PyTorch. */
  twin?: Twin;
}

type Rule = (call: Call) => Effect;

const numberIn = (value: unknown): number | null => (typeof value === 'number' ? value : null);
const listIn = (value: unknown): (number | null)[] => (Array.isArray(value) ? value : [value]).map(numberIn);
const isChannelsFirst = ({ dataFormat }: Config): boolean => /first/i.test(String(dataFormat));
const lastOf = ({ axes }: Tensor): Axis => axes.at(-1) ?? newAxis(null);
/** A setting counts the batch axis. */
const axisAt = ({ axes }: Tensor, axis: number | null): Axis =>
  axes.at((axis ?? -1) > 0 ? axis! - 1 : (axis ?? -1)) ?? newAxis(null);

/** A setting that is one number, or one for each axis of an image. */
const perAxis = (value: unknown, at: number): unknown => (Array.isArray(value) ? (value[at] ?? value[0]) : value);

/** The length of an image's axis after the layer. */
function lengthAfter({ className, config }: Call, size: number, at: number): number | null {
  const setting = (key: string): number | null => numberIn(perAxis(config[key], at));
  if (/^(ZeroPadding|Cropping)/.test(className)) {
    const given = config.padding ?? config.cropping;
    const [before, after = before] = listIn(className.endsWith('1D') ? given : perAxis(given, at));
    return size + (className.startsWith('Zero') ? 1 : -1) * ((before ?? 0) + (after ?? 0));
  }
  if (className.startsWith('UpSampling')) return size * (setting('size') ?? 2);
  if (/^(Resizing|CenterCrop)$/.test(className)) return numberIn(at === 0 ? config.height : config.width);
  const window = setting('kernelSize') ?? setting('poolSize');
  if (window === null) return null;
  const stride = setting('strides') ?? setting('poolSize') ?? 1;
  const reach = (window - 1) * (setting('dilationRate') ?? 1) + 1;
  const isValid = (config.padding ?? 'valid') === 'valid';
  if (className.endsWith('Transpose')) return size * stride + (isValid ? Math.max(reach - stride, 0) : 0);
  return Math.ceil((isValid ? size - reach + 1 : size) / stride);
}

/** Takes the input as an image. Returns its channels, and a function that gives the output with other channels. */
function asImage(call: Call): [Axis, (channels: Axis) => Tensor] {
  const [{ axes, twin }] = call.inputs;
  const first = isChannelsFirst(call.config);
  const [channels = newAxis(null), ...pixels] = first ? axes : [...axes.slice(-1), ...axes.slice(0, -1)];
  if (twin.open) twin.order ??= [channels, ...pixels];
  // No weight can make up for pixels in another order.
  for (const { features } of pixels) call.orders.equate(features, unchanged(), call.name);
  const after = pixels.map(({ size }, at) => newAxis(size && lengthAfter(call, size, at)));
  return [
    channels,
    (made) => ({ axes: first ? [made, ...after] : [...after, made], twin: { order: [made, ...after] } }),
  ];
}

const convolution: Rule = (call) => {
  const [channels, image] = asImage(call);
  const made = newAxis(numberIn(call.config.filters));
  const groups = numberIn(call.config.groups) ?? 1;
  if (groups > 1) for (const one of [channels, made]) call.orders.equate(one.features, unchanged(), call.name);
  const kernel = call.className.endsWith('Transpose') ? [channels, made] : [made, groups > 1 ? undefined : channels];
  return { outputs: [image(made)], weights: { kernel, bias: [made] } };
};

const depthwise: Rule = (call) => {
  const [channels, image] = asImage(call);
  const copies = newAxis(numberIn(call.config.depthMultiplier) ?? 1);
  const features = flattened([channels, copies], (same) => same, call.name);
  const spread = { ...channels, size: channels.size && channels.size * copies.size!, features };
  const made = call.className.startsWith('Separable') ? newAxis(numberIn(call.config.filters)) : spread;
  return { outputs: [image(made)], weights: { '*': [spread], pointwise_kernel: [made, spread], bias: [made] } };
};

const resampling: Rule = (call) => {
  const [channels, image] = asImage(call);
  return { outputs: [image(channels)] };
};

const globalPooling: Rule = (call) => {
  const [channels, image] = asImage(call);
  const kept = image(channels).axes.map((axis) => (axis === channels ? axis : newAxis(1)));
  return { outputs: [{ axes: call.config.keepdims ? kept : [channels], twin: {} }] };
};

const dense: Rule = ({ name, config, inputs: [x] }) => {
  const made = newAxis(numberIn(config.units));
  return {
    outputs: [{ axes: [...x.axes.slice(0, -1), made], twin: afterMoving(x, name) }],
    weights: { kernel: [made, lastOf(x)], bias: [made] },
  };
};

const embedding: Rule = ({ config, inputs: [x] }) => {
  const made = newAxis(numberIn(config.outputDim));
  return { outputs: [{ axes: [...x.axes, made], twin: {} }], weights: { embeddings: [undefined, made] } };
};

/** The width of a recurrent layer, which an RNN has in its cell or in the last of its cells. */
function unitsOf(config: Config): number | null {
  const cell = (Array.isArray(config.cells) ? config.cells.at(-1) : config.cell) as { config?: Config } | undefined;
  return numberIn(config.units) ?? (cell?.config ? unitsOf(cell.config) : null);
}

/** Also Bidirectional, with the settings of the layer that it wraps. The states keep their order. */
const recurrent: Rule = ({ name, className, config, inputs: [x, ...states], orders }) => {
  const state = newAxis(unitsOf(config), unchanged());
  for (const given of states) orders.equate(lastOf(given).features, state.features, name);
  const joins = className === 'Bidirectional' && (config.mergeMode === undefined || config.mergeMode === 'concat');
  const made = joins ? { ...state, size: state.size && 2 * state.size } : state;
  const output = { axes: config.returnSequences ? [...x.axes.slice(0, -1), made] : [made], twin: {} };
  const both = className === 'Bidirectional' && config.mergeMode === null ? [output, output] : [output];
  const gates = { ...state, size: null };
  return {
    // An LSTM has two states, in each of two directions.
    outputs: [...both, ...Array<Tensor>(4).fill({ axes: [state], twin: {} })],
    weights: { kernel: [gates, lastOf(x)], '*': [gates] },
  };
};

/** PyTorch normalises over its last axes, so it has to move any others there. */
const layerNorm: Rule = ({ name, config, inputs: [x] }) => {
  const over = listIn(config.axis).map((axis) => axisAt(x, axis));
  const order = inPyTorch(x.axes, x.twin);
  const areLast = typeof order !== 'string' && order.slice(-over.length).every((axis) => over.includes(axis));
  const twin = areLast || (x.twin.open && !x.twin.order) ? x.twin : afterMoving(x, name);
  return { outputs: [{ ...x, twin }], weights: { '*': x.axes.filter((axis) => over.includes(axis)) }, twin };
};

const flattening: Rule = ({ name, config, inputs: [x] }) => {
  const axes = isChannelsFirst(config) ? [...x.axes.slice(1), ...x.axes.slice(0, 1)] : x.axes;
  if (isChannelsFirst(config) && !x.twin.order) return { outputs: [flatten({ axes, twin: { order: x.axes } }, name)] };
  return { outputs: [flatten({ ...x, axes }, name)] };
};

const joining: Rule = ({ name, config, inputs, orders }) => {
  const axis = numberIn(config.axis) ?? -1;
  return { outputs: [merge(inputs, orders, name, axis < 0 ? axis : axis - 1 - inputs[0].axes.length)] };
};

/** Its weights are taken as they are, which is right only for features that nothing has reordered. */
const unknownLayer: Rule = ({ name, className, inputs }) => {
  const outputs = inputs.map((x) => obscured(x, `${name} (${className})`));
  const reason = `${name} (${className}) is of no known kind, and its inputs are in another order than in PyTorch`;
  const all = flattened(
    inputs.map((x) => newAxis(null, onlyUnchanged(lastOf(x).features, reason))),
    (same) => same,
    name,
  );
  const main = outputs.find(({ twin }) => twin.unknown) ?? outputs[0]!;
  return {
    outputs: [
      { ...main, axes: [...main.axes.slice(0, -1), { ...lastOf(main), features: onlyUnchanged(all, reason) }] },
    ],
    weights: { '*': [newAxis(null, all)] },
  };
};

const only =
  (rule: (call: Call) => Tensor): Rule =>
  (call) => ({ outputs: [rule(call)] });

const RULES: [RegExp, Rule][] = [
  [/^Dense$/, dense],
  [/^Conv[123]D(Transpose)?$/, convolution],
  [/^(Depthwise|Separable)Conv[12]D$/, depthwise],
  [/^((Max|Average)Pooling|ZeroPadding|Cropping|UpSampling)[123]D$|^(Resizing|CenterCrop)$/, resampling],
  [/^Global(Max|Average)Pooling[123]D$/, globalPooling],
  [/^Embedding$/, embedding],
  [/^(LSTM|GRU|SimpleRNN|RNN|Bidirectional)$/, recurrent],
  [/^LayerNormalization$/, layerNorm],
  [
    /^BatchNormalization$/,
    ({ config, inputs: [x] }) => ({ outputs: [x], weights: { '*': [axisAt(x, listIn(config.axis)[0] ?? -1)] } }),
  ],
  [/^PReLU$/, ({ inputs: [x] }) => ({ outputs: [x], weights: { '*': x.axes }, twin: x.twin })],
  [/^Flatten$/, flattening],
  [/^Reshape$/, only(({ name, config, inputs: [x], orders }) => reshape(x, listIn(config.targetShape), orders, name))],
  [/^Permute$/, only(({ name, config, inputs: [x] }) => permute(x, listIn(config.dims).map(Number), name))],
  [/^RepeatVector$/, only(({ config, inputs: [x] }) => ({ axes: [newAxis(numberIn(config.n)), ...x.axes], twin: {} }))],
  [/^Concatenate$/, joining],
  [
    /^(Add|Subtract|Multiply|Average|Maximum|Minimum)$/,
    only(({ name, inputs, orders }) => merge(inputs, orders, name)),
  ],
  [
    /^(Activation|(Leaky|Thresholded)?ReLU|ELU|Softmax|(Alpha|Gaussian)?Dropout|SpatialDropout[123]D|GaussianNoise|Masking|Rescaling|ActivityRegularization|InputLayer)$/,
    only(({ inputs: [x] }) => x),
  ],
];

export function effectOf(call: Call): Effect {
  return (RULES.find(([classes]) => classes.test(call.className))?.[1] ?? unknownLayer)(call);
}
