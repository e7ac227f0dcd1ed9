// MindSpore GL's operators and PGL's send and recv, on one graph or batch. Here values travel from source to target.
import { checkCount, InputError } from '../errors';
import { mapFeatures, type FeaturesLike, type Graph } from '../graph/graph';
import { range, take, type Links } from '../graph/links';
import type { MatrixLike } from '../graph/matrix';
import { aggregate, segmentsOf, softmaxWithin, takeRows, type Reduction } from '../runtime/aggregate';
import { indexTensor } from '../runtime/segments';
import tf from '../runtime/tf';
import { checkChoice, checkOptions } from '../suggest';
import { rowsFor } from './inputs';
import { ranked } from './selection';

type Rows = tf.Tensor2D;
type Of = 'nodes' | 'edges';
type Named = Record<string, Rows>;

/** "avg" is "mean". */
export type Op = Reduction | 'avg';

const reductionOf = (op: Op): Reduction =>
  checkChoice('op', op, ['sum', 'avg', 'mean', 'max', 'min']) === 'avg' ? 'mean' : (op as Reduction);

export class GraphOperators {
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

  /** Calls `message` with a row for each edge of its source's, its target's and its own features. Default: the graph's. */
  send<T extends Rows | Named>(
    message: (source: Named, target: Named, edge: Named) => T,
    features: Partial<Record<'node' | 'source' | 'target' | 'edge', FeaturesLike>> = {},
  ): T {
    const { a, x, e, nodeFeatures, edgeFeatures } = this.graph;
    const {
      node = { ...(x && { x }), ...nodeFeatures },
      source = node,
      target = node,
      edge = { ...(e && { e }), ...edgeFeatures },
    } = checkOptions('send', features, ['node', 'source', 'target', 'edge']);
    // Only what the function reads is gathered.
    const lazily = (given: FeaturesLike, of: Of, ends?: Int32Array): Named =>
      Object.defineProperties(
        {},
        mapFeatures(given, (value, name) => ({
          enumerable: true,
          get: (): Rows => (ends ? takeRows(this.rows(of, value, name), ends) : this.rows(of, value, name)),
        })),
      );
    return tf.tidy(() =>
      message(lazily(source, 'nodes', a.sources), lazily(target, 'nodes', a.targets), lazily(edge, 'edges')),
    );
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
