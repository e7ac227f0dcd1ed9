// The windows that a convolution or a pooling layer slides over its input: read from its recorded settings, whichever
// framework it belongs to, and written as the arguments of each framework's own layer.
import type { KindName } from './layer-kinds';

type Settings = Record<string, unknown>;

export interface WindowAxis {
  size: number;
  stride: number;
  dilation: number;
  /** The padding. In a transposed convolution, what is cut from the result. */
  before: number;
  after: number;
  /** The lengths of the input and the output. */
  input: number;
  output: number;
}

export interface Windows {
  kind: KindName;
  axes: WindowAxis[];
  /** PyTorch's padding_mode. */
  fill: string;
  /** Whether a last window that overhangs the padding is kept. */
  ceil: boolean;
  /** Whether an average divides by the padding's elements too. */
  countsPadding: boolean;
  /** What an average divides by, if that is fixed. */
  divisor?: number;
}

const reachOf = ({ size, dilation }: WindowAxis): number => (size - 1) * dilation + 1;

/** "Same" padding puts an odd surplus at the end, so with a stride it shifts the windows. */
function samePadding(axis: WindowAxis, kind: KindName): Pick<WindowAxis, 'before' | 'after'> {
  const { input, stride } = axis;
  const covered = kind === 'convTranspose' ? -stride : (Math.ceil(input / stride) - 1) * stride - input;
  const total = Math.max(covered + reachOf(axis), 0);
  return { before: total >> 1, after: total - (total >> 1) };
}

/** How many windows fit whole. */
const fitting = (axis: WindowAxis): number =>
  Math.floor((axis.input + axis.before + axis.after - reachOf(axis)) / axis.stride) + 1;

/** `input` and `output` are the lengths of the spatial axes. Undefined if the layer has no window of a fixed size. */
export function windowsOf(
  kind: KindName,
  settings: Settings,
  input: readonly number[],
  output: readonly number[],
): Windows | undefined {
  const rank = input.length;
  const perAxis = (...values: unknown[]): number[] | undefined => {
    const list = values.map((value) => [value].flat()).find((one) => typeof one[0] === 'number') as
      number[] | undefined;
    return list && input.map((_, axis) => list.at(axis - rank) ?? list[0]!);
  };
  const sizes = perAxis(settings.kernel_size, settings.kernelSize, settings.poolSize);
  if (!sizes || rank === 0 || output.length !== rank) return undefined;
  const strides = perAxis(settings.stride, settings.strides) ?? (kind.endsWith('Pool') ? sizes : undefined);
  const dilations = perAxis(settings.dilation, settings.dilationRate);
  const mode = [settings.pad_mode, settings.padding].find((value) => typeof value === 'string')?.toLowerCase();
  // MindSpore lists both ends of each axis.
  const ends =
    Array.isArray(settings.padding) && settings.padding.length >= Math.max(2 * rank, 4)
      ? (settings.padding.slice(-2 * rank) as number[])
      : undefined;
  const axes = sizes.map((size, at): WindowAxis => {
    const even = mode === 'valid' ? 0 : (perAxis(settings.padding)?.[at] ?? 0);
    const axis = {
      size,
      stride: strides?.[at] ?? 1,
      dilation: dilations?.[at] ?? 1,
      before: ends?.[2 * at] ?? even,
      after: ends?.[2 * at + 1] ?? even,
      input: input[at]!,
      output: output[at]!,
    };
    // A subclass that pads by itself, as timm's Conv2dSame does, states no padding and still has this many windows.
    const padsItself =
      kind === 'conv' && fitting(axis) < axis.output && axis.output === Math.ceil(axis.input / axis.stride);
    return mode === 'same' || padsItself ? { ...axis, ...samePadding(axis, kind) } : axis;
  });
  return {
    kind,
    axes,
    fill: typeof settings.padding_mode === 'string' ? settings.padding_mode : 'zeros',
    ceil: kind.endsWith('Pool') && axes.some((axis) => fitting(axis) < axis.output),
    countsPadding: mode !== 'same' && settings.count_include_pad !== false,
    divisor: (typeof settings.divisor_override === 'number' && settings.divisor_override) || undefined,
  };
}

/** A Python tuple, or one number if all are the same. */
export const tupleOf = (values: number[]): string =>
  new Set(values).size === 1 ? String(values[0]) : `(${values.join(', ')})`;

const isLopsided = ({ axes }: Windows): boolean => axes.some(({ before, after }) => before !== after);
const isPadded = ({ axes }: Windows): boolean => axes.some(({ before, after }) => before + after > 0);
const isSame = ({ axes, kind }: Windows): boolean =>
  axes.every((axis) => {
    const output = kind === 'convTranspose' ? axis.input * axis.stride : Math.ceil(axis.input / axis.stride);
    return axis.output === output && axis.before === samePadding(axis, kind).before;
  });

/** What a transposed convolution cuts from the end of its result. It is negative if the result is extended. */
const cutAtEnd = (axis: WindowAxis): number =>
  (axis.input - 1) * axis.stride + reachOf(axis) - axis.before - axis.output;

