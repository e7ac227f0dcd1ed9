// Brings TF.js's tensors into PyTorch's order of axes, so that the fingerprints of a faithful port are equal.
import { isTurnedKernel } from '../../src/frameworks/graph-settings';
import { describeKind, kindOf } from '../../src/frameworks/layer-kinds';
import { elementCount, sameShape } from '../../src/tensor/dtype';
import type { Call } from './calls';
import type { Value } from './values';

/** "last": an image with its channels last. A shape: such an image of this shape, flattened. "plain": neither. */
export type Layout = 'plain' | 'last' | readonly number[];

/** The layout of each call's inputs and of its outputs. */
export type Layouts = Map<Call, { input: (value: Value) => Layout; output: (value: Value) => Layout }>;

/** Layers that give their last axis a meaning of its own, as PyTorch's do, or that rearrange axes. */
const AXIS_AWARE =
  /^(Dense|LayerNormalization|Embedding|Permute|Reshape|RepeatVector|Dot|Softmax|Bidirectional|.*(RNN|LSTM|GRU))$/;

const rearranges = ({ base }: Call): boolean => base === 'Permute' || base === 'Reshape';
const takesAxesAsGiven = (call: Call): boolean =>
  call.settings.dataFormat === 'channelsFirst' || (AXIS_AWARE.test(call.base) && !rearranges(call));

function isChannelsLast(call: Call, value: Value): boolean {
  const kind = kindOf(call.base);
  const rank = value.shape.length;
  if (kind === 'batchNorm') return rank > 2 && [-1, rank - 1].includes(call.settings.axis as number);
  return rank > 2 && describeKind(kind)?.spatial === true && call.settings.dataFormat !== 'channelsFirst';
}

/** Follows layouts from call to call, in the order that they ran. */
export class LayoutTracker {
  private readonly made = new Map<number, Layout>();
  /** The tensors that some layer takes as an image. */
  private readonly wanted = new Set<number>();

  /** Notes what a call takes. The calls before it, which made or also took those tensors, may depend on that. */
  expect(call: Call): void {
    for (const value of call.rows.input.values()) if (isChannelsLast(call, value)) this.wanted.add(value.id);
  }

  /** A layer that keeps the axes, as padding and dropout do, takes an image if its output is taken as one. */
  expectThrough(call: Call): void {
    if (call.children.length > 0 || AXIS_AWARE.test(call.base) || takesAxesAsGiven(call)) return;
    const images = [...call.rows.output.values()].filter(({ id }) => this.wanted.has(id));
    for (const { id, shape } of call.rows.input.values())
      if (images.some((image) => image.shape.length === shape.length && image.shape.at(-1) === shape.at(-1)))
        this.wanted.add(id);
  }

  /** `predict` cuts a model's input into batches and joins the outputs, so these are not the very tensors of its layers. */
  expectAround(model: Call): void {
    const ends = { input: model.children[0], output: model.children.at(-1) };
    for (const side of ['input', 'output'] as const) {
      const images = [...(ends[side]?.rows[side].values() ?? [])].filter((one) => this.inherited(one) === 'last');
      for (const { id, shape } of model.rows[side].values())
        if (images.some((image) => sameShape(image.shape.slice(1), shape.slice(1)))) this.wanted.add(id);
    }
  }

  private inherited({ id, shape }: Value): Layout {
    const { made, wanted } = this;
    return made.get(id) ?? (wanted.has(id) || (wanted.size > 0 && shape.length > 3) ? 'last' : 'plain');
  }

  input(call: Call, value: Value): Layout {
    const layout = isChannelsLast(call, value) ? 'last' : this.inherited(value);
    return layout === 'last' && takesAxesAsGiven(call) ? 'plain' : layout;
  }

  output(call: Call, value: Value): Layout {
    const [first] = call.rows.input.values();
    if (call.children.length > 0 || !first) return this.inherited(value);
    if (isChannelsLast(call, value)) return 'last';
    const input = this.input(call, first);
    const flattens = value.shape.length === 2 && value.data.length === first.data.length;
    if (input === 'last' && flattens) return first.shape.slice(1);
    if (AXIS_AWARE.test(call.base)) return rearranges(call) && this.wanted.has(value.id) ? 'last' : 'plain';
    const keeps = input === 'last' ? first.shape.length === value.shape.length : flattens;
    return keeps ? input : 'plain';
  }

  follow(call: Call, outputs: Iterable<Value>): void {
    this.expect(call);
    for (const value of outputs) this.made.set(value.id, this.output(call, value));
  }

  /**
   * The layouts that an input may turn out to have, likeliest first, while the calls after this one are not known. The
   * other run may flatten an image in either order.
   */
  possibleFor(call: Call, value: Value): Layout[] {
    const layout = this.input(call, value);
    if (typeof layout !== 'string') return [layout, 'plain'];
    const isSettled = value.shape.length < 3 || isChannelsLast(call, value) || takesAxesAsGiven(call);
    if (isSettled || (layout === 'last' && this.made.has(value.id))) return [layout];
    return [layout, layout === 'last' ? 'plain' : 'last'];
  }
}

/** `calls` are the innermost calls in the order they ran, then the calls that hold them. */
export function inferLayouts(calls: readonly Call[]): Layouts {
  const tracker = new LayoutTracker();
  for (const call of calls) tracker.expect(call);
  for (const call of calls.toReversed()) tracker.expectThrough(call);
  for (const call of calls) {
    tracker.expectAround(call);
    tracker.follow(call, call.rows.output.values());
  }
  return new Map(
    calls.map((call) => [
      call,
      { input: (value) => tracker.input(call, value), output: (value) => tracker.output(call, value) },
    ]),
  );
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

export function canonicalShape(shape: readonly number[], layout: Layout): readonly number[] {
  return layout === 'last' ? [shape[0]!, shape.at(-1)!, ...shape.slice(1, -1)] : shape;
}

export function canonicalActivation(value: Value, layout: Layout): Value {
  if (layout === 'plain') return value;
  const image = layout === 'last' ? value.shape.slice(1) : layout;
  return permute(value, [value.shape[0]!, ...pixelsAndChannels(image)], [0, 2, 1], canonicalShape(value.shape, layout));
}

/** Undoes canonicalActivation, for a tensor that has `shape` in TF.js. */
export function ownActivation(value: Value, layout: Layout, shape: readonly number[]): Value {
  if (layout === 'plain') return value;
  const image = layout === 'last' ? shape.slice(1) : layout;
  return permute(value, [shape[0]!, ...pixelsAndChannels(image).reverse()], [0, 2, 1], shape);
}

/** A weight, its gradient or its update. `input` is the layout of what its layer takes. */
export function canonicalWeight(value: Value, call: Call, name: string, input: Layout): Value {
  const [{ shape }, { base }] = [value, call];
  if (isTurnedKernel(call, name, shape.length)) return permute(value, shape, [1, 0]);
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
