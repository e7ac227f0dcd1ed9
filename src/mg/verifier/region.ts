// Turns a graph, and what is uncertain about it, into bounds on a model's inputs.
import { InputError } from '../../errors';
import { Adjacency, type EdgesLike } from '../../graph/adjacency';
import { Matrix, type MatrixLike } from '../../graph/matrix';
import { checkOptions } from '../../suggest';
import type { CompilerConfig, LabelConfig } from '../config';
import type { Frame } from '../frame';
import { typeOf, type Label } from '../labels';
import { namedInputs, prepare, rangeOf, type ModelInputs } from '../model/inputs';
import { Bounded } from './bounded';

/** How far each entry may be from the graph's: one radius for all, or one for each. Or else the bounds themselves. */
export type Spread = number | MatrixLike | { lower: MatrixLike; upper: MatrixLike };

export interface Uncertainty {
  x?: Spread;
  e?: Spread;
  /** Edges of the graph that may be absent, each on its own. */
  edges?: EdgesLike;
}

function shapedLike(labels: Matrix, given: MatrixLike, subject: string): Matrix['data'] {
  const { data, rows, width } = Matrix.from(given, subject);
  if (rows !== labels.rows || (rows > 0 && width !== labels.width))
    throw new InputError(subject, `is ${rows} × ${width}, but the labels are ${labels.rows} × ${labels.width}`);
  return data;
}

/** The least and the greatest labels, as values of the configured type. */
function cornersOf(given: MatrixLike, spread: Spread, config: LabelConfig, name: 'x' | 'e'): [Matrix, Matrix] {
  const [labels, subject] = [Matrix.from(given, name), `uncertainty.${name}`];
  const isFloat = config.carrier.dtype === 'float32';
  const fail = (at: number, fault: string): never => {
    throw new InputError(subject, `in row ${Math.floor(at / labels.width)}, ${fault}`);
  };
  let lower: Float64Array, upper: Float64Array;
  if ('lower' in Object(spread) || 'upper' in Object(spread)) {
    const ends = spread as Record<'lower' | 'upper', MatrixLike>;
    lower = Float64Array.from(shapedLike(labels, ends.lower, `${subject}.lower`));
    upper = Float64Array.from(shapedLike(labels, ends.upper, `${subject}.upper`));
  } else {
    const radii = typeof spread === 'number' ? undefined : shapedLike(labels, spread as MatrixLike, subject);
    // Around the value as it is given, and as float32 holds it.
    const moved = (side: number, outer: typeof Math.min): Float64Array =>
      Float64Array.from(labels.data, (value, at) => {
        const radius = radii ? radii[at]! : (spread as number);
        if (!(radius >= 0)) fail(at, `the radius ${radius} is no number from 0 up`);
        return outer(value, isFloat ? Math.fround(value) : value) + side * radius;
      });
    [lower, upper] = [moved(-1, Math.min), moved(1, Math.max)];
  }
  const [least, most] = isFloat ? [-Infinity, Infinity] : rangeOf(config);
  for (let at = 0; at < lower.length; at++) {
    const [from, to] = [lower[at]!, upper[at]!];
    lower[at] = isFloat ? Math.fround(from) : Math.max(Math.ceil(from), least);
    upper[at] = isFloat ? Math.fround(to) : Math.min(Math.floor(to), most);
    if (!(lower[at]! <= upper[at]!)) fail(at, `no ${config.type} lies between ${from} and ${to}`);
  }
  return [new Matrix(lower, labels.rows, labels.width), new Matrix(upper, labels.rows, labels.width)];
}

function between(lower: Label, upper: Label): Bounded {
  const [least, most] = [lower.dataSync(), upper.dataSync()];
  return new Bounded({ ...typeOf(lower), rows: lower.shape[0] }, (at) => [least[at]!, most[at]!]);
}

function presenceOf({ a }: Frame, edges: EdgesLike): Bounded {
  const { sources, targets } = Adjacency.from(edges, a.nodeCount, 'uncertainty.edges');
  const [{ offsets, neighbours, links }, uncertain] = [a.incoming, new Set<number>()];
  for (const [k, target] of targets.entries()) {
    const place = neighbours.subarray(offsets[target], offsets[target + 1]).indexOf(sources[k]!);
    if (place < 0)
      throw new InputError(
        'uncertainty.edges',
        `[${sources[k]}, ${target}] is not in the graph, which must have every edge that may be present`,
      );
    uncertain.add(links[offsets[target]! + place]!);
  }
  return new Bounded({ dtype: 'float32', rows: a.count, width: 1 }, (edge) => [Number(!uncertain.has(edge)), 1]);
}

export interface Region {
  x: Bounded;
  e?: Bounded;
  presence?: Bounded;
  frame: Frame;
}

/** The frame's tensors belong to the current `tf.tidy`. */
export function regionOf(given: ModelInputs, uncertainty: Uncertainty, config: CompilerConfig): Region {
  if (typeof uncertainty !== 'object' || uncertainty === null)
    throw new InputError('uncertainty', 'must be an object, such as { x: 0.1 }');
  checkOptions('uncertainty', uncertainty, ['x', 'e', 'edges']);
  if (uncertainty.e !== undefined && !config.edgeConfig)
    throw new InputError('uncertainty.e', 'is given, but the model is not configured for edge labels');
  const [{ frame }, inputs] = [prepare(given, config), namedInputs(given, config)];
  const x = cornersOf(inputs.x!, uncertainty.x ?? 0, config.nodeConfig, 'x');
  const e = config.edgeConfig && inputs.e && cornersOf(inputs.e, uncertainty.e ?? 0, config.edgeConfig, 'e');
  const { a, edges, i } = inputs;
  const [lower, upper] = [0, 1].map((end) => prepare({ a, edges, i, x: x[end], e: e?.[end] }, config));
  return {
    x: between(lower!.x, upper!.x),
    e: lower!.frame.e && between(lower!.frame.e, upper!.frame.e!),
    presence: uncertainty.edges && presenceOf(frame, uncertainty.edges),
    frame,
  };
}
