// Each node's neighbours, of chosen types.
import { checkChoice, checkOptions } from '../suggest';
import type { Adjacency } from './adjacency';
import { Categories } from './categories';
import { groupBy, take, type Compressed } from './links';

export interface Filter {
  /** Of the neighbour. */
  nodeType?: string | number;
  edgeType?: string | number;
}

export interface Reach extends Filter {
  /** Default: "out", along the edges. */
  direction?: 'in' | 'out';
}

/** The parts of a graph that decide who is whose neighbour. */
interface TypedEdges {
  a: Adjacency;
  nodeCount: number;
  edgeCount: number;
  nodeTypes?: Categories;
  edgeTypes?: Categories;
}

const filtered = new WeakMap<TypedEdges, Map<string, Compressed>>();

export function listsOf(graph: TypedEdges, reach: Reach = {}): Compressed {
  const {
    direction = 'out',
    nodeType,
    edgeType,
  } = checkOptions('neighbours', reach, ['direction', 'nodeType', 'edgeType']);
  const links = checkChoice('direction', direction, ['in', 'out']) === 'in' ? graph.a : graph.a.reversed;
  if (nodeType === undefined && edgeType === undefined) return links.incoming;
  const known = filtered.get(graph) ?? filtered.set(graph, new Map()).get(graph)!;
  const key = JSON.stringify([direction, nodeType, edgeType]);
  if (!known.has(key)) {
    const [nodes, edges] = [
      Categories.orDefault(graph.nodeTypes, graph.nodeCount),
      Categories.orDefault(graph.edgeTypes, graph.edgeCount),
    ];
    const [node, edge] = [
      nodeType === undefined ? -1 : nodes.idOf(nodeType),
      edgeType === undefined ? -1 : edges.idOf(edgeType),
    ];
    const owners = links.targets.map((owner, at) =>
      (node < 0 || nodes.ids[links.sources[at]!] === node) && (edge < 0 || edges.ids[at] === edge) ? owner : -1,
    );
    const { offsets, order } = groupBy(owners, graph.nodeCount);
    known.set(key, { offsets, links: order, neighbours: take(links.sources, order) });
  }
  return known.get(key)!;
}
