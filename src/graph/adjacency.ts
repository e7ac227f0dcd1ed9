// The edges of a directed graph, in the order they were given.
import { InputError } from '../errors';
import { endsOfPairs, warnOfTwoReadings } from './edge-layout';
import { groupBy, joined, Links, range, take, type Compressed } from './links';
import { Matrix, type MatrixLike } from './matrix';

export const MAX_NODES = 2 ** 30;

/** [source, target] pairs, or the two columns. */
export type EdgesLike = readonly (readonly number[])[] | { sources: ArrayLike<number>; targets: ArrayLike<number> };

/** A copy of node numbers, each checked. `name` says what the one at a position is. */
export function nodeIds(
  given: ArrayLike<unknown>,
  count: number,
  label: string,
  name: (position: number) => string = (position) => `entry ${position}`,
): Int32Array {
  const ids = new Int32Array(given.length);
  for (let i = 0; i < ids.length; i++) {
    const id = given[i];
    if (typeof id === 'number' && id >= 0 && id < count && Number.isInteger(id)) ids[i] = id;
    else {
      const shown = typeof id === 'string' ? JSON.stringify(id.slice(0, 40)) : String(id);
      const valid = count > 0 ? `not a whole number from 0 to ${count - 1}` : 'but there is nothing to pick from';
      throw new InputError(label, `${name(i)} is ${shown}, ${valid}`);
    }
  }
  return ids;
}

/** A bit for each node fits the processor's cache, and adding the bits avoids a branch that it could not predict. */
function edgesAmong({ sources, targets, sourceCount }: Links, nodes: Int32Array): Int32Array {
  const bits = new Int32Array((sourceCount >>> 5) + 1);
  for (const node of nodes) bits[node >>> 5]! |= 1 << node;
  const kept = new Int32Array(sources.length + 1);
  let count = 0;
  for (let edge = 0; edge < sources.length; edge++) {
    const source = sources[edge]!;
    const target = targets[edge]!;
    kept[count] = edge;
    count += (bits[source >>> 5]! >>> source) & (bits[target >>> 5]! >>> target) & 1;
  }
  return kept.slice(0, count);
}

export class Adjacency extends Links {
  #sorted?: Compressed;
  #looped?: Adjacency;

  /** Takes the arrays unchecked; `from` checks. */
  constructor(
    sources: Int32Array,
    targets: Int32Array,
    readonly nodeCount: number,
  ) {
    super(sources, targets, nodeCount, nodeCount);
  }

  /** Without `nodeCount`, the nodes end with the last one that an edge names. */
  static from(edges: EdgesLike, nodeCount?: number, label = 'edges'): Adjacency {
    if (nodeCount !== undefined && !(Number.isInteger(nodeCount) && nodeCount >= 0 && nodeCount <= MAX_NODES))
      throw new InputError(label, `the number of nodes is ${nodeCount}, not a whole number from 0 to ${MAX_NODES}`);
    const ends = endsOfPairs(edges, label, '{ sources, targets }, or to a Graph as edgeIndex');
    const [sources, targets] = [ends.sources, ends.targets].map((column, end) =>
      nodeIds(column, nodeCount ?? MAX_NODES, label, (edge) => `the ${end ? 'target' : 'source'} of edge ${edge}`),
    ) as [Int32Array, Int32Array];
    if (Array.isArray(edges)) warnOfTwoReadings(ends, label);
    const beyond = (ids: Int32Array): number => ids.reduce((most, id) => Math.max(most, id + 1), 0);
    return new Adjacency(sources, targets, nodeCount ?? Math.max(beyond(sources), beyond(targets)));
  }

  /** An edge u → v for each entry at row u, column v that is not zero, ordered by source and then by target. */
  static fromMatrix(given: MatrixLike, label = 'a'): Adjacency {
    const { data, rows, width } = Matrix.from(given, label);
    if (rows > 0 && rows !== width)
      throw new InputError(label, `is ${rows} × ${width}, not square; give a list of pairs as "edges"`);
    const entries: number[] = [];
    for (let at = 0; at < data.length; at++) if (data[at] !== 0) entries.push(at);
    return new Adjacency(
      Int32Array.from(entries, (at) => at / rows),
      Int32Array.from(entries, (at) => at % rows),
      rows,
    );
  }

  /** The edges by source, then by target, then by `last`, then as given. */
  sortedOrder(last?: { keys: Int32Array; count: number }): Int32Array {
    const sortedBy = (order: Int32Array | undefined, keys: Int32Array, count: number): Int32Array =>
      order ? take(order, groupBy(take(keys, order), count).order) : groupBy(keys, count).order;
    const byTarget = sortedBy(last && groupBy(last.keys, last.count).order, this.targets, this.nodeCount);
    return sortedBy(byTarget, this.sources, this.nodeCount);
  }

  /** The first edge from `source` to `target`, or −1. */
  find(source: number, target: number): number {
    if (!this.#sorted) {
      const links = this.sortedOrder();
      this.#sorted = { offsets: this.reversed.incoming.offsets, links, neighbours: take(this.targets, links) };
    }
    const { offsets, links, neighbours } = this.#sorted;
    let low = offsets[source]!;
    for (let high = offsets[source + 1]!; low < high;) {
      const middle = (low + high) >>> 1;
      if (neighbours[middle]! < target) low = middle + 1;
      else high = middle;
    }
    return low < offsets[source + 1]! && neighbours[low] === target ? links[low]! : -1;
  }

  /** The numbers of the edges that are not loops. */
  withoutLoops(): Int32Array {
    return range(this.count).filter((edge) => this.sources[edge] !== this.targets[edge]);
  }

  /** With one more loop at every node, after the edges. */
  withLoops(): Adjacency {
    const nodes = range(this.nodeCount);
    return (this.#looped ??= new Adjacency(joined(this.sources, nodes), joined(this.targets, nodes), this.nodeCount));
  }

  /** The given edges, in that order. */
  select(edges: Int32Array): Adjacency {
    return new Adjacency(take(this.sources, edges), take(this.targets, edges), this.nodeCount);
  }

  /** The edges among some distinct nodes, which are numbered anew in the order given. `edges` says which they were. */
  among(nodes: Int32Array): { adjacency: Adjacency; edges: Int32Array } {
    const numbers = new Int32Array(this.nodeCount).fill(-1);
    for (let number = 0; number < nodes.length; number++) numbers[nodes[number]!] = number;
    const edges = edgesAmong(this, nodes);
    const [sources, targets] = [this.sources, this.targets].map((ends) => {
      const renumbered = new Int32Array(edges.length);
      for (let at = 0; at < edges.length; at++) renumbered[at] = numbers[ends[edges[at]!]!]!;
      return renumbered;
    });
    return { adjacency: new Adjacency(sources!, targets!, nodes.length), edges };
  }

  /** One graph of all, with the node numbers of each after those before it. */
  static union(parts: readonly Adjacency[]): Adjacency {
    if (parts.length === 1) return parts[0]!;
    const total = parts.reduce((count, part) => count + part.count, 0);
    const [sources, targets] = [new Int32Array(total), new Int32Array(total)];
    let [edge, first] = [0, 0];
    for (const part of parts) {
      for (let own = 0; own < part.count; own++, edge++) {
        sources[edge] = first + part.sources[own]!;
        targets[edge] = first + part.targets[own]!;
      }
      first += part.nodeCount;
    }
    return new Adjacency(sources, targets, first);
  }

  toArray(): [number, number][] {
    return Array.from(this.sources, (source, edge) => [source, this.targets[edge]!]);
  }
}
