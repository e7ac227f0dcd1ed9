// Checks what a model is given against its configuration, and turns it into tensors and a frame.
import { InputError } from '../../errors';
import { Adjacency, type EdgesLike } from '../../graph/adjacency';
import { batchIndex, withRows } from '../../graph/graph';
import { Matrix, type MatrixLike } from '../../graph/matrix';
import { takeRows } from '../../runtime/aggregate';
import { viewOf } from '../../runtime/heap';
import { roundTo } from '../../runtime/rounding';
import tf from '../../runtime/tf';
import { DTYPES } from '../../tensor/dtype';
import type { CompilerConfig, LabelConfig } from '../config';
import { Frame } from '../frame';
import type { Label } from '../labels';

/** A Graph has this form, and so have a loader's inputs. Gradients reach an `x` or `e` that is a tensor. */
export interface NamedInputs {
  x?: MatrixLike;
  a?: Adjacency | MatrixLike;
  /** In place of `a`. */
  edges?: EdgesLike;
  e?: MatrixLike;
  /** Each node's graph, in order. */
  i?: ArrayLike<number> | tf.Tensor;
}

/** Named; a loader's batch, whose targets are passed over; or libmg's list `[x, a, e?, i?]`. */
export type ModelInputs =
  | NamedInputs
  | readonly [NamedInputs, ...unknown[]]
  | readonly [MatrixLike, Adjacency | MatrixLike, ...(MatrixLike | ArrayLike<number>)[]];

export function namedInputs(given: ModelInputs, { useEdges }: CompilerConfig): NamedInputs {
  if (!Array.isArray(given)) return Object(given) as NamedInputs;
  const [x, a, third, fourth] = given as unknown[];
  if ('x' in Object(x)) return x as NamedInputs;
  return (useEdges ? { x, a, e: third, i: fourth } : { x, a, i: third }) as NamedInputs;
}

export function rangeOf({ type }: LabelConfig): [number, number] {
  if (type === 'bool') return [0, 1];
  const bits = 8 * DTYPES[type].bytes;
  return type.startsWith('u') ? [0, 2 ** bits - 1] : [-(2 ** (bits - 1)), 2 ** (bits - 1) - 1];
}

function integersOf({ data, width }: Matrix, config: LabelConfig, narrow: boolean, label: string): Int32Array {
  const [values, [least, most]] = [new Int32Array(data.length), rangeOf(config)];
  for (let at = 0; at < data.length; at++) {
    const value = data[at]!;
    const fits = Number.isInteger(value) && value >= least && value <= most;
    if (fits && (value === (value | 0) || narrow)) values[at] = Math.min(Math.max(value, -(2 ** 31)), 2 ** 31 - 1);
    else {
      const fault = fits ? "is beyond TF.js's int32; allow narrowing to clip it" : `is no ${config.type}`;
      throw new InputError(label, `row ${Math.floor(at / width)} holds ${value}, which ${fault}`);
    }
  }
  return values;
}

function toLabel(given: MatrixLike, rows: number, label: 'x' | 'e', own: LabelConfig, config: CompilerConfig): Label {
  const { dtype, width } = own.carrier;
  const isReady =
    given instanceof tf.Tensor &&
    given.dtype === 'float32' &&
    dtype === 'float32' &&
    String(given.shape) === String([rows, width]);
  if (isReady) return roundTo(given as Label, config.precision);
  const matrix = withRows(given, rows, label === 'x' ? 'node' : 'edge', label);
  if (rows > 0 && matrix.width !== width)
    throw new InputError(label, `has rows of ${matrix.width} values, but the model is configured for ${width}`);
  const { data } = matrix;
  if (dtype !== 'float32') {
    const values = integersOf(matrix, own, config.narrow, label);
    return tf.tensor2d(dtype === 'bool' ? Uint8Array.from(values) : values, [rows, width], dtype);
  }
  const large =
    data instanceof Float64Array && !config.narrow
      ? data.findIndex((value) => Number.isFinite(value) && !Number.isFinite(Math.fround(value)))
      : -1;
  if (large >= 0)
    throw new InputError(
      label,
      `row ${Math.floor(large / width)} holds ${data[large]}, which is beyond float32; allow narrowing to make it infinite`,
    );
  return tf.tidy(() =>
    roundTo(tf.tensor2d(data instanceof Float32Array ? data : new Float32Array(data), [rows, width]), config.precision),
  );
}

