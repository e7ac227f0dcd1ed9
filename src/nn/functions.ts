// tf_geometric's functional API: the caller holds the weights. As in the layers, an edge [u, v] brings v's row to u.
import { checkCount, InputError } from '../errors';
import { nodeIds } from '../graph/adjacency';
import type { Graph } from '../graph/graph';
import type { MatrixLike } from '../graph/matrix';
import { aggregate, segmentsOf, takeRows, type Reduction } from '../runtime/aggregate';
import { indexTensor } from '../runtime/segments';
import tf from '../runtime/tf';
import { checkChoice, checkOptions } from '../suggest';
import { KIPF, normalised, type Normalisation } from './edges';
import {
  rowsFor,
  sceneOf,
  tensorOf,
  valuesIn,
  type EdgeIndex,
  type LayerInputs,
  type Numbers,
  type Scene,
} from './inputs';
import { activate, ACTIVATION_NAMES, type Activation } from './layer';
import { highest, type Quota } from './selection';

type Rows = tf.Tensor2D;

/** As many as a batch may have graphs. */
const MAX_GROUPS = 2 ** 24;

interface Weighted {
  /** Default: a Graph's own weights, or 1. */
  edgeWeight?: Numbers;
}

function sceneFor(x: MatrixLike, edges: Graph | EdgeIndex, edgeWeight?: Numbers): Scene {
  const scene = sceneOf([x, edges] as LayerInputs, true);
  return edgeWeight ? sceneOf([scene.x, scene.edges.a, edgeWeight], true) : scene;
}

function checkShare(name: string, value: number): void {
  if (!(value >= 0 && value <= 1)) throw new InputError(name, `is ${value}, not a number from 0 to 1`);
}

export interface GcnFunctionOptions extends Weighted, Partial<Normalisation> {
  bias?: Numbers;
  activation?: Activation;
  edgeDropRate?: number;
  training?: boolean;
}

/** What the layer `GCN` computes, with this kernel. With `null` for it, the features are only propagated. */
export function gcn(
  x: MatrixLike,
  edges: Graph | EdgeIndex,
  kernel: MatrixLike | null,
  options: GcnFunctionOptions = {},
): Rows {
  const { edgeWeight, bias, activation, edgeDropRate = 0, training = false, ...given } = options;
  checkOptions('gcn', given, Object.keys(KIPF) as (keyof Normalisation)[]);
  const { norm = KIPF.norm, addSelfLoop = KIPF.addSelfLoop, sym = KIPF.sym, renorm = KIPF.renorm, improved } = given;
  checkChoice('norm', norm, ['both', 'left', 'right']);
  if (typeof activation === 'string') checkChoice('activation', activation, ACTIVATION_NAMES);
  checkShare('edgeDropRate', edgeDropRate);
  return tf.tidy(() => {
    const scene = sceneFor(x, edges, edgeWeight);
    const matrix = normalised(scene.edges, { norm, addSelfLoop, sym, renorm, improved });
    const projected = kernel
      ? tf.matMul<Rows>(scene.x, rowsFor(kernel, scene.x.shape[1], 'feature', 'kernel'))
      : scene.x;
    const result = matrix.dropped(edgeDropRate, training).apply(projected);
    if (!bias) return activate(result, activation);
    const [offsets, width] = [tensorOf(bias as MatrixLike, 'bias'), result.shape[1]];
    if (offsets.size !== width) throw new InputError('bias', `has ${offsets.size} values, for ${width} columns`);
    return activate(tf.add(result, tf.reshape(offsets, [width])), activation);
  });
}

/** The positions of the highest scores in each group: group by group, and the highest first. Ties keep their order. */
export function topkPool(groups: Numbers, scores: Numbers, quota: Quota): tf.Tensor1D {
  const { k, ratio } = checkOptions('topkPool', quota, ['k', 'ratio']);
  if ((k === undefined) === (ratio === undefined)) throw new InputError('topkPool', 'needs either k or ratio');
  if (k === undefined) checkShare('ratio', ratio!);
  else checkCount('k', k);
  const [ids, values] = [nodeIds(valuesIn(groups), MAX_GROUPS, 'groups'), valuesIn(scores)];
  if (values.length !== ids.length) throw new InputError('scores', `has ${values.length} values, not ${ids.length}`);
  const count = ids.reduce((most, id) => Math.max(most, id + 1), 0);
  return tf.tensor1d(highest(values, segmentsOf(ids, count), quota), 'int32');
}

export interface AggregateOptions extends Weighted {
  /** A message for each edge, from rows of its two ends and its weight. Default: the neighbour's row, without the weight. */
  mapper?: (own: Rows, neighbour: Rows, weight: Rows) => tf.Tensor;
  /** Default: "sum". */
  reducer?: Reduction | ((messages: Rows, nodes: tf.Tensor1D, nodeCount: number) => tf.Tensor);
  /** Default: the sum of both. */
  updater?: (x: Rows, reduced: Rows) => tf.Tensor;
}

/** Message passing in three steps of your own. */
export function aggregateNeighbours(x: MatrixLike, edges: Graph | EdgeIndex, options: AggregateOptions = {}): Rows {
  checkOptions('aggregateNeighbours', options, ['edgeWeight', 'mapper', 'reducer', 'updater']);
  const { edgeWeight, mapper, reducer = 'sum', updater = tf.add } = options;
  if (typeof reducer !== 'function') checkChoice('reducer', reducer, ['sum', 'mean', 'max', 'min']);
  return tf.tidy(() => {
    const scene = sceneFor(x, edges, edgeWeight);
    const { sources, targets, nodeCount, count } = scene.edges.a;
    const neighbours = takeRows(scene.x, targets);
    const messages = mapper
      ? rowsFor(mapper(takeRows(scene.x, sources), neighbours, scene.edges.values), count, 'edge', 'mapper')
      : neighbours;
    const reduced =
      typeof reducer === 'function'
        ? rowsFor(reducer(messages, indexTensor(sources, nodeCount), nodeCount), nodeCount, 'node', 'reducer')
        : aggregate(messages, segmentsOf(sources, nodeCount), reducer);
    return updater(scene.x, reduced) as Rows;
  });
}
