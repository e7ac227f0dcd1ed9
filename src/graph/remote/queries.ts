// What a client may ask of a served graph, and how large the answer would be, which is checked before any work is done.
import { InputError } from '../../errors';
import { suggestion } from '../../suggest';
import { nodeIds } from '../adjacency';
import type { Features, Graph } from '../graph';
import type { Matrix } from '../matrix';
import { listsOf, type Reach } from '../neighbour-lists';
import { neighbours } from '../neighbours';
import type { Sampler } from '../sampler';
import { MAX_ANSWER_VALUES } from './protocol';

export const GRAPH_METHODS = [
  ...['info', 'nodes', 'edgeIds', 'successors', 'predecessors', 'outEdges', 'inEdges'],
  ...['inDegrees', 'outDegrees', 'findEdges', 'hasEdges', 'endsOf'],
] as const satisfies readonly (keyof Graph)[];
export const SAMPLER_METHODS = [
  ...['nodes', 'edges', 'successors', 'predecessors', 'hops', 'negatives', 'walks', 'metaPathWalks'],
] as const satisfies readonly (keyof Sampler)[];

/** A list for one node costs about as much time and memory as so many values. */
const VALUES_PER_LIST = 32;

type Nodes = ArrayLike<number> | undefined;
type Method = (...args: unknown[]) => unknown;

function limited(values: number): void {
  if (values > MAX_ANSWER_VALUES)
    throw new InputError(
      'request',
      `its answer would be too large (limit ${MAX_ANSWER_VALUES} values); ask for fewer nodes`,
    );
}

function feature(name: string, all: Record<string, Matrix | undefined>): Matrix {
  const known = Object.keys(all).filter((key) => all[key]);
  if (known.includes(name)) return all[name]!;
  throw new InputError('feature', `the graph has none called "${name}"${suggestion(String(name), known)}`);
}

function rowsOf(matrix: Matrix, ids: Int32Array): Matrix {
  limited(ids.length * matrix.width);
  return matrix.take(ids);
}

/** A sampler's −1 stands for no node, and gets zeros. */
const orNone = (ids: ArrayLike<number>, count: number, label: string): Int32Array =>
  nodeIds(
    Array.from(ids, (id) => (id === -1 ? 0 : id)),
    count,
    label,
  ).map((id, at) => (ids[at] === -1 ? -1 : id));

function degreesOf(graph: Graph, nodes: Nodes, reach?: Reach): { total: number; most: number; count: number } {
  const [{ offsets }, ids] = [listsOf(graph, reach), graph.checked(nodes)];
  let [total, most] = [0, 0];
  for (const node of ids) {
    total += offsets[node + 1]! - offsets[node]!;
    most = Math.max(most, offsets[node + 1]! - offsets[node]!);
  }
  return { total, most, count: ids.length };
}

export interface FeatureQueries {
  /** `name` is "x", "y" or that of a node feature. */
  nodeFeature(name: string, nodes: ArrayLike<number>): Matrix;
  /** `name` is "e" or that of an edge feature. */
  edgeFeature(name: string, edges: ArrayLike<number>): Matrix;
  graphFeature(name: string): Matrix;
}

/** The queries that are no methods of Graph. */
function functionsOn(graph: Graph): FeatureQueries & Record<'neighbours', (...args: never[]) => unknown> {
  const { x, y, e, nodeCount, edgeCount } = graph;
  const ofNodes: Partial<Features> = { x, y: y?.rows === nodeCount ? y : undefined, ...graph.nodeFeatures };
  return {
    nodeFeature: (name: string, nodes: ArrayLike<number>): Matrix =>
      rowsOf(feature(name, ofNodes), orNone(nodes, nodeCount, 'nodes')),
    edgeFeature: (name: string, edges: ArrayLike<number>): Matrix =>
      rowsOf(feature(name, { e, ...graph.edgeFeatures }), orNone(edges, edgeCount, 'edges')),
    graphFeature: (name: string): Matrix => feature(name, graph.graphFeatures),
    neighbours(nodes?: Nodes, options: Parameters<typeof neighbours>[2] = {}): unknown {
      const { format = 'padded', direction, nodeType, edgeType } = options;
      const { total, most, count } = degreesOf(graph, nodes, { direction, nodeType, edgeType });
      limited(format === 'padded' ? count * (most + 1) : 2 * total);
      return neighbours(graph, nodes, options);
    },
  };
}

/** How many values a method would make. Those that are left out make no more than the graph or the request holds. */
function sizesOn(graph: Graph): Record<string, (...args: never[]) => number> {
  const rows = (nodes: Nodes): number => Math.max(nodes?.length ?? graph.nodeCount, 1);
  const lists = (direction: Reach['direction']) => (nodes: Nodes, filter?: Reach) =>
    degreesOf(graph, nodes, { ...filter, direction }).total + VALUES_PER_LIST * rows(nodes);
  const some = (direction: Reach['direction']) => (nodes: Nodes, most: number) =>
    2 * Math.min(lists(direction)(nodes), rows(nodes) * (most + VALUES_PER_LIST));
  return {
    successors: lists('out'),
    outEdges: lists('out'),
    predecessors: lists('in'),
    inEdges: lists('in'),
    'sampler.nodes': (count: number) => count,
    'sampler.edges': (count: number) => 3 * count,
    'sampler.successors': some('out'),
    'sampler.predecessors': some('in'),
    'sampler.hops': (nodes: Nodes, counts: number[]) =>
      rows(nodes) * counts.reduceRight((below, count) => 1 + count * below, 1),
    'sampler.negatives': (nodes: Nodes, count: number) => rows(nodes) * (count + 1),
    'sampler.walks': (nodes: Nodes, depth: number) => rows(nodes) * (depth + 1),
    'sampler.metaPathWalks': (nodes: Nodes, path: unknown[]) => rows(nodes) * (path.length + 1),
  };
}

/** Everything that one client can call, by name. */
export function queriesOn(graph: Graph, sampler: Sampler): Map<string, Method> {
  const bound = <T>(owner: T, name: keyof T): Method => (owner[name] as Method).bind(owner);
  const methods: [string, Method][] = [
    ...GRAPH_METHODS.map((name): [string, Method] => [name, bound(graph, name)]),
    ...SAMPLER_METHODS.map((name): [string, Method] => [`sampler.${name}`, bound(sampler, name)]),
    ...(Object.entries(functionsOn(graph)) as [string, Method][]),
  ];
  const sizes = sizesOn(graph);
  return new Map(
    methods.map(([name, method]) => [
      name,
      (...args) => {
        // An object that only claims a length would be walked, and reserved, at that length.
        if (args.some((one) => claimsLength(one)))
          throw new InputError('request', 'holds something that is no list, but has a length');
        limited(sizes[name]?.(...(args as never[])) ?? 0);
        return method(...args);
      },
    ]),
  );
}

function claimsLength(value: unknown): boolean {
  if (typeof value !== 'object' || value === null || ArrayBuffer.isView(value)) return false;
  return (!Array.isArray(value) && 'length' in value) || Object.values(value).some(claimsLength);
}
