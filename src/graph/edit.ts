// New graphs from old: subgraphs, and other sets of edges. Features follow their nodes and edges.
import { InputError } from '../errors';
import { checkChoice, checkOptions } from '../suggest';
import { Adjacency, nodeIds, type EdgesLike } from './adjacency';
import { Graph, mapFeatures, type GraphOptions } from './graph';
import { joined, range, take } from './links';
import { Matrix } from './matrix';

export function nodeParts({ x, y, nodeCount, nodeFeatures, nodeTypes, i }: Graph, nodes: Int32Array): GraphOptions {
  const features = mapFeatures(nodeFeatures, (matrix) => matrix.take(nodes));
  return {
    x: x?.take(nodes),
    y: y?.rows === nodeCount ? y.take(nodes) : y,
    nodeFeatures: features,
    nodeTypes: nodeTypes?.take(nodes),
    i: i && take(i, nodes),
  };
}

export function edgeParts(
  { e, edgeFeatures, edgeTypes }: Graph,
  edges: Int32Array,
  rows = (matrix: Matrix): Matrix => matrix.take(edges),
): GraphOptions {
  return { e: e && rows(e), edgeFeatures: mapFeatures(edgeFeatures, rows), edgeTypes: edgeTypes?.take(edges) };
}

const keeping = (graph: Graph, edges: Int32Array): Graph =>
  graph.with({ a: graph.a.select(edges), ...edgeParts(graph, edges) });

export class Subgraph extends Graph {
  #numbers?: Map<number, number>;

  constructor(
    options: GraphOptions,
    /** What its nodes and edges are in the graph that it was taken from. */
    readonly parentNodes: Int32Array,
    readonly parentEdges: Int32Array,
  ) {
    super(options);
  }

  toParent(nodes: ArrayLike<number>): Int32Array {
    return take(this.parentNodes, this.checked(nodes));
  }

