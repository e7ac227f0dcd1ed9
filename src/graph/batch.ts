// Several graphs as one, and back.
import { checkCount, InputError } from '../errors';
import { Adjacency } from './adjacency';
import { edgeParts, nodeParts } from './edit';
import { Graph, mapFeatures, type Features } from './graph';
import { groupBy, range, take } from './links';
import { Matrix } from './matrix';

/** What all graphs have, stacked; undefined if none has it. */
export function stacked(parts: readonly (Matrix | undefined)[], label: string): Matrix | undefined {
  const lacking = parts.indexOf(undefined);
  if (lacking < 0) return Matrix.stack(parts as Matrix[], label);
  if (parts.some(Boolean)) throw new InputError(label, `graph ${lacking} of the batch lacks it, but others have it`);
  return undefined;
}

/** Each node's graph, counting the graphs of parts that are batches themselves. */
export function graphIndexOf(graphs: readonly Graph[]): Int32Array {
  const i = new Int32Array(graphs.reduce((count, graph) => count + graph.nodeCount, 0));
  let [node, first] = [0, 0];
  for (const graph of graphs) {
    for (const own of graph.nodeGraphs) i[node++] = first + own;
    first += graph.graphCount;
  }
  return i;
}

/** The disjoint union. With `merged` it counts as one graph. */
export function batch(graphs: readonly Graph[], { merged = false }: { merged?: boolean } = {}): Graph {
  if (graphs.length === 0) throw new InputError('batch', 'needs at least one graph');
  const all = (part: (graph: Graph) => Matrix | undefined, label: string): Matrix | undefined =>
    stacked(graphs.map(part), label);
  const named = (key: 'nodeFeatures' | 'edgeFeatures' | 'graphFeatures'): Features =>
    mapFeatures(Object.fromEntries(graphs.flatMap((graph) => Object.entries(graph[key]))), (_, name) =>
      all((graph) => graph[key][name], name)!,
    );
  const types = (key: 'nodeTypes' | 'edgeTypes', count: 'nodeCount' | 'edgeCount'): string[] | undefined =>
    graphs.some((graph) => graph[key])
      ? graphs.flatMap((graph) => graph[key]?.toArray() ?? Array<string>(graph[count]).fill('0'))
      : undefined;
  const masks = graphs.flatMap(({ graphMask, graphCount }) => [...(graphMask ?? Array<number>(graphCount).fill(1))]);
  return new Graph({
    a: Adjacency.union(graphs.map(({ a }) => a)),
    x: all(({ x }) => x, 'x'),
    e: all(({ e }) => e, 'e'),
    y: all(({ y }) => y, 'y'),
    nodeFeatures: named('nodeFeatures'),
    edgeFeatures: named('edgeFeatures'),
    graphFeatures: named('graphFeatures'),
    nodeTypes: types('nodeTypes', 'nodeCount'),
    edgeTypes: types('edgeTypes', 'edgeCount'),
    ...(!merged && {
      i: graphIndexOf(graphs),
      graphCount: masks.length,
      graphMask: masks.includes(0) ? masks : undefined,
    }),
  });
}

/** The graphs of a batch, without its padding. `y` goes by node if it has a row for each, and otherwise by graph. */
export function unbatch(graph: Graph): Graph[] {
  const { a, y, graphCount, graphMask, graphFeatures } = graph;
  const [nodes, edges] = [groupBy(graph.nodeGraphs, graphCount), groupBy(graph.edgeGraphs, graphCount)];
  const numbers = new Int32Array(graph.nodeCount);
  const real = [...range(graphCount)].filter((index) => graphMask?.[index] !== 0);
  return real.map((index, place) => {
    const [own, links] = [nodes, edges].map(({ order, offsets }) =>
      order.subarray(offsets[index], offsets[index + 1]),
    ) as [Int32Array, Int32Array];
    own.forEach((node, number) => (numbers[node] = number));
    const share = (matrix: Matrix, label: string): Matrix => {
      const size = matrix.rows / real.length;
      if (!Number.isInteger(size))
        throw new InputError(label, `has ${matrix.rows} rows, which ${real.length} graphs cannot share`);
      return matrix.take(range(size).map((row) => place * size + row));
    };
    return new Graph({
      ...nodeParts(graph, own),
      ...edgeParts(graph, links),
      ...(y && y.rows !== graph.nodeCount && { y: share(y, 'y') }),
      a: new Adjacency(take(numbers, take(a.sources, links)), take(numbers, take(a.targets, links)), own.length),
      graphFeatures: mapFeatures(graphFeatures, share),
      i: undefined,
    });
  });
}

/** Fills a batch up to a fixed size with one more graph, masked out, whose edges are loops at its last node. */
export function padBatch(graph: Graph, size: { nodes: number; edges: number }): Graph {
  const edges = checkCount('edges', size.edges, graph.edgeCount) - graph.edgeCount;
  const nodes = checkCount('nodes', size.nodes, graph.nodeCount + Number(edges > 0)) - graph.nodeCount;
  const [noNodes, loops] = [new Int32Array(nodes).fill(-1), new Int32Array(edges).fill(nodes - 1)];
  const perNode = graph.y?.rows === graph.nodeCount;
  const filler = new Graph({
    ...nodeParts(graph, noNodes),
    ...edgeParts(graph, new Int32Array(edges).fill(-1)),
    ...(!perNode && { y: graph.y?.take([]) }),
    a: new Adjacency(loops, loops, nodes),
    graphFeatures: mapFeatures(graph.graphFeatures, (matrix) => matrix.take([])),
    i: new Int32Array(nodes),
    graphMask: [0],
  });
  return batch([graph, filler]);
}
