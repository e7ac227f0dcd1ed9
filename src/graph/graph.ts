// A directed graph with its features, or a batch of such graphs. It is never changed once made.
import { checkCount, InputError } from '../errors';
import { Adjacency, nodeIds, type EdgesLike } from './adjacency';
import { Categories, type CategoriesLike } from './categories';
import { endsOfPairs, endsOfRows } from './edge-layout';
import { groupBy, range, take } from './links';
import { Matrix, type MatrixLike } from './matrix';
import { listsOf, type Filter } from './neighbour-lists';

export type Features = Readonly<Record<string, Matrix>>;
export type FeaturesLike = Readonly<Record<string, MatrixLike>>;

export interface GraphOptions {
  /** A row for each node. */
  x?: MatrixLike;
  /** The edges, as [source, target] pairs; each row of `e` belongs to the edge at its position. */
  edges?: EdgesLike;
  /** In place of `edges`: a row of sources and a row of targets. */
  edgeIndex?: MatrixLike;
  /** In place of `edges`: a square matrix with the weight of u → v at row u, column v. `e` then follows its rows. */
  a?: Adjacency | MatrixLike;
  /** A row for each edge. */
  e?: MatrixLike;
  /** Training targets: a row for each node, or one for the graph. */
  y?: MatrixLike;
  /** Needed only if neither the features nor the edges show it. */
  nodeCount?: number;
  nodeFeatures?: FeaturesLike;
  edgeFeatures?: FeaturesLike;
  graphFeatures?: FeaturesLike;
  nodeTypes?: CategoriesLike;
  edgeTypes?: CategoriesLike;
  /** In a batch, each node's graph. */
  i?: ArrayLike<number>;
  /** Needed only if the last graphs of a batch are empty. */
  graphCount?: number;
  /** In a padded batch, 0 for each graph that is only padding and 1 for the others. */
  graphMask?: ArrayLike<number>;
  /** Anything else that belongs to the graph. */
  attributes?: Record<string, unknown>;
}

export interface GraphInfo extends Record<
  'nodeFeatures' | 'edgeFeatures' | 'graphFeatures',
  Record<string, { width: number; dtype: string }>
> {
  /** The count of each type. */
  nodes: Record<string, number>;
  edges: Record<string, number>;
}

export function withRows(given: MatrixLike, count: number, what: 'node' | 'edge', label: string): Matrix {
  const matrix = Matrix.from(given, label);
  if (matrix.rows === count) return matrix;
  throw new InputError(label, `has ${matrix.rows} rows, but the graph has ${count} ${what}${count === 1 ? '' : 's'}`);
}

/** A flat list of whole numbers is one of classes. It is held as int32, which TF.js takes and float64 it does not. */
function targetsOf(y: MatrixLike): Matrix {
  const areClasses =
    Array.isArray(y) && y.length > 0 && y.every((value) => typeof value === 'number' && value === (value | 0));
  return Matrix.from(areClasses ? Int32Array.from(y as number[]) : y, 'y');
}

export function mapFeatures<From, To>(
  features: Readonly<Record<string, From>> | undefined,
  change: (value: From, name: string) => To,
): Record<string, To> {
  return Object.fromEntries(Object.entries(features ?? {}).map(([name, value]) => [name, change(value, name)]));
}

export class Graph {
  readonly x?: Matrix;
  readonly a: Adjacency;
  readonly e?: Matrix;
  readonly y?: Matrix;
  readonly nodeFeatures: Features;
  readonly edgeFeatures: Features;
  readonly graphFeatures: Features;
  readonly nodeTypes?: Categories;
  readonly edgeTypes?: Categories;
  readonly i?: Int32Array;
  readonly graphCount: number;
  readonly graphMask?: Int32Array;
  readonly attributes: Readonly<Record<string, unknown>>;