interface Sorted {
  adjacency: Adjacency;
  /** Which of the given edges each one is, unless they were in order. */
  order?: Int32Array;
  /** Each repeated edge, with its first. */
  repeats: [number, number][];
}

const sortedForms = new WeakMap<Adjacency, Sorted>();

/** mG's edges are ordered by source and then by target, and none is repeated. */
function sorted(a: Adjacency): Sorted {
  const { sources, targets } = a;
  const follows = (edge: number, last: number): boolean =>
    sources[edge]! > sources[last]! || (sources[edge] === sources[last] && targets[edge]! > targets[last]!);
  if (!sortedForms.has(a)) {
    const repeats: Sorted['repeats'] = [];
    const isNew = (edge: number, k: number, all: Int32Array): boolean =>
      k === 0 || follows(edge, all[k - 1]!) || !repeats.push([edge, all[k - 1]!]);
    const order = sources.every((_, edge) => edge === 0 || follows(edge, edge - 1))
      ? undefined
      : a.sortedOrder().filter(isNew);
    sortedForms.set(a, { adjacency: order ? a.select(order) : a, order, repeats });
  }
  return sortedForms.get(a)!;
}

function edgeLabels(given: MatrixLike | undefined, a: Adjacency, config: CompilerConfig): Label | undefined {
  if (!config.edgeConfig) return undefined;
  if (!given && a.count > 0) throw new InputError('e', 'is missing, but the model is configured for edge labels');
  return tf.tidy(() => {
    const [e, { order, repeats }] = [toLabel(given ?? [], a.count, 'e', config.edgeConfig!, config), sorted(a)];
    const [values, width] = [repeats.length > 0 ? viewOf(e) : [], e.shape[1]];
    for (const [edge, first] of repeats) {
      for (let column = 0; column < width; column++) {
        if (Object.is(values[edge * width + column], values[first * width + column])) continue;
        throw new InputError(
          'e',
          `edges ${first} and ${edge} both join ${a.sources[edge]} to ${a.targets[edge]} but differ in their labels; mG has no parallel edges`,
        );
      }
    }
    return order ? takeRows(e, order) : e;
  });
}

function graphIndex({ i }: NamedInputs, a: Adjacency, config: CompilerConfig): Int32Array {
  if (!i) return new Int32Array(a.nodeCount);
  const index = batchIndex(i instanceof tf.Tensor ? i.dataSync() : i, a);
  if (index.some((graph, node) => graph < (index[node - 1] ?? 0))) throw new InputError('i', 'must be in order');
  if (index.at(-1) && !config.useMultipleLoader)
    throw new InputError('i', 'shows a batch of graphs; use xaiConfig or xaeiConfig');
  return index;
}

export interface Prepared {
  x: Label;
  frame: Frame;
}

/** The tensors belong to the current `tf.tidy`. */
export function prepare(given: ModelInputs, config: CompilerConfig): Prepared {
  const inputs = namedInputs(given, config);
  if (!inputs.x) throw new InputError('x', 'is missing; a model takes a Graph, a batch, or { x, edges, e }');
  const x = inputs.x instanceof tf.Tensor ? (inputs.x as tf.Tensor) : Matrix.from(inputs.x, 'x');
  const a =
    inputs.a instanceof Adjacency
      ? inputs.a
      : inputs.a
        ? Adjacency.fromMatrix(inputs.a)
        : Adjacency.from(inputs.edges ?? [], x.shape[0]);
  const index = graphIndex(inputs, a, config);
  const frame = new Frame(
    sorted(a).adjacency,
    edgeLabels(inputs.e, a, config),
    index,
    (index.at(-1) ?? 0) + 1,
    config.useMultipleLoader,
  );
  return { x: toLabel(x, a.nodeCount, 'x', config.nodeConfig, config), frame };
}