  fromParent(nodes: ArrayLike<number>): Int32Array {
    const numbers = (this.#numbers ??= new Map(Array.from(this.parentNodes, (node, number) => [node, number])));
    return Int32Array.from(nodes, (node) => {
      if (numbers.has(node)) return numbers.get(node)!;
      throw new InputError('nodes', `${node} is not in the subgraph`);
    });
  }
}

export interface SubgraphOptions {
  /** The edges to keep, by number or by their ends. Default: all among the nodes. */
  edgeIds?: ArrayLike<number>;
  edges?: EdgesLike;
}

/** The nodes are numbered anew in the order given. */
export function subgraph(graph: Graph, nodes: ArrayLike<number>, options: SubgraphOptions = {}): Subgraph {
  const { edgeIds, edges: pairs } = checkOptions('subgraph', options, ['edgeIds', 'edges']);
  const ids = graph.checked(nodes);
  const seen = new Uint8Array(graph.nodeCount);
  const twice = ids.find((node) => seen[node]!++ > 0);
  if (twice !== undefined) throw new InputError('nodes', `${twice} is given twice`);
  const wanted = edgeIds ? nodeIds(edgeIds, graph.edgeCount, 'edgeIds') : pairs && graph.findEdges(pairs);
  if (wanted?.includes(-1))
    throw new InputError(
      'edges',
      `the graph has no edge ${Adjacency.from(pairs!).toArray()[wanted.indexOf(-1)]!.join(' → ')}`,
    );
  const { adjacency, edges: kept } = (wanted ? graph.a.select(wanted) : graph.a).among(ids);
  const outside = wanted?.find((_, at) => kept[at] !== at);
  if (outside !== undefined)
    throw new InputError(
      'edges',
      `edge ${outside} (${graph.endsOf([outside])[0]!.join(' → ')}) has an end that is not among the nodes`,
    );
  const edges = wanted ?? kept;
  const { nodeNames } = graph;
  const attributes = { ...graph.attributes, ...(nodeNames && { names: Array.from(ids, (node) => nodeNames[node]) }) };
  return new Subgraph(
    { ...graph.options, a: adjacency, attributes, ...nodeParts(graph, ids), ...edgeParts(graph, edges) },
    ids,
    edges,
  );
}

export const reverseEdges = (graph: Graph): Graph =>
  graph.with({ a: new Adjacency(graph.a.targets, graph.a.sources, graph.nodeCount) });

export const removeSelfLoops = (graph: Graph): Graph => keeping(graph, graph.a.withoutLoops());

/** In place of the weights that it has. They go into `e` unless that holds something else. */
export function withWeights(graph: Graph, weight: Float64Array): Graph {
  return graph.edgeFeatures.weight || (graph.e && graph.e.width > 1)
    ? graph.with({ edgeFeatures: { ...graph.edgeFeatures, weight } })
    : graph.with({ e: weight });
}

export function weightsOf({ weights, edgeCount }: Graph): Float64Array {
  return weights ? Float64Array.from(weights.data) : new Float64Array(edgeCount).fill(1);
}

/** One more loop at every node, after the edges. Its other features are 0, and its type is "self". */
export function addSelfLoops(graph: Graph, weight = 1): Graph {
  const { a, nodeCount, edgeCount, edgeTypes } = graph;
  const edges = joined(range(edgeCount), new Int32Array(nodeCount).fill(-1));
  const types = edgeTypes?.toArray().concat(Array<string>(nodeCount).fill('self'));
  const looped = graph.with({ a: a.withLoops(), ...edgeParts(graph, edges), edgeTypes: types });
  return graph.weights || weight !== 1 ? withWeights(looped, weightsOf(looped).fill(weight, edgeCount)) : looped;
}

const MERGES = {
  sum: (total: number, value: number) => total + value,
  mean: (mean: number, value: number, count: number) => mean + (value - mean) / count,
  max: (most: number, value: number) => Math.max(most, value),
  min: (least: number, value: number) => Math.min(least, value),
  first: (first: number) => first,
};

/** How the features of edges that become one are combined. */
export type Merge = keyof typeof MERGES;

/** One edge for each pair and type, ordered by source and then by target. */
export function mergeDuplicates(graph: Graph, merge: Merge = 'sum'): Graph {
  const combine = MERGES[checkChoice('merge', merge, Object.keys(MERGES) as Merge[])];
  const [{ sources, targets }, types] = [graph.a, graph.edgeTypes?.ids];
  const order = graph.a.sortedOrder(types && { keys: types, count: graph.edgeTypes!.names.length });
  const isNew = (edge: number, at: number): boolean =>
    [sources, targets, types].some((keys) => at === 0 || keys?.[edge] !== keys?.[order[at - 1]!]);
  const firsts = order.filter(isNew);
  const rows = (matrix: Matrix): Matrix => {
    if (firsts.length === order.length || matrix.dtype === 'bool') return matrix.take(firsts);
    const { width } = matrix;
    const data = new Float64Array(firsts.length * width);
    let [row, count] = [-1, 0];
    for (const edge of order) {
      [row, count] = edge === firsts[row + 1] ? [row + 1, 1] : [row, count + 1];
      for (let column = 0, at = row * width; column < width; column++, at++) {
        const value = matrix.data[edge * width + column]!;
        data[at] = count === 1 ? value : combine(data[at]!, value, count);
      }
    }
    return new Matrix(data, firsts.length, width);
  };
  return graph.with({ a: graph.a.select(firsts), ...edgeParts(graph, firsts, rows) });
}

/** The undirected form: each pair once, from the lower number to the higher. */
export function oneDirection(graph: Graph, merge: Merge = 'sum'): Graph {
  const { sources, targets } = graph.a;
  const [low, high] = [Math.min, Math.max].map((pick) => sources.map((source, edge) => pick(source, targets[edge]!)));
  return mergeDuplicates(graph.with({ a: new Adjacency(low!, high!, graph.nodeCount) }), merge);
}

/** The directed form of an undirected graph, which layers need: each pair once in each direction, and a loop once. */
export function bothDirections(graph: Graph, merge: Merge = 'sum'): Graph {
  const upper = oneDirection(graph, merge);
  const [{ sources, targets }, turned] = [upper.a, upper.a.withoutLoops()];
  const a = new Adjacency(
    joined(sources, take(targets, turned)),
    joined(targets, take(sources, turned)),
    graph.nodeCount,
  );
  return keeping(upper.with({ a, ...edgeParts(upper, joined(range(sources.length), turned)) }), a.sortedOrder());
}