  constructor(options: GraphOptions) {
    const { x, edges, a, e, y, nodeCount, nodeFeatures, edgeFeatures, graphFeatures, ...rest } = options;
    const { nodeTypes, edgeTypes, i, graphCount, graphMask, attributes, ...others } = rest;
    if (a && edges) throw new InputError('graph', 'takes "a" or "edges", not both');
    // Beside `a` or `edges`, an `edgeIndex` is only one more attribute.
    const rows = !a && !edges && others.edgeIndex ? endsOfRows(others.edgeIndex, 'edgeIndex') : undefined;
    if (rows) delete others.edgeIndex;
    else if (!a && !edges && 'edge_index' in others)
      process.emitWarning('This Graph has no edges: "edge_index" is kept as an attribute. The option is edgeIndex.');
    const [labels, named] = [
      x && Matrix.from(x, 'x'),
      mapFeatures(nodeFeatures, (value, name) => Matrix.from(value, name)),
    ];
    const shown =
      labels?.rows ??
      Object.values(named)[0]?.rows ??
      (nodeTypes instanceof Categories ? nodeTypes.ids : (nodeTypes ?? i))?.length;
    const dense = a && !(a instanceof Adjacency) ? Matrix.from(a, 'a') : undefined;
    this.a =
      a instanceof Adjacency
        ? a
        : dense
          ? Adjacency.fromMatrix(dense)
          : Adjacency.from(edges ?? rows ?? [], nodeCount ?? shown, rows && 'edgeIndex');
    this.x = labels && withRows(labels, this.nodeCount, 'node', 'x');
    this.e = e && withRows(e, this.edgeCount, 'edge', 'e');
    this.y = y === undefined ? undefined : targetsOf(typeof y === 'object' ? y : [y]);
    const entries = dense && Float64Array.from(dense.data.filter((value) => value !== 0));
    const weighted = entries?.some((value) => value !== 1) ? { weight: entries, ...edgeFeatures } : edgeFeatures;
    this.nodeFeatures = mapFeatures(named, (value, name) => withRows(value, this.nodeCount, 'node', name));
    this.edgeFeatures = mapFeatures(weighted, (value, name) => withRows(value, this.edgeCount, 'edge', name));
    this.graphFeatures = mapFeatures(graphFeatures, (value, name) => Matrix.from(value, name));
    this.nodeTypes = nodeTypes && Categories.from(nodeTypes, this.nodeCount, 'nodeTypes');
    this.edgeTypes = edgeTypes && Categories.from(edgeTypes, this.edgeCount, 'edgeTypes');
    const count = graphCount ?? graphMask?.length;
    this.i = i && batchIndex(i, this.a, count);
    this.graphCount = this.i ? (count ?? this.i.reduce((most, graph) => Math.max(most, graph + 1), 0)) : 1;
    this.graphMask = graphMask && nodeIds(graphMask, 2, 'graphMask');
    if (graphMask && graphMask.length !== this.graphCount)
      throw new InputError('graphMask', `has ${graphMask.length} entries, for ${this.graphCount} graphs`);
    this.attributes = { ...others, ...attributes };
  }

  get nodeCount(): number {
    return this.a.nodeCount;
  }

  get edgeCount(): number {
    return this.a.count;
  }

  /** The edge feature "weight", or else `e` if that is one column. Without either, each edge weighs 1. */
  get weights(): Matrix | undefined {
    return [this.edgeFeatures.weight, this.e].find((matrix) => matrix?.width === 1);
  }

  /** Each node's graph, also if there is only one. */
  get nodeGraphs(): Int32Array {
    return this.i ?? new Int32Array(this.nodeCount);
  }

  get edgeGraphs(): Int32Array {
    return take(this.nodeGraphs, this.a.sources);
  }

  /** Where the nodes of each graph of a batch begin, and then the count of all nodes. */
  get nodeOffsets(): Int32Array {
    const graphs = this.nodeGraphs;
    const odd = graphs.findIndex((graph, node) => node > 0 && graph < graphs[node - 1]!);
    if (odd >= 0)
      throw new InputError('nodeOffsets', `needs the nodes in the order of their graphs; node ${odd} is not`);
    return groupBy(graphs, this.graphCount).offsets;
  }

  /** The attribute `names`, if that has a name for each node. */
  get nodeNames(): readonly string[] | undefined {
    const { names } = this.attributes;
    const fits = Array.isArray(names) && names.length === this.nodeCount && typeof names[0] === 'string';
    return fits ? (names as string[]) : undefined;
  }

  /** What would make the same graph again. */
  get options(): GraphOptions {
    const {
      x,
      a,
      e,
      y,
      nodeFeatures,
      edgeFeatures,
      graphFeatures,
      nodeTypes,
      edgeTypes,
      i,
      graphCount,
      graphMask,
      attributes,
    } = this;
    return {
      x,
      a,
      e,
      y,
      nodeFeatures,
      edgeFeatures,
      graphFeatures,
      nodeTypes,
      edgeTypes,
      i,
      graphCount,
      graphMask,
      attributes,
    };
  }

  /** A graph that differs from this one only in `changes`. */
  with(changes: GraphOptions): Graph {
    return new Graph({
      ...this.options,
      ...((changes.edges ?? changes.edgeIndex) && { a: undefined, nodeCount: this.nodeCount }),
      ...changes,
    });
  }

  /** All nodes, or those of a type. */
  nodes(type?: string | number): Int32Array {
    return type === undefined
      ? range(this.nodeCount)
      : Categories.orDefault(this.nodeTypes, this.nodeCount).members(type);
  }

