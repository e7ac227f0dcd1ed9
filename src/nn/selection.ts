// The layers that keep some of the nodes or edges.
import { append } from '../collections';
import { InputError } from '../errors';
import { Adjacency } from '../graph/adjacency';
import { endsOfPairs } from '../graph/edge-layout';
import { Graph } from '../graph/graph';
import { joined, Links, range, take } from '../graph/links';
import { aggregate, segmentsOf, softmaxWithin, takeRows } from '../runtime/aggregate';
import tf from '../runtime/tf';
import { localExtrema } from './convolutions';
import { concatenate, dropped, Edges, normalised } from './edges';
import {
  adjacencyOf,
  edgeIndexOf,
  graphsOf,
  tensorsOf,
  type GraphTensors,
  type LayerInputs,
  type Scene,
} from './inputs';
import {
  activate,
  applyPart,
  GraphLayer,
  REQUIRED,
  type Activation,
  type CallOptions,
  type Defaults,
  type GraphPart,
  type LayerOptions,
} from './layer';

type Mode = { training: boolean };

/** For each segment, its rows from the highest score down. Ties keep their order. */
export function ranked(scores: ArrayLike<number>, segments: Links): Int32Array[] {
  const { offsets, neighbours } = segments.incoming;
  return Array.from({ length: segments.targetCount }, (_, at) =>
    neighbours.slice(offsets[at], offsets[at + 1]).sort((x, y) => scores[y]! - scores[x]! || x - y),
  );
}

export interface Quota {
  /** How many nodes of each graph to keep; or what share of them, rounded up. */
  k?: number;
  ratio?: number;
}

/** Segment by segment, the rows with the highest scores. */
export function highest(scores: ArrayLike<number>, segments: Links, { k, ratio }: Quota): Int32Array {
  // In float32, as tf_geometric has it: 0.6 of 5 nodes is 3.
  const kept = ranked(scores, segments).map((rows) =>
    rows.subarray(0, k ?? Math.ceil(Math.fround(rows.length * Math.fround(ratio!)))),
  );
  return Int32Array.from(kept.flatMap((rows) => [...rows]));
}

abstract class TopPool<Options extends Quota> extends GraphLayer<Options, GraphTensors> {
  protected override readonly keepsNodes = false;

  constructor(options: Options & LayerOptions, defaults: Defaults<Omit<Options, keyof Quota>>) {
    super(options, { k: undefined, ratio: undefined, ...defaults } as Defaults<Options>);
    if ((options.k === undefined) === (options.ratio === undefined))
      throw new InputError(new.target.name, 'needs either k or ratio');
  }

  protected best(scene: Scene, scores: tf.Tensor): Int32Array {
    if (scores.size !== scene.x.shape[0])
      throw new InputError(this.name, `got ${scores.size} scores for ${scene.x.shape[0]} nodes`);
    return highest(scores.dataSync(), graphsOf(scene), this.options);
  }

  protected only(scene: Scene, nodes: Int32Array, x: tf.Tensor2D, edges = scene.edges.among(nodes)): GraphTensors {
    const { targets, targetCount } = graphsOf(scene);
    return tensorsOf({ x: takeRows(x, nodes), edges, batch: segmentsOf(take(targets, nodes), targetCount) });
  }
}

export interface SortPoolOptions extends Quota {
  /** The column to sort by; a negative one counts from the end. */
  sortIndex?: number;
}

/** Zhang et al. (2018). */
export class SortPool extends TopPool<SortPoolOptions> {
  constructor(options: SortPoolOptions & LayerOptions) {
    super(options, { sortIndex: -1 });
  }

  protected forward(scene: Scene): GraphTensors {
    const [{ x }, { sortIndex }] = [scene, this.options];
    const column = sortIndex < 0 ? x.shape[1] + sortIndex : sortIndex;
    if (!(Number.isInteger(column) && column >= 0 && column < x.shape[1]))
      throw new InputError("SortPool's sortIndex", `is ${sortIndex}, but x has ${x.shape[1]} columns`);
    return this.only(scene, this.best(scene, tf.slice(x, [0, column], [x.shape[0], 1])), x);
  }
}

export interface SAGPoolOptions extends Quota {
  /** Gives each node one score. */
  scoreGnn: GraphPart;
  scoreActivation?: Activation;
}

/** Lee et al. (2019). */
export class SAGPool extends TopPool<SAGPoolOptions> {
  constructor(options: SAGPoolOptions & LayerOptions) {
    super(options, { scoreGnn: REQUIRED, scoreActivation: null });
  }

  protected forward(scene: Scene, mode: Mode): GraphTensors {
    const scores = applyPart(this.options.scoreGnn, scene, mode);
    return this.only(scene, this.best(scene, scores), tf.mul(scene.x, activate(scores, this.options.scoreActivation)));
  }
}

export interface ASAPOptions extends Quota {
  dropRate?: number;
  /** Default: the width of the features. */
  attentionUnits?: number;
  leConvActivation?: Activation;
  leConvUseBias?: boolean;
}

