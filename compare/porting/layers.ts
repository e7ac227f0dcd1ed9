// The layers of PyTorch that compute something else in another framework if they are given the same arguments.
import { kindOf, type KindName } from '../../src/frameworks/layer-kinds';
import { SETTINGS } from '../../src/frameworks/layer-settings';
import { PROFILES } from '../../src/frameworks/profiles';
import { windowsOf, type Windows } from '../../src/frameworks/windows';
import type { LayerEntry } from '../../src/run/manifest';

export type Target = 'mindspore' | 'tfjs';

/** What to write for one layer, and why. */
export interface Advice {
  /** The target's layer or optimizer. */
  use: string;
  /** The arguments that it needs, beside its sizes. */
  arguments: string[];
  differences: string[];
}

/** An argument, and the difference in the target that calls for it. */
type Need = [argument: string, difference: string];

/** What the targets' layers do if they are told nothing. */
const DEFAULTS = {
  mindspore: { momentum: 0.9, slope: 0.2, epsilon: { batchNorm: 1e-5, layerNorm: 1e-7 } },
  tfjs: { momentum: 0.99, slope: 0.3, epsilon: { batchNorm: 1e-3, layerNorm: 1e-3 } },
};

/** By kind: the class in MindSpore and the function in TF.js. # stands for the number of spatial axes. */
const NAMES: Partial<Record<KindName, Record<Target, string>>> = {
  conv: { mindspore: 'nn.Conv#d', tfjs: 'tf.layers.conv#d' },
  convTranspose: { mindspore: 'nn.Conv#dTranspose', tfjs: 'tf.layers.conv#dTranspose' },
  maxPool: { mindspore: 'nn.MaxPool#d', tfjs: 'tf.layers.maxPooling#d' },
  avgPool: { mindspore: 'nn.AvgPool#d', tfjs: 'tf.layers.averagePooling#d' },
  batchNorm: { mindspore: 'nn.BatchNorm#d', tfjs: 'tf.layers.batchNormalization' },
  layerNorm: { mindspore: 'nn.LayerNorm', tfjs: 'tf.layers.layerNormalization' },
  gelu: { mindspore: 'nn.GELU', tfjs: 'tf.layers.activation' },
  leakyRelu: { mindspore: 'nn.LeakyReLU', tfjs: 'tf.layers.leakyReLU' },
  dropout: { mindspore: 'nn.Dropout', tfjs: 'tf.layers.dropout' },
  lstm: { mindspore: 'nn.LSTM', tfjs: 'tf.layers.lstm' },
};

/** A manifest has no sizes of inputs. This one is divisible by the usual strides, and the next by none. */
const SOME_LENGTH = 240;

/** The layer's windows over an input of that length along each axis. */
function windowsOver(kind: KindName, { settings }: LayerEntry, rank: number, length: number): Windows | undefined {
  const input = Array<number>(rank).fill(length);
  // With an empty output, nothing is inferred from its size.
  const windows = windowsOf(
    kind,
    settings,
    input,
    input.map(() => 0),
  );
  if (!windows) return undefined;
  const ceil = settings.ceil_mode === true;
  const axes = windows.axes.map((axis, at) => {
    const rest = axis.before + axis.after - (axis.size - 1) * axis.dilation - 1;
    const extra = Number([settings.output_padding].flat()[at] ?? 0);
    const output =
      kind === 'convTranspose'
        ? (length - 1) * axis.stride - rest + extra
        : (ceil ? Math.ceil : Math.floor)((length + rest) / axis.stride) + 1;
    return { ...axis, output };
  });
  return { ...windows, axes, ceil };
}

