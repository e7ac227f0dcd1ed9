// Finds the graph among the arrays of a replayed batch, and brings it into the form that the script has its own in.
import { joined, range, take } from '../../src/graph/links';
import type { Replacement } from '../../src/run/manifest';
import type { GraphData, ReplayedGraph } from '../../src/runtime/observer';
import type { BatchArray } from './batch-files';
import { replacement } from './replaced';

/** PyTorch Geometric's names, which settle it where a batch has several arrays of one shape. */
const NAMES = { x: /^(x|features?)$/, edges: /^edge_index$/, weights: /^edge_(weight|attr)$/, graphIndex: /^batch$/ };

function pick(arrays: BatchArray[], name: RegExp, suits: (array: BatchArray) => boolean): BatchArray | undefined {
  const suitable = arrays.filter((array) => !array.isTarget && suits(array));
  return suitable.find((array) => name.test(array.name)) ?? (suitable.length === 1 ? suitable[0] : undefined);
}

const areEqual = (a: ArrayLike<number> = [], b: ArrayLike<number> = []): boolean =>
  a.length === b.length && Array.prototype.every.call(a, (value, at) => value === b[at]);

/** The edges but for loops, as numbers that do not depend on their order. */
function edgeSet({ sources, targets, nodeCount }: GraphData): Float64Array {
  const keys = Float64Array.from(sources, (source, edge) => source * nodeCount + targets[edge]!);
  return keys.filter((_, edge) => sources[edge] !== targets[edge]).sort();
}

const turned = (graph: GraphData): GraphData => ({ ...graph, sources: graph.targets, targets: graph.sources });

const loopsOf = ({ sources, targets }: GraphData): Int32Array =>
  range(sources.length).filter((edge) => sources[edge] === targets[edge]);
const loopedNodes = (graph: GraphData): Int32Array => take(graph.sources, loopsOf(graph)).sort();
const hasAllLoops = (graph: GraphData): boolean => new Set(loopedNodes(graph)).size === graph.nodeCount;

/**
 * Some scripts add the loops to their data, or take them out, where PyTorch Geometric's layers see to that by themselves.
 * A script that has the reference's other edges keeps its loops.
 */
function withLoopsLike(own: GraphData, graph: GraphData): GraphData {
  const isOwn = areEqual(edgeSet(own), edgeSet(graph));
  if (isOwn ? areEqual(loopedNodes(own), loopedNodes(graph)) : !hasAllLoops(own) || hasAllLoops(graph)) return graph;
  const { sources, targets, nodeCount } = graph;
  const kept = range(sources.length).filter((edge) => !isOwn || sources[edge] !== targets[edge]);
  const present = new Set(loopedNodes(graph));
  const nodes = isOwn ? take(own.sources, loopsOf(own)) : range(nodeCount).filter((node) => !present.has(node));
  const loopWeights = isOwn ? Array.from(loopsOf(own), (edge) => own.weights?.[edge] ?? 1) : Array.from(nodes, () => 1);
  return {
    ...graph,
    sources: joined(take(sources, kept), nodes),
    targets: joined(take(targets, kept), nodes),
    weights: graph.weights && Float32Array.from([...Array.from(kept, (edge) => graph.weights![edge]!), ...loopWeights]),
  };
}

/**
 * An edge [u, v] brings v to u here, and u to v in PyTorch Geometric and MindSpore GL. A script that has the reference's
 * edges, either way round, keeps its way, so that a missing reversal still shows.
 */
function mustTurn(own: GraphData, graph: GraphData, isForeign: boolean): boolean {
  const [ours, forwards, backwards] = [own, graph, turned(graph)].map(edgeSet);
  if (areEqual(forwards, backwards) && graph.weights) {
    const weights = sortedWeights(own);
    const hasWeightsOf = (other: GraphData): boolean => areEqual(weights, sortedWeights(withLoopsLike(own, other)));
    return !hasWeightsOf(graph) && (isForeign || hasWeightsOf(turned(graph)));
  }
  if (areEqual(ours, forwards) || areEqual(forwards, backwards)) return false;
  return isForeign || areEqual(ours, backwards);
}

/** Undefined unless the batch has all that the script's graph has. `isForeign`: it was not recorded in TF.js. */
export function graphIn(arrays: BatchArray[], own: GraphData, isForeign: boolean): ReplayedGraph | undefined {
  const edges = pick(arrays, NAMES.edges, ({ isWhole, shape }) => isWhole && shape.length === 2 && shape[0] === 2);
  const x = pick(arrays, NAMES.x, (one) => one !== edges && one.shape.length === 2 && one.shape[1] === own.width);
  if (!x || !edges) return undefined;
  const [nodeCount, edgeCount] = [x.shape[0]!, edges.shape[1]!];
  const others = arrays.filter((array) => array !== x && array !== edges);
  const weights = pick(others, NAMES.weights, ({ values }) => values.length === edgeCount);
  const isGraphIndex = ({ isWhole, values }: BatchArray): boolean =>
    isWhole &&
    values.length === nodeCount &&
    values.at(-1) === own.graphIndex?.at(-1) &&
    values.every((graph, node) => graph >= (values[node - 1] ?? 0));
  const graphIndex = pick(others, NAMES.graphIndex, isGraphIndex);
  // The script's own code expects a row for each of its nodes, or in a batch for each of its graphs.
  const isSameSize = graphIndex ? true : nodeCount === own.nodeCount && !own.graphIndex?.at(-1);
  if (!isSameSize || (own.weights && !weights) || edges.values.some((node) => !(node >= 0 && node < nodeCount)))
    return undefined;
  const found: GraphData = {
    x: x.values,
    nodeCount,
    width: own.width,
    sources: Int32Array.from(edges.values.subarray(0, edgeCount)),
    targets: Int32Array.from(edges.values.subarray(edgeCount)),
    weights: own.weights && weights?.values,
    graphIndex: graphIndex ? Int32Array.from(graphIndex.values) : own.graphIndex,
  };
  const isTurned = mustTurn(own, found, isForeign);
  return { ...withLoopsLike(own, isTurned ? turned(found) : found), isTurned };
}

/** The weights in an order that does not depend on that of the edges. */
function sortedWeights({ sources, targets, weights }: GraphData): Float32Array {
  const byEnds = (x: number, y: number): number =>
    sources[x]! - sources[y]! || targets[x]! - targets[y]! || weights![x]! - weights![y]!;
  return Float32Array.from(range(sources.length).sort(byEnds), (edge) => weights![edge]!);
}

/** What the script's own graph was, beside the one that it is given. The order of the edges is no difference. */
export function replacedParts(own: GraphData, given: GraphData): Replacement[] {
  const [ownEnds, givenEnds] = [own, given].map(({ sources, targets }) => joined(sources, targets));
  return [
    replacement('x', own.x, given.x),
    { ...replacement('edges', ownEnds!, givenEnds!), error: Number(!areEqual(edgeSet(own), edgeSet(given))) },
    ...(own.weights ? [replacement('edge_weights', sortedWeights(own), sortedWeights(given))] : []),
  ];
}

export function isSameGraph(a: GraphData, b: GraphData): boolean {
  return areEqual(a.x, b.x) && areEqual(edgeSet(a), edgeSet(b));
}
