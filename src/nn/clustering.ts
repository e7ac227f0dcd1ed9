// The layers that assign each graph's nodes softly to a fixed number of clusters.
import { InputError } from '../errors';
import { Adjacency } from '../graph/adjacency';
import { Links, range } from '../graph/links';
import { aggregate, segmentsOf, takeRows } from '../runtime/aggregate';
import tf from '../runtime/tf';
import { columnOf, Edges, normalised } from './edges';
import { graphsOf, tensorsOf, type GraphTensors, type LayerInputs, type Scene } from './inputs';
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

type Rows = tf.Tensor2D;
type Mode = { training: boolean };

export interface DiffPoolOptions {
  featureGnn: GraphPart;
  /** Gives each node a logit for each cluster. */
  assignGnn: GraphPart;
  /** The width of `featureGnn`'s rows, which the bias needs. */
  units?: number;
  numClusters: number;
  activation?: Activation;
  useBias?: boolean;
}

/** The assignment S, with the clusters of graph g as the rows from g · clusters on. */
class Assignment {
  private readonly links: Links;
  readonly graphs: Links;

  constructor(
    readonly shares: Rows,
    { targets, targetCount }: Links,
  ) {
    const [nodes, size] = shares.shape;
    const entries = range(nodes * size);
    this.links = new Links(
      entries.map((at) => at / size),
      entries.map((at) => targets[Math.floor(at / size)]! * size + (at % size)),
      nodes,
      targetCount * size,
    );
    this.graphs = segmentsOf(
      range(targetCount * size).map((cluster) => cluster / size),
      targetCount,
    );
  }

  /** Sᵀ times `rows`. */
  pooled(rows: Rows): Rows {
    return aggregate(rows, this.links, 'sum', columnOf(this.shares));
  }

  /** The entries of SᵀAS that are not 0. */
  edges(given: Edges): Edges {
    const [size, entries] = [this.shares.shape[1], columnOf(this.pooled(given.apply(this.shares)))];
    const values = entries.dataSync();
    const kept = range(values.length).filter((at) => values[at] !== 0);
    const sources = kept.map((at) => at / size);
    return new Edges(
      new Adjacency(
        sources,
        kept.map((at, edge) => sources[edge]! - (sources[edge]! % size) + (at % size)),
        this.links.targetCount,
      ),
      takeRows(entries, kept),
    );
  }
}

abstract class ClusterPool<Options extends DiffPoolOptions, Output> extends GraphLayer<Options, Output> {
  protected override readonly keepsNodes = false;

  constructor(options: Options & LayerOptions, more: Defaults<Omit<Options, keyof DiffPoolOptions>>) {
    super(options, {
      featureGnn: REQUIRED,
      assignGnn: REQUIRED,
      units: undefined,
      numClusters: REQUIRED,
      activation: null,
      useBias: true,
      ...more,
    } as Defaults<Options>);
    if (this.options.useBias && options.units === undefined)
      throw new InputError(new.target.name, 'needs the option units for its bias');
  }

  protected override make(): void {
    this.addBias('bias', [this.options.units!], this.options.useBias);
  }

  protected assign(scene: Scene, mode: Mode): { x: Rows; assignment: Assignment } {
    const { assignGnn, featureGnn, numClusters, units, useBias, activation } = this.options as DiffPoolOptions;
    const [logits, h] = [applyPart(assignGnn, scene, mode), applyPart(featureGnn, scene, mode)];
    if (logits.shape[1] !== numClusters)
      throw new InputError(this.name, `assignGnn gives ${logits.shape[1]} columns, for ${numClusters} clusters`);
    if (useBias && h.shape[1] !== units)
      throw new InputError(this.name, `featureGnn gives ${h.shape[1]} columns, but units is ${units}`);
    const assignment = new Assignment(activate(logits, 'softmax'), graphsOf(scene));
    return { x: activate(this.biased(assignment.pooled(h)), activation), assignment };
  }
}

/** Ying et al. (2018). */
export class DiffPool extends ClusterPool<DiffPoolOptions, GraphTensors> {
  constructor(options: DiffPoolOptions & LayerOptions) {
    super(options, {});
  }

  protected forward(scene: Scene, mode: Mode): GraphTensors {
    const { x, assignment } = this.assign(scene, mode);
    return tensorsOf({ x, edges: assignment.edges(scene.edges), batch: assignment.graphs });
  }
}

export interface MinCutPoolOptions extends DiffPoolOptions {
  /** The two networks get the normalised weights. */
  gnnUseNormedEdge?: boolean;
}

export type MinCutLosses = [cut: tf.Scalar, orthogonality: tf.Scalar];

function minCutLosses(assignment: Assignment, edges: Edges, graphs: Links): MinCutLosses {
  const { shares } = assignment;
  const [count, size] = [graphs.targetCount, shares.shape[1]];
  const trace = (rows: tf.Tensor): tf.Tensor => aggregate(tf.sum(tf.mul(shares, rows), 1, true), graphs, 'sum');
  const cut = tf.neg(tf.mean(tf.div(trace(edges.apply(shares)), tf.add(trace(tf.mul(shares, edges.degrees())), 1e-8))));
  const lengths = (rows: tf.Tensor): tf.Tensor => tf.sqrt(tf.sum(tf.square(rows), 1, true));
  const overlaps = tf.reshape(assignment.pooled(shares), [count, size * size]);
  const ideal = tf.div(tf.reshape(tf.eye(size), [1, size * size]), Math.sqrt(size));
  return [cut, tf.mean(lengths(tf.sub(tf.div(overlaps, tf.add(lengths(overlaps), 1e-8)), ideal)))] as MinCutLosses;
}

/** Bianchi et al. (2020). */
export class MinCutPool extends ClusterPool<MinCutPoolOptions, GraphTensors> {
  constructor(options: MinCutPoolOptions & LayerOptions) {
    super(options, { gnnUseNormedEdge: true });
  }

  protected forward(scene: Scene, { training, withLosses }: Mode & { withLosses?: boolean }): GraphTensors {
    const edges = normalised(scene.edges, { addSelfLoop: false });
    const { x, assignment } = this.assign(this.options.gnnUseNormedEdge ? { ...scene, edges } : scene, { training });
    const pooled = tensorsOf({ x, edges: assignment.edges(edges).withoutLoops(), batch: assignment.graphs });
    return (withLosses ? [...pooled, ...minCutLosses(assignment, edges, graphsOf(scene))] : pooled) as GraphTensors;
  }

  /** Also gives the two losses that the assignment is trained by. */
  applyWithLosses(inputs: LayerInputs, options: CallOptions = {}): [GraphTensors, MinCutLosses] {
    const all = this.apply(inputs, { ...options, withLosses: true } as CallOptions) as tf.Tensor[];
    return [all.slice(0, 4) as GraphTensors, all.slice(4) as MinCutLosses];
  }
}
