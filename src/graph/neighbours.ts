// Each node's neighbours, of chosen types, and the three formats that MindSpore gives them in.
import { checkChoice, checkOptions } from '../suggest';
import { Categories } from './categories';
import type { Graph } from './graph';
import { groupBy, take, type Compressed } from './links';
import { Matrix } from './matrix';

export interface Filter {
  /** Of the neighbour. */
  nodeType?: string | number;
  edgeType?: string | number;
}

export interface Reach extends Filter {
  /** Default: "out", along the edges. */
  direction?: 'in' | 'out';
}

const filtered = new WeakMap<Graph, Map<string, Compressed>>();

export function listsOf(graph: Graph, reach: Reach = {}): Compressed {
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

export interface NeighbourFormats {
  /** A row for each node: itself, then its neighbours, then −1. */
  padded: Matrix;
  /** A row [node, neighbour] for each pair. */
  coo: Matrix;
  /** Where each node's neighbours begin. */
  csr: { offsets: Int32Array; neighbours: Int32Array };
}

export function neighbours<Format extends keyof NeighbourFormats = 'padded'>(
  graph: Graph,
  nodes?: ArrayLike<number>,
  { format, ...reach }: Reach & { format?: Format } = {},
): NeighbourFormats[Format] {
  const [ids, all] = [graph.checked(nodes), listsOf(graph, reach)];
  const of = (node: number): Int32Array => all.neighbours.subarray(all.offsets[node], all.offsets[node + 1]);
  let [total, most] = [0, 0];
  const offsets = ids.map(
    (node) => ((most = Math.max(most, of(node).length)), (total += of(node).length) - of(node).length),
  );
  const formats = {
    padded() {
      const data = new Int32Array(ids.length * (most + 1)).fill(-1);
      ids.forEach((node, row) => ((data[row * (most + 1)] = node), data.set(of(node), row * (most + 1) + 1)));
      return new Matrix(data, ids.length, most + 1);
    },
    coo() {
      const data = new Int32Array(2 * total);
      ids.forEach((node, row) => of(node).forEach((other, k) => data.set([node, other], 2 * (offsets[row]! + k))));
      return new Matrix(data, total, 2);
    },
    csr() {
      const data = new Int32Array(total);
      ids.forEach((node, row) => data.set(of(node), offsets[row]));
      return { offsets, neighbours: data };
    },
  };
  return formats[checkChoice('format', format ?? 'padded', ['padded', 'coo', 'csr'])]() as NeighbourFormats[Format];
}
