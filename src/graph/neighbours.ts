// The three formats in which MindSpore gives each node's neighbours.
import { checkChoice } from '../suggest';
import type { Graph } from './graph';
import { Matrix } from './matrix';
import { listsOf, type Reach } from './neighbour-lists';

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
