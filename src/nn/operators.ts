// MindSpore GL's operators and PGL's send and recv, on one graph or batch. Here values travel from source to target.
import { checkCount, InputError } from '../errors';
import { mapFeatures, type FeaturesLike, type Graph } from '../graph/graph';
import { range, take, type Links } from '../graph/links';
import { Matrix, type MatrixLike } from '../graph/matrix';
import { aggregate, segmentsOf, softmaxWithin, takeRows, type Reduction } from '../runtime/aggregate';
import { indexTensor } from '../runtime/segments';
import tf from '../runtime/tf';
import { checkChoice, checkOptions } from '../suggest';
import { rowsFor, tensorOf } from './inputs';
import { ranked } from './selection';

type Rows = tf.Tensor2D;
type Of = 'nodes' | 'edges';
type Named = Record<string, Rows>;
/** Whose features: those of nodes as sources, of nodes as targets, of edges, or of the whole graph. */
type Owner = 'source' | 'target' | 'edge' | 'graph';

/** "avg" is "mean". */
export type Op = Reduction | 'avg';

const reductionOf = (op: Op): Reduction =>
  checkChoice('op', op, ['sum', 'avg', 'mean', 'max', 'min']) === 'avg' ? 'mean' : (op as Reduction);

/** Tensors that are only made when they are read. */
const lazily = (given: FeaturesLike, make: (value: MatrixLike, name: string) => Rows): Named =>
  Object.defineProperties(
    {},
    mapFeatures(given, (value, name) => ({ enumerable: true, get: () => make(value, name) })),
  );

/** A feature of the whole graph keeps its shape, so that a vector is applied to each row. */
function graphTensor(value: MatrixLike, name: string): Rows {
  if (value instanceof tf.Tensor) return value as Rows;
  const isVector = ArrayBuffer.isView(value) || (Array.isArray(value) && typeof value[0] !== 'object');
  return isVector ? tf.reshape(tensorOf(value, name), [1, -1]) : tensorOf(value, name);
}

export class GraphOperators {
  private readonly named: Record<Owner, FeaturesLike>;
  private readonly segments: Record<Of, Links>;
  private readonly asMindSporeGL: boolean;

  /** With `asMindSporeGL`, the mean of no neighbours is NaN, and 0 takes part in their max and min. */
  constructor(
    private readonly graph: Graph,
    options: { asMindSporeGL?: boolean } = {},
  ) {
    this.asMindSporeGL = checkOptions('GraphOperators', options, ['asMindSporeGL']).asMindSporeGL ?? false;
    this.segments = {
      nodes: segmentsOf(graph.nodeGraphs, graph.graphCount),
      edges: segmentsOf(graph.edgeGraphs, graph.graphCount),
    };
    const { x, e, nodeFeatures, edgeFeatures, graphFeatures } = graph;
    const node = { ...(x && { x }), ...nodeFeatures };
    this.named = { source: node, target: node, edge: { ...(e && { e }), ...edgeFeatures }, graph: graphFeatures };
  }

  /**
   * Adds or replaces named features for `send` and `features`; "node" is both "source" and "target". The Graph is not
   * changed. Tensors keep their gradients, and stay the caller's to dispose.
   */
  setFeatures(owner: Owner | 'node', features: FeaturesLike): this {
    checkChoice('owner', owner, ['node', 'source', 'target', 'edge', 'graph']);
    if (
      Object(features) !== features ||
      Symbol.iterator in features ||
      features instanceof tf.Tensor ||
      features instanceof Matrix
    )
      throw new InputError('features', 'must be an object of named features, such as { h: x }');
    if (owner !== 'graph')
      for (const [name, value] of Object.entries(features))
        tf.tidy(() => void this.rows(owner === 'edge' ? 'edges' : 'nodes', value, name));
    for (const one of owner === 'node' ? (['source', 'target'] as const) : [owner])
      this.named[one] = { ...this.named[one], ...features };
    return this;
  }

  /** The graph's own features and those that were set, with a row for each node or edge. */
  features(owner: Owner): Named {
    const given = this.named[checkChoice('owner', owner, ['source', 'target', 'edge', 'graph'])];
    return lazily(given, (value, name) =>
      owner === 'graph' ? graphTensor(value, name) : this.rows(owner === 'edge' ? 'edges' : 'nodes', value, name),
    );
  }

  private rows(of: Of, given: MatrixLike, label = 'features'): Rows {
    return rowsFor(given, this.segments[checkChoice('of', of, ['nodes', 'edges'])].count, of.slice(0, -1), label);
  }

  private reduced(x: Rows, links: Links, op: Op, labels?: Rows): Rows {
    const result = aggregate(x, links, reductionOf(op), labels);
    if (!this.asMindSporeGL || op === 'sum') return result;
    if (op === 'max' || op === 'min') return (op === 'max' ? tf.maximum : tf.minimum)(result, 0);
    return tf.add(
      result,
      tf.tensor2d(
        Float32Array.from(links.degrees(), (degree) => (degree ? 0 : NaN)),
        [links.targetCount, 1],
      ),
    );
  }

  /** For each node, over the rows of the nodes with an edge to it, each times that edge's row of `weights`. */
  neighbours(op: Op, x: MatrixLike, weights?: MatrixLike): Rows {
    return tf.tidy(() => {
      const [rows, labels] = [this.rows('nodes', x), weights && this.rows('edges', weights, 'weights')];
      if (labels && ![1, rows.shape[1]].includes(labels.shape[1]))
        throw new InputError('weights', `has ${labels.shape[1]} columns, for features of ${rows.shape[1]}`);
      return this.reduced(rows, this.graph.a, op, labels);
    });
  }