  /** The numbers of all edges, or of those of a type. */
  edgeIds(type?: string | number): Int32Array {
    return type === undefined
      ? range(this.edgeCount)
      : Categories.orDefault(this.edgeTypes, this.edgeCount).members(type);
  }

  /** Checks node numbers. Without any, it gives all. */
  checked(nodes?: ArrayLike<number>): Int32Array {
    return nodes ? nodeIds(nodes, this.nodeCount, 'nodes') : range(this.nodeCount);
  }

  private each(
    direction: 'in' | 'out',
    part: 'neighbours' | 'links',
    nodes?: ArrayLike<number>,
    filter?: Filter,
  ): Int32Array[] {
    const { offsets, [part]: entries } = listsOf(this, { ...filter, direction });
    return Array.from(this.checked(nodes), (node) => entries.slice(offsets[node], offsets[node + 1]));
  }

  /** For each node, where its edges lead, in the order of the edges. */
  successors(nodes?: ArrayLike<number>, filter?: Filter): Int32Array[] {
    return this.each('out', 'neighbours', nodes, filter);
  }

  predecessors(nodes?: ArrayLike<number>, filter?: Filter): Int32Array[] {
    return this.each('in', 'neighbours', nodes, filter);
  }

  /** The edges behind `successors`. */
  outEdges(nodes?: ArrayLike<number>, filter?: Filter): Int32Array[] {
    return this.each('out', 'links', nodes, filter);
  }

  inEdges(nodes?: ArrayLike<number>, filter?: Filter): Int32Array[] {
    return this.each('in', 'links', nodes, filter);
  }

  private degrees(direction: 'in' | 'out', nodes?: ArrayLike<number>, filter?: Filter): Int32Array {
    const { offsets } = listsOf(this, { ...filter, direction });
    return this.checked(nodes).map((node) => offsets[node + 1]! - offsets[node]!);
  }

  inDegrees(nodes?: ArrayLike<number>, filter?: Filter): Int32Array {
    return this.degrees('in', nodes, filter);
  }

  outDegrees(nodes?: ArrayLike<number>, filter?: Filter): Int32Array {
    return this.degrees('out', nodes, filter);
  }

  /** The first edge that joins each pair, or −1. */
  findEdges(pairs: EdgesLike): Int32Array {
    const { sources, targets } = Adjacency.from(endsOfPairs(pairs, 'pairs'), this.nodeCount, 'pairs');
    return sources.map((source, at) => this.a.find(source, targets[at]!));
  }

  hasEdges(pairs: EdgesLike): boolean[] {
    return Array.from(this.findEdges(pairs), (edge) => edge >= 0);
  }

  /** The [source, target] of each edge. */
  endsOf(edges: ArrayLike<number>): [number, number][] {
    return this.a.select(nodeIds(edges, this.edgeCount, 'edges')).toArray();
  }

  /** Edges with the same end keep their order. */
  sortedEdges(by: 'source' | 'target' = 'source'): Record<'sources' | 'targets' | 'edges', Int32Array> {
    if (by !== 'source' && by !== 'target')
      throw new InputError('sortedEdges', `sorts by "source" or "target", not "${String(by)}"`);
    const edges = (by === 'source' ? this.a.reversed : this.a).incoming.links.slice();
    return { sources: take(this.a.sources, edges), targets: take(this.a.targets, edges), edges };
  }

  info(): GraphInfo {
    const described = (features: Features, more = {}): GraphInfo['nodeFeatures'] =>
      mapFeatures<Matrix, GraphInfo['nodeFeatures'][string]>({ ...more, ...features }, ({ width, dtype }) => ({
        width,
        dtype,
      }));
    return {
      nodes: Categories.orDefault(this.nodeTypes, this.nodeCount).counts(),
      edges: Categories.orDefault(this.edgeTypes, this.edgeCount).counts(),
      nodeFeatures: described(this.nodeFeatures, this.x && { x: this.x }),
      edgeFeatures: described(this.edgeFeatures, this.e && { e: this.e }),
      graphFeatures: described(this.graphFeatures),
    };
  }
}

/** Checks each node's graph, and that no edge leaves one. */
export function batchIndex(given: ArrayLike<number>, a: Adjacency, count = 2 ** 24, label = 'i'): Int32Array {
  const index = nodeIds(given, checkCount('graphCount', count), label);
  if (index.length !== a.nodeCount)
    throw new InputError(label, `has ${index.length} entries, for ${a.nodeCount} nodes`);
  const crossing = a.sources.findIndex((source, edge) => index[source] !== index[a.targets[edge]!]);
  if (crossing >= 0) throw new InputError(label, `edge ${crossing} joins two graphs of the batch`);
  return index;
}
