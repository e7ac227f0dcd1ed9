// Checks what a layer is given, in any of its forms, and brings it into one.
import { checkCount, InputError } from '../errors';
import { Adjacency, nodeIds } from '../graph/adjacency';
import { batchIndex, Graph, withRows } from '../graph/graph';
import type { Links } from '../graph/links';
import { Matrix, type MatrixLike } from '../graph/matrix';
import { segmentsOf } from '../runtime/aggregate';
import tf from '../runtime/tf';
import { columnOf, Edges } from './edges';

/** Two rows, of sources and of targets. */
export type EdgeIndex = tf.Tensor | Adjacency | readonly ArrayLike<number>[];
export type Numbers = tf.Tensor | ArrayLike<number>;

/** A graph; other features on its edges; tf_geometric's list; or for a readout `[x, nodeGraphIndex, graphCount]`. */
export type LayerInputs =
  | Graph
  | readonly [x: MatrixLike, graph: Graph | Surroundings]
  | readonly [x: MatrixLike, edgeIndex: EdgeIndex, edgeWeight?: Numbers | null, nodeGraphIndex?: Numbers]
  | readonly [x: MatrixLike, nodeGraphIndex: Numbers, graphCount?: number]
  | readonly tf.Tensor[];

export interface Scene {
  x: tf.Tensor2D;
  edges: Edges;
  /** From each node to its graph; absent if no batch was given. */
  batch?: Links;
}

/** All of a graph but its features, as a network hands it to its parts. */
export class Surroundings {
  constructor(readonly scene: Scene) {}
}

export const graphsOf = ({ x, batch }: Scene): Links => batch ?? segmentsOf(new Int32Array(x.shape[0]), 1);

const floats = new WeakMap<Matrix, Float32Array>();
/** By the data behind an index tensor, which never changes. */
const adjacencies = new WeakMap<object, Adjacency>();

export function tensorOf(given: MatrixLike, label: string): tf.Tensor2D {
  if (given instanceof tf.Tensor) {
    const tensor = given as tf.Tensor;
    if (tensor.rank !== 1 && tensor.rank !== 2)
      throw new InputError(label, `has the shape [${tensor.shape.join(', ')}], not rows of values`);
    const matrix = tensor.rank === 1 ? columnOf(tensor) : (tensor as tf.Tensor2D);
    return matrix.dtype === 'float32' ? matrix : tf.cast(matrix, 'float32');
  }
  const matrix = Matrix.from(given, label);
  if (!floats.has(matrix))
    floats.set(matrix, matrix.data instanceof Float32Array ? matrix.data : new Float32Array(matrix.data));
  return tf.tensor2d(floats.get(matrix)!, matrix.shape);
}

/** `tensorOf`, with a row for each node, edge or graph. */
export function rowsFor(given: MatrixLike, count: number, what: string, label: string): tf.Tensor2D {
  const tensor = tensorOf(given, label);
  if (tensor.shape[0] === count) return tensor;
  throw new InputError(label, `has ${tensor.shape[0]} rows, for ${count} ${what}s`);
}

export function edgeIndexOf(a: Adjacency): tf.Tensor2D {
  const ends = new Int32Array(2 * a.count);
  [a.sources, a.targets].forEach((row, at) => ends.set(row, at * a.count));
  const tensor = tf.tensor2d(ends, [2, a.count], 'int32');
  adjacencies.set(tensor.dataId, a);
  return tensor;
}