  /** For each edge, its source's row of `x` times its target's row of `y`. */
  dot(x: MatrixLike, y: MatrixLike = x): Rows {
    const { sources, targets } = this.graph.a;
    return tf.tidy(() =>
      tf.sum(tf.mul(takeRows(this.rows('nodes', x), sources), takeRows(this.rows('nodes', y), targets)), 1, true),
    );
  }

  /**
   * Calls `message` with a row for each edge of its source's, its target's and its own features, and with those of the
   * whole graph. Default: what `features` gives. Only what the function reads is gathered.
   */
  send<T extends Rows | Named>(
    message: (source: Named, target: Named, edge: Named, graph: Named) => T,
    features: Partial<Record<'node' | 'source' | 'target' | 'edge', FeaturesLike>> = {},
  ): T {
    const {
      node,
      source = node ?? this.named.source,
      target = node ?? this.named.target,
      edge = this.named.edge,
    } = checkOptions('send', features, ['node', 'source', 'target', 'edge']);
    const atEnds = (given: FeaturesLike, ends: Int32Array): Named =>
      lazily(given, (value, name) => takeRows(this.rows('nodes', value, name), ends));
    const { sources, targets } = this.graph.a;
    const own = lazily(edge, (value, name) => this.rows('edges', value, name));
    return tf.tidy(() => message(atEnds(source, sources), atEnds(target, targets), own, this.features('graph')));
  }

  /** For each node, over the messages of its edges in, or out if `at` is "source". A function gets each message's node. */
  recv<T extends MatrixLike | Named>(
    reduce: Op | ((messages: T, nodes: tf.Tensor1D, nodeCount: number) => tf.Tensor),
    messages: T,
    at: 'source' | 'target' = 'target',
  ): Rows {
    const { a, nodeCount } = this.graph;
    const ends = checkChoice('at', at, ['source', 'target']) === 'source' ? a.sources : a.targets;
    return tf.tidy(() =>
      typeof reduce === 'function'
        ? (reduce(messages, indexTensor(ends, nodeCount), nodeCount) as Rows)
        : this.reduced(this.rows('edges', messages as MatrixLike, 'messages'), segmentsOf(ends, nodeCount), reduce),
    );
  }

  /** A row for each graph. */
  perGraph(op: Op, of: Of, x: MatrixLike): Rows {
    return tf.tidy(() => aggregate(this.rows(of, x), this.segments[of], reductionOf(op)));
  }

  /** Within each graph, column by column. */
  softmax(of: Of, x: MatrixLike): Rows {
    return tf.tidy(() => softmaxWithin(this.rows(of, x), this.segments[of]));
  }

  /** Copies each graph's row to its nodes or edges. */
  broadcast(of: Of, x: MatrixLike): Rows {
    return tf.tidy(() =>
      takeRows(
        rowsFor(x, this.graph.graphCount, 'graph', 'features'),
        this.segments[checkChoice('of', of, ['nodes', 'edges'])].targets,
      ),
    );
  }

  /** Each graph's `k` highest rows by the column `sortBy`, or each column on its own. Too few give zeros and the index −1. */
  topk(of: Of, x: MatrixLike, k: number, sortBy?: number): { values: tf.Tensor3D; indices: tf.Tensor } {
    return tf.tidy(() => {
      const [rows, count] = [this.rows(of, x), this.graph.graphCount];
      const [[height, width], data] = [rows.shape, rows.dataSync()];
      const top = (column: number): Int32Array => {
        const places = new Int32Array(count * checkCount('k', k, 1)).fill(-1);
        ranked(
          new Float32Array(height).map((_, row) => data[row * width + column]!),
          this.segments[of],
        ).forEach((order, graph) => places.set(order.subarray(0, k), graph * k));
        return places;
      };
      if (sortBy !== undefined) {
        if (!(Number.isInteger(sortBy) && sortBy >= -width && sortBy < width))
          throw new InputError('sortBy', `is ${sortBy}, but there are ${width} columns`);
        const places = top((sortBy + width) % width);
        return {
          values: tf.reshape<tf.Rank.R3>(takeRows(rows, places), [count, k, width]),
          indices: tf.tensor(places, [count, k], 'int32'),
        };
      }
      const columns = Array.from({ length: width }, (_, column) => top(column));
      const places = range(count * k * width).map((at) => columns[at % width]![Math.floor(at / width)]!);
      const picked = takeRows(
        tf.reshape(rows, [rows.size]),
        places.map((row, at) => (row < 0 ? -1 : row * width + (at % width))),
      );
      return {
        values: tf.reshape<tf.Rank.R3>(picked, [count, k, width]),
        indices: tf.tensor(places, [count, k, width], 'int32'),
      };
    });
  }

  /** How many each graph has. */
  counts(of: Of): Rows {
    return tf.tensor2d(
      this.segments[checkChoice('of', of, ['nodes', 'edges'])].degrees(),
      [this.graph.graphCount, 1],
      'int32',
    );
  }

  /** 0 for what belongs to the padding, and 1 for the rest. */
  mask(of: Of): tf.Tensor1D {
    const { graphMask = new Int32Array(this.graph.graphCount).fill(1) } = this.graph;
    return tf.tensor1d(take(graphMask, this.segments[checkChoice('of', of, ['nodes', 'edges'])].targets), 'int32');
  }

  /** The number of edges from each node to each. */
  adjacency(): Rows {
    const { a, nodeCount } = this.graph;
    if (nodeCount > 2 ** 14)
      throw new InputError('graph', `has ${nodeCount} nodes, too many for a dense matrix (limit ${2 ** 14})`);
    const counts = new Int32Array(nodeCount * nodeCount);
    a.sources.forEach((source, edge) => counts[source * nodeCount + a.targets[edge]!]!++);
    return tf.tensor2d(counts, [nodeCount, nodeCount], 'int32');
  }
}