function windowNeeds(kind: KindName, layer: LayerEntry, rank: number, target: Target): Need[] {
  const both = [0, 1].flatMap((more) => windowsOver(kind, layer, rank, SOME_LENGTH + more) ?? []);
  const [windows] = both;
  if (!windows) return [];
  const { spelling } = PROFILES[target];
  const plain = { ...windows, fill: 'zeros', ceil: false, countsPadding: true, divisor: undefined };
  const spelled = both.map((one) => spelling.padding(one, plain, target === 'mindspore' ? { pad_mode: 'pad' } : {}));
  // With a stride, "same" may be right for some sizes only.
  const padding = spelled.find((text) => !text.includes("'same'")) ?? spelled[0]!;
  const isPlain = windows.axes.every(({ before, after }) => before + after === 0) && !windows.ceil && !windows.divisor;
  if (target === 'tfjs')
    return isPlain ? [] : [[padding, 'padding is only "valid" or "same", which pads the end more']];
  const strides = windows.axes.map(({ stride }) => stride);
  const needs: (Need | false)[] = kind.endsWith('Pool')
    ? [
        strides.some((stride) => stride > 1) && [
          spelling.window('stride', strides, kind),
          'the stride is 1, and not the size of the window',
        ],
        !isPlain && [padding, "padding and ceil_mode need pad_mode='pad'"],
      ]
    : [
        (!isPlain || kind === 'convTranspose' || windows.axes.some(({ size }) => size > 1)) && [
          padding,
          "pad_mode is 'same'",
        ],
        'bias' in layer.parameters && [spelling.bias(true, {}), 'there is no bias'],
      ];
  return needs.filter((need) => need !== false);
}

function normNeeds(kind: 'batchNorm' | 'layerNorm', { settings }: LayerEntry, target: Target): Need[] {
  const [{ spelling }, defaults] = [PROFILES[target], DEFAULTS[target]];
  const [epsilon, momentum] = [SETTINGS.epsilon(settings), SETTINGS.momentum(settings, PROFILES.pytorch)];
  const axes = [settings.normalized_shape].flat().length;
  const needs: (Need | false)[] = [
    epsilon !== undefined &&
      epsilon !== defaults.epsilon[kind] && [
        spelling.argument(target === 'mindspore' && kind === 'batchNorm' ? 'eps' : 'epsilon', epsilon),
        `epsilon is ${defaults.epsilon[kind].toExponential()}`,
      ],
    momentum !== undefined && [
      spelling.argument('momentum', 1 - momentum),
      `momentum is the weight of the old statistics, and is ${defaults.momentum}`,
    ],
    axes > 1 && [
      target === 'mindspore'
        ? `begin_norm_axis=x.ndim - ${axes}, begin_params_axis=x.ndim - ${axes}`
        : `axis: [${Array.from({ length: axes }, (_, at) => at - axes).join(', ')}]`,
      'only the last axis is normalised',
    ],
  ];
  return needs.filter((need) => need !== false);
}

function needsOf(kind: KindName, layer: LayerEntry, rank: number, target: Target): Need[] {
  const [{ spelling }, { settings }] = [PROFILES[target], layer];
  if (kind === 'batchNorm' || kind === 'layerNorm') return normNeeds(kind, layer, target);
  if (kind === 'leakyRelu') {
    const slope = SETTINGS.slope(settings);
    return slope === DEFAULTS[target].slope
      ? []
      : [[spelling.slope(String(slope), settings), `the slope is ${DEFAULTS[target].slope}`]];
  }
  if (kind === 'gelu') {
    const isTanh = SETTINGS.geluForm(settings) === 'tanh';
    if (target === 'tfjs') return isTanh ? [[spelling.gelu('tanh'), 'the tanh form has a name of its own']] : [];
    return isTanh ? [] : [[spelling.argument('approximate', false), 'it is the tanh form']];
  }
  if (kind === 'dropout')
    return target === 'mindspore' && !/\dd$/.test(layer.base)
      ? [[spelling.argument('p', settings.p), 'the first argument is the share to keep']]
      : [];
  if (kind === 'lstm')
    return target === 'tfjs'
      ? [[spelling.argument('recurrentActivation', 'sigmoid'), 'the gates use a hard sigmoid']]
      : [];
  return windowNeeds(kind, layer, rank, target);
}

/** Undefined if the target's layer needs nothing but the same arguments, or is not one of those that we know. */
export function layerAdvice(layer: LayerEntry, target: Target): Advice | undefined {
  const kind = kindOf(layer.base, layer.settings);
  const name = kind && NAMES[kind]?.[target];
  if (!kind || !name) return undefined;
  const rank = Number(/([123])d/.exec(layer.base)?.[1] ?? 2);
  const needs = needsOf(kind, layer, rank, target);
  if (needs.length === 0) return undefined;
  return {
    use: name.replace('#', String(rank)),
    arguments: needs.map(([argument]) => argument),
    differences: needs.map(([, why]) => why),
  };
}