/** The arguments of a pooling layer beside its padding, where they are not those that `now` has. */
function poolArguments(wanted: Windows, now: Windows): string[] {
  const isAverage = wanted.kind === 'avgPool';
  const stated = now.countsPadding && wanted.countsPadding;
  return [
    ...(wanted.ceil || now.ceil ? [`ceil_mode=${wanted.ceil ? 'True' : 'False'}`] : []),
    ...(isAverage && isPadded(wanted) && !stated
      ? [`count_include_pad=${wanted.countsPadding ? 'True' : 'False'}`]
      : []),
    ...(wanted.divisor === now.divisor ? [] : [`divisor_override=${wanted.divisor ?? 'None'}`]),
  ];
}

/** For torch.nn, and for mindspore.mint.nn, which follows it. */
export function torchPadding(wanted: Windows, now: Windows): string {
  const { axes, kind } = wanted;
  const padding = `padding=${tupleOf(axes.map(({ before }) => before))}`;
  if (kind === 'convTranspose') {
    const extra = axes.map((axis) => axis.before - cutAtEnd(axis));
    return extra.some((count) => count < 0)
      ? `${padding}, output_padding=0, and its result cut to ${axes.map(({ output }) => output).join(' × ')} from the start`
      : `${padding}, output_padding=${tupleOf(extra)}`;
  }
  if (isLopsided(wanted)) {
    // Pooling leaves out what overhangs the end.
    if (kind !== 'conv' && axes.every(({ before, after }) => after === before + 1))
      return [padding, ...poolArguments({ ...wanted, ceil: true }, now)].join(', ');
    const ends = axes.toReversed().flatMap(({ before, after }) => [before, after]);
    return `padding=0 after nn.ConstantPad${axes.length}d((${ends.join(', ')}), ${kind === 'maxPool' ? "float('-inf')" : 0})`;
  }
  const fill = wanted.fill === now.fill ? [] : [`padding_mode='${wanted.fill}'`];
  return [padding, ...(kind === 'conv' ? fill : poolArguments(wanted, now))].join(', ');
}

/** For mindspore.nn, whose pooling layers take their other arguments only with pad_mode='pad'. */
export function mindsporePadding(wanted: Windows, now: Windows): string {
  const { axes, kind, fill } = wanted;
  const padded = (values: number[]): string => `pad_mode='pad', padding=${tupleOf(values)}`;
  if (fill !== 'zeros') {
    const ends = axes.toReversed().flatMap(({ before, after }) => [before, after]);
    return `pad_mode='valid', padding=0 after ops.pad(x, (${ends.join(', ')}), mode='${fill}')`;
  }
  if (kind === 'convTranspose')
    return axes.every((axis) => cutAtEnd(axis) >= 0)
      ? `${padded(axes.flatMap((axis) => [axis.before, cutAtEnd(axis)]))}, output_padding=0`
      : `${padded(axes.flatMap(({ before }) => [before, before]))}, output_padding=${tupleOf(axes.map((axis) => axis.before - cutAtEnd(axis)))}`;
  if (isLopsided(wanted) && (kind !== 'conv' || axes.length === 1)) return "pad_mode='same', padding=0";
  if (kind === 'conv') return padded(axes.flatMap(({ before, after }) => [before, after]));
  return [padded(axes.map(({ before }) => before)), ...poolArguments(wanted, now)].join(', ');
}

export function tfjsPadding(wanted: Windows): string {
  const { axes, kind, countsPadding, ceil, fill } = wanted;
  const listed = (ends: (axis: WindowAxis) => number[]): string => JSON.stringify(axes.map(ends)).replaceAll(',', ', ');
  if (!isPadded(wanted) && !ceil) return "padding: 'valid'";
  const withBatchAndChannels = (ends: string): string => `[[0, 0], ${ends.slice(1, -1)}, [0, 0]]`;
  if (fill !== 'zeros') {
    const ends = withBatchAndChannels(listed(({ before, after }) => [before, after]));
    // Mirroring one element, the edge included, repeats it.
    const repeatsEdge = fill === 'replicate' && axes.every(({ before, after }) => Math.max(before, after) <= 1);
    return fill === 'reflect' || repeatsEdge
      ? `padding: 'valid' after tf.mirrorPad(x, ${ends}, '${repeatsEdge ? 'symmetric' : 'reflect'}')`
      : `padding: 'valid' after ${fill} padding of ${ends}, written with tf.gather`;
  }
  if (isSame(wanted) && !(kind === 'avgPool' && countsPadding && isPadded(wanted))) return "padding: 'same'";
  if (kind === 'convTranspose')
    return `padding: 'valid' before cropping2D({ cropping: ${listed((axis) => [axis.before, cutAtEnd(axis)])} })`;
  const after = (axis: WindowAxis): number =>
    Math.max((axis.output - 1) * axis.stride + reachOf(axis) - axis.input - axis.before, axis.after);
  const ends = listed((axis) => [axis.before, after(axis)]);
  const skipsPadding = kind === 'avgPool' && (!countsPadding || !isPadded(wanted));
  const rescaled = skipsPadding ? ', divided by the same pooling of ones' : '';
  // TF.js has a padding layer only for two axes.
  if (axes.length !== 2)
    return `padding: 'valid' after tf.pad(x, ${withBatchAndChannels(ends)}${kind === 'maxPool' ? ', -Infinity' : ''})${rescaled}`;
  const caution = kind === 'maxPool' ? ', if no input is negative,' : rescaled;
  return `padding: 'valid' after zeroPadding2d({ padding: ${ends} })${caution}`;
}
