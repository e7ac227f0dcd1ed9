// Brings TF.js's tensors into PyTorch's order of axes, so that the fingerprints of a faithful port are equal.
import { describeKind, kindOf } from '../../src/frameworks/layer-kinds';
import { elementCount } from '../../src/tensor/dtype';
import type { Call } from './calls';
import type { Value } from './values';

/** "last": an image with its channels last. A shape: such an image of this shape, flattened. "plain": neither. */
export type Layout = 'plain' | 'last' | readonly number[];

/** The layout of each call's inputs and of its outputs. */
export type Layouts = Map<Call, { input: (value: Value) => Layout; output: (value: Value) => Layout }>;

/** Layers that give their last axis a meaning of its own, as PyTorch's do, or that rearrange axes. */
const AXIS_AWARE =
  /^(Dense|LayerNormalization|Embedding|Permute|Reshape|RepeatVector|Dot|Softmax|Bidirectional|.*(RNN|LSTM|GRU))$/;

function isChannelsLast(call: Call, value: Value): boolean {
  const kind = kindOf(call.base);
  const rank = value.shape.length;
  if (kind === 'batchNorm') return rank > 2 && [-1, rank - 1].includes(call.settings.axis as number);
  return rank > 2 && describeKind(kind)?.spatial === true && call.settings.dataFormat !== 'channelsFirst';
}

/** `calls` are the innermost calls in the order they ran, then the calls that hold them. */
export function inferLayouts(calls: readonly Call[]): Layouts {
  const made = new Map<number, Layout>();
  const wanted = new Set<number>();
  for (const call of calls) {
    for (const value of call.rows.input.values()) if (isChannelsLast(call, value)) wanted.add(value.id);
  }
  const inherited = (value: Value): Layout =>
    made.get(value.id) ?? (wanted.has(value.id) || (wanted.size > 0 && value.shape.length > 3) ? 'last' : 'plain');

  const layouts: Layouts = new Map();
  for (const call of calls) {
    const rearranges = ['Permute', 'Reshape'].includes(call.base);
    const input = (value: Value): Layout => {
      const layout = isChannelsLast(call, value) ? 'last' : inherited(value);
      const channelsFirst = call.settings.dataFormat === 'channelsFirst';
      return layout === 'last' && (channelsFirst || (AXIS_AWARE.test(call.base) && !rearranges)) ? 'plain' : layout;
    };
    const [first] = call.rows.input.values();
    const output = (value: Value): Layout => {
      if (call.children.length > 0 || !first) return inherited(value);
      if (isChannelsLast(call, value)) return 'last';
      const flattens = value.shape.length === 2 && value.data.length === first.data.length;
      if (input(first) === 'last' && flattens) return first.shape.slice(1);
      if (AXIS_AWARE.test(call.base)) return rearranges && wanted.has(value.id) ? 'last' : 'plain';
      const keeps = input(first) === 'last' ? first.shape.length === value.shape.length : flattens;
      return keeps ? input(first) : 'plain';
    };
    for (const value of call.rows.output.values()) made.set(value.id, output(value));
    layouts.set(call, { input, output });
  }
  return layouts;
}

/** Views the elements with the shape `view`, and puts those axes in the order `axes`. */
function permute(value: Value, view: readonly number[], axes: readonly number[], shape?: readonly number[]): Value {
  const sizes = axes.map((axis) => view[axis]!);
  const strides = axes.map((axis) => elementCount(view.slice(axis + 1)));
  const data = value.data.slice();
  const index = sizes.map(() => 0);
  for (let to = 0, from = 0; to < data.length; to++) {
    data[to] = value.data[from]!;
    for (let axis = sizes.length - 1; axis >= 0; axis--) {
      from += strides[axis]!;
      if (++index[axis]! < sizes[axis]!) break;
      from -= strides[axis]! * sizes[axis]!;
      index[axis] = 0;
    }
  }
  return { ...value, data, shape: shape ?? sizes };
}

/** Of a flattened image: its pixels and its channels. */
const pixelsAndChannels = (image: readonly number[]): number[] => [elementCount(image.slice(0, -1)), image.at(-1)!];

export function canonicalActivation(value: Value, layout: Layout): Value {
  if (layout === 'plain') return value;
  const image = layout === 'last' ? value.shape.slice(1) : layout;
  const shape = layout === 'last' ? [value.shape[0]!, image.at(-1)!, ...image.slice(0, -1)] : value.shape;
  return permute(value, [value.shape[0]!, ...pixelsAndChannels(image)], [0, 2, 1], shape);
}

/** A weight, its gradient or its update. `input` is the layout of what its layer takes. */
export function canonicalWeight(value: Value, base: string, name: string, input: Layout): Value {
  const { shape } = value;
  const kind = kindOf(base);
  if (typeof input !== 'string' && shape[0] === elementCount(input) && (kind !== 'linear' || name === 'kernel')) {
    const outputs = elementCount(shape.slice(1));
    return permute(value, [...pixelsAndChannels(input), outputs], [2, 1, 0], shape.toReversed());
  }
  if (kind === 'prelu' && input === 'last')
    return permute(value, pixelsAndChannels(shape), [1, 0], [shape.at(-1)!, ...shape.slice(0, -1)]);
  const axes = describeKind(base === 'Bidirectional' ? 'rnn' : kind)?.tfjsAxes?.(name, shape.length);
  if (!axes) return value;
  const depthwise = name === 'depthwise_kernel' ? [shape[2]! * shape[3]!, 1, shape[0]!, shape[1]!] : undefined;
  return permute(value, shape, axes, depthwise);
}