export function adjacencyOf(given: EdgeIndex, nodeCount?: number): Adjacency {
  const known =
    given instanceof Adjacency ? given : given instanceof tf.Tensor ? adjacencies.get(given.dataId) : undefined;
  if (known && known.nodeCount === (nodeCount ?? known.nodeCount)) return known;
  if (given instanceof Adjacency)
    throw new InputError('x', `has ${nodeCount} rows, but the graph has ${given.nodeCount} nodes`);
  const isTensor = given instanceof tf.Tensor;
  const rows = isTensor ? given.shape[0] : given.length;
  if (rows !== 2 || (isTensor && given.rank !== 2))
    throw new InputError('edgeIndex', `has ${rows} rows, not one of sources and one of targets; pairs go into a Graph`);
  const matrix = isTensor ? Matrix.from(given) : undefined;
  const [sources, targets] = matrix ? [matrix.row(0), matrix.row(1)] : (given as ArrayLike<number>[]);
  const a = Adjacency.from({ sources: sources!, targets: targets! }, nodeCount, 'edgeIndex');
  if (isTensor) adjacencies.set(given.dataId, a);
  return a;
}

export const valuesIn = (given: Numbers): ArrayLike<number> => (given instanceof tf.Tensor ? given.dataSync() : given);

function segments(index: Int32Array, count = index.reduce((most, graph) => Math.max(most, graph + 1), 0)): Links {
  return segmentsOf(index, count);
}

/** The tensors belong to the current `tf.tidy`. */
export function sceneOf(inputs: LayerInputs, needsEdges: boolean): Scene {
  if (!(inputs instanceof Graph) && !(Array.isArray(inputs) && inputs.length >= 2))
    throw new InputError('inputs', 'must be a Graph, [x, graph] or [x, edgeIndex, edgeWeight]');
  const [features, second, third, fourth] =
    inputs instanceof Graph ? [inputs.x, inputs] : (inputs as readonly unknown[]);
  if (!features) throw new InputError('x', 'is missing');
  const x = tensorOf(features as MatrixLike, 'x');
  const [nodeCount] = x.shape;
  if (second instanceof Surroundings) {
    adjacencyOf(second.scene.edges.a, nodeCount);
    return { ...second.scene, x };
  }
  if (second instanceof Graph) {
    const { a, weights, i, graphCount } = second;
    return {
      x,
      edges: new Edges(adjacencyOf(a, nodeCount), weights && tensorOf(weights, 'weights'), weights),
      batch: i && segments(i, graphCount),
    };
  }
  const isFlat =
    second instanceof tf.Tensor
      ? second.rank === 1
      : !(second instanceof Adjacency) && typeof (second as unknown[] | undefined)?.[0] !== 'object';
  if (isFlat && needsEdges) throw new InputError('edgeIndex', 'must have two rows, of sources and of targets');
  if (isFlat) {
    const count = third === undefined ? undefined : checkCount('graphCount', third as number);
    const index = nodeIds(valuesIn(second as Numbers), count ?? 2 ** 24, 'nodeGraphIndex');
    withRows(index, nodeCount, 'node', 'nodeGraphIndex');
    return { x, edges: new Edges(Adjacency.from([], nodeCount)), batch: segments(index, count) };
  }
  const a = adjacencyOf(second as EdgeIndex, nodeCount);
  const weights = third ? rowsFor(third as MatrixLike, a.count, 'edge', 'edgeWeight') : undefined;
  if (weights && weights.shape[1] !== 1) throw new InputError('edgeWeight', `has ${weights.shape[1]} columns, not 1`);
  return {
    x,
    edges: new Edges(a, weights),
    batch: fourth ? segments(batchIndex(valuesIn(fourth as Numbers), a, undefined, 'nodeGraphIndex')) : undefined,
  };
}

/** What a pooling layer gives, and any layer takes. */
export type GraphTensors = [
  x: tf.Tensor2D,
  edgeIndex: tf.Tensor2D,
  edgeWeight: tf.Tensor1D,
  nodeGraphIndex: tf.Tensor1D,
];

export function tensorsOf(scene: Scene): GraphTensors {
  const { x, edges } = scene;
  return [
    x,
    edgeIndexOf(edges.a),
    tf.reshape(edges.values, [edges.a.count]),
    tf.tensor1d(graphsOf(scene).targets, 'int32'),
  ];
}