/** SᵀAS between different clusters. Cluster c is centred on `centres[c]`, and has the shares of that node's edges. */
function clusterEdges(edges: Edges, shares: ArrayLike<number>, centres: Int32Array): Edges {
  const { a } = edges;
  const [{ offsets, links, neighbours }, holders] = [a.reversed.incoming, a.incoming];
  const clusterOf = new Int32Array(a.nodeCount).fill(-1);
  centres.forEach((node, cluster) => (clusterOf[node] = cluster));
  // Each term is one edge's weight times two shares, so the weights keep their gradient.
  const [terms, owners, factors, pairs]: [number[], number[], number[], number[][]] = [[], [], [], []];
  centres.forEach((centre, cluster) => {
    const found = new Map<number, [edge: number, factor: number][]>();
    for (let first = offsets[centre]!; first < offsets[centre + 1]!; first++)
      for (let node = neighbours[first]!, second = offsets[node]!; second < offsets[node + 1]!; second++)
        for (let far = neighbours[second]!, third = holders.offsets[far]!; third < holders.offsets[far + 1]!; third++) {
          const [other, factor] = [
            clusterOf[holders.neighbours[third]!]!,
            shares[links[first]!]! * shares[holders.links[third]!]!,
          ];
          if (other >= 0 && other !== cluster && factor !== 0) append(found, other, [links[second]!, factor]);
        }
    for (const other of [...found.keys()].sort((x, y) => x - y)) {
      for (const [edge, factor] of found.get(other)!)
        void (terms.push(edge), owners.push(pairs.length), factors.push(factor));
      pairs.push([cluster, other]);
    }
  });
  const sums = new Links(Int32Array.from(terms), Int32Array.from(owners), a.count, pairs.length);
  return new Edges(
    Adjacency.from(endsOfPairs(pairs, 'clusters'), centres.length),
    aggregate(edges.values, sums, 'sum', tf.tensor2d(factors, [factors.length, 1])),
  );
}

/** Ranjan et al. (2020). */
export class ASAP extends TopPool<ASAPOptions> {
  constructor(options: ASAPOptions & LayerOptions) {
    super(options, { dropRate: 0, attentionUnits: undefined, leConvActivation: 'sigmoid', leConvUseBias: true });
  }

  protected override make(width: number): void {
    const units = this.options.attentionUnits ?? width;
    const shapes = {
      attention_gcn: [width, units],
      attention_query: [units, units],
      attention_score: [2 * units, 1],
      le_conv_self: [width, 1],
      le_conv_aggr_self: [width, 1],
      le_conv_aggr_neighbor: [width, 1],
    };
    for (const [name, shape] of Object.entries(shapes)) {
      this.addKernel(`${name}_kernel`, shape);
      this.addBias(
        `${name}_bias`,
        [shape[1]!],
        name.startsWith('attention') || (this.options.leConvUseBias && !name.endsWith('neighbor')),
      );
    }
  }

  protected forward(scene: Scene, { training }: Mode): GraphTensors {
    const [{ x }, plain] = [scene, scene.edges.withoutLoops()];
    const looped = plain.withLoops();
    const { sources, targets, nodeCount } = looped.a;
    const project = (rows: tf.Tensor2D, name: string): tf.Tensor2D =>
      this.dense(rows, `${name}_kernel`, `${name}_bias`);
    const h = this.biased(normalised(plain).apply(this.dense(x, 'attention_gcn_kernel')), 'attention_gcn_bias');
    const queries = project(looped.unweighted().apply(h, 'max'), 'attention_query');
    const scores = activate(
      project(concatenate([takeRows(queries, sources), takeRows(h, targets)], 1), 'attention_score'),
      'leakyRelu',
    );
    const shares = dropped(softmaxWithin(scores, segmentsOf(sources, nodeCount)), this.options.dropRate, training);
    const clusters = looped.withValues(shares).apply(x);
    const fitness = localExtrema(plain, (name) => project(clusters, `le_conv_${name}`));
    const centres = this.best(scene, fitness);
    const edges = clusterEdges(looped, shares.dataSync(), centres).withLoops();
    return this.only(scene, centres, tf.mul(clusters, activate(fitness, this.options.leConvActivation)), edges);
  }
}

export interface DropEdgeOptions {
  rate?: number;
  /** Of each pair, the edge to the higher number is drawn, and then put in both directions. Loops go. */
  forceUndirected?: boolean;
}

/** Rong et al. (2020). It drops nothing unless it is training. */
export class DropEdge extends GraphLayer<DropEdgeOptions, tf.Tensor[]> {
  protected override readonly keepsNodes = false;

  constructor(options: DropEdgeOptions & LayerOptions = {}) {
    super(options, { rate: 0.5, forceUndirected: false });
  }

  private draw(a: Adjacency, training: boolean): { a: Adjacency; edges: Int32Array } {
    const { rate, forceUndirected } = this.options;
    if (!training) return { a, edges: range(a.count) };
    const edges = range(a.count).filter(
      (edge) => (!forceUndirected || a.sources[edge]! < a.targets[edge]!) && Math.random() >= rate,
    );
    const { sources, targets } = a.select(edges);
    return forceUndirected
      ? {
          a: new Adjacency(joined(sources, targets), joined(targets, sources), a.nodeCount),
          edges: joined(edges, edges),
        }
      : { a: a.select(edges), edges };
  }

  protected forward(scene: Scene, { training }: Mode): GraphTensors {
    const { a, edges } = this.draw(scene.edges.a, training);
    return tensorsOf({ ...scene, edges: new Edges(a, takeRows(scene.edges.values, edges)) });
  }

  /** Also takes tf_geometric's `[edgeIndex, …]`, with a value for each edge in the other tensors, and gives the same. */
  override apply(inputs: LayerInputs, options: CallOptions = {}): tf.Tensor[] {
    const [first, ...others] = inputs instanceof Graph ? [] : (inputs as readonly tf.Tensor[]);
    if (!(
      first instanceof tf.Tensor &&
      first.dtype === 'int32' &&
      first.shape[0] === 2 &&
      others.every(({ rank }) => rank === 1)
    ))
      return super.apply(inputs, options);
    const { a, edges } = this.draw(adjacencyOf(first), options.training ?? false);
    const odd = others.find(({ size }) => size !== first.shape[1]);
    if (odd) throw new InputError('DropEdge', `got ${odd.size} values for ${first.shape[1]} edges`);
    return [edgeIndexOf(a), ...others.map((values) => takeRows(values, edges))];
  }
}
