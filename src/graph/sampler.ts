// Seeded sampling of nodes, edges, neighbours and walks. Where there is nothing to draw, a fixed-size result has −1.
import { checkCount, InputError } from '../errors';
import { randomSource, shuffle } from '../runtime/seed';
import { checkOptions } from '../suggest';
import { withRows, type Graph } from './graph';
import { range, take, type Compressed } from './links';
import { Matrix, type MatrixLike } from './matrix';
import { listsOf, type Filter, type Reach } from './neighbour-lists';
import { fillUniformWalks, RandomStream } from './uniform-walks';

/** After so many rejected draws, a step works out all its chances instead. */
const MAX_TRIES = 16;
const MAX_INT32 = 2 ** 31 - 1;

type Nodes = ArrayLike<number>;

export interface Padding {
  /** What stands in a row where there was nothing to draw. Nothing is drawn from it. Default: −1. */
  defaultNode?: number;
}

/** Puts `defaultNode` in the place of each −1 in rows that were just made. */
function padded(rows: Matrix, defaultNode = -1): Matrix {
  if (defaultNode === -1) return rows;
  if (checkCount('defaultNode', defaultNode, -1) > MAX_INT32)
    throw new InputError('defaultNode', `is ${defaultNode}, more than an int32 holds`);
  const { data } = rows;
  for (let at = 0; at < data.length; at++) if (data[at]! < 0) data[at] = defaultNode;
  return rows;
}

export interface HopOptions extends Reach, Padding {
  /** The neighbours' type at each hop. */
  nodeTypes?: readonly (string | number)[];
  /** Draw in proportion to the graph's weights, or to these. */
  weights?: boolean | MatrixLike;
}

/** node2vec's parameters: going back weighs 1/p, and going to a node that the last one has no edge to, 1/q. */
export interface Bias extends Padding {
  p?: number;
  q?: number;
}

export class Sampler {
  private readonly stream: RandomStream;
  private readonly random: () => number;
  private readonly totals = new WeakMap<Compressed, { weights: Matrix; running: Float64Array }>();

  /** Without a seed it follows Math.random, which `seedAll` fixes. */
  constructor(
    private readonly graph: Graph,
    options: { seed?: number } = {},
  ) {
    this.stream = new RandomStream(randomSource(checkOptions('Sampler', options, ['seed']).seed));
    this.random = this.stream.next;
  }

  private below(count: number): number {
    return Math.floor(this.random() * count);
  }

  /** `count` different numbers below `size`, in random order, in time that follows `count`. */
  private distinct(size: number, count: number): Int32Array {
    if (4 * count > size) return shuffle(range(size), this.random, count).slice(0, count);
    const drawn = new Set<number>();
    while (drawn.size < count) drawn.add(this.below(size));
    return Int32Array.from(drawn);
  }

  private draw(what: 'nodes' | 'edges', count: number, replace: boolean, type?: string | number): Int32Array {
    const pool = type === undefined ? undefined : what === 'nodes' ? this.graph.nodes(type) : this.graph.edgeIds(type);
    const size = pool?.length ?? (what === 'nodes' ? this.graph.nodeCount : this.graph.edgeCount);
    if (checkCount('count', count) > size && (!replace || size === 0))
      throw new InputError('count', `is ${count}, but there are ${size} ${what}`);
    const places = replace ? new Int32Array(count).map(() => this.below(size)) : this.distinct(size, count);
    return pool ? take(pool, places) : places;
  }

  nodes(count: number, { type, replace = true }: { type?: string | number; replace?: boolean } = {}): Int32Array {
    return this.draw('nodes', count, replace, type);
  }

  edges(
    count: number,
    { type, replace = false }: { type?: string | number; replace?: boolean } = {},
  ): Record<'sources' | 'targets' | 'edges', Int32Array> {
    const edges = this.draw('edges', count, replace, type);
    return { sources: take(this.graph.a.sources, edges), targets: take(this.graph.a.targets, edges), edges };
  }

  /** Every node once. */
  *nodeBatches(size: number, options: { type?: string | number; shuffle?: boolean } = {}): Generator<Int32Array, void> {
    const nodes = this.graph.nodes(options.type);
    checkCount('size', size, 1);
    if (options.shuffle ?? true) shuffle(nodes, this.random);
    for (let first = 0; first < nodes.length; first += size) yield nodes.slice(first, first + size);
  }

  private some(nodes: Nodes, most: number, reach: Reach): Record<'nodes' | 'edges', Int32Array[]> {
    const { offsets, links, neighbours } = listsOf(this.graph, reach);
    checkCount('most', most);
    const places = Array.from(this.graph.checked(nodes), (node) => {
      const degree = offsets[node + 1]! - offsets[node]!;
      return (degree <= most ? range(degree) : this.distinct(degree, most)).map((place) => offsets[node]! + place);
    });
    return { nodes: places.map((own) => take(neighbours, own)), edges: places.map((own) => take(links, own)) };
  }

  /** Up to `most` different edges out of each node, and where they lead. */
  successors(nodes: Nodes, most: number, filter?: Filter): Record<'nodes' | 'edges', Int32Array[]> {
    return this.some(nodes, most, { ...filter, direction: 'out' });
  }

  predecessors(nodes: Nodes, most: number, filter?: Filter): Record<'nodes' | 'edges', Int32Array[]> {
    return this.some(nodes, most, { ...filter, direction: 'in' });
  }

  /** Within each node's list, the sum of the weights so far. */
  private running(lists: Compressed, weights: Matrix): Float64Array {
    if (this.totals.get(lists)?.weights !== weights) {
      const odd = weights.data.findIndex((weight) => !(weight >= 0 && weight < Infinity));
      if (odd >= 0 || weights.width !== 1)
        throw new InputError(
          'weights',
          odd < 0 ? `has ${weights.width} columns, not 1` : `edge ${odd} weighs ${weights.data[odd]}`,
        );
      const { offsets, links } = lists;
      const running = new Float64Array(links.length);
      for (let node = 0; node + 1 < offsets.length; node++)
        for (let at = offsets[node]!, total = 0; at < offsets[node + 1]!; at++)
          running[at] = total += weights.data[links[at]!]!;
      this.totals.set(lists, { weights, running });
    }
    return this.totals.get(lists)!.running;
  }

  private neighbour({ offsets, neighbours }: Compressed, node: number, running?: Float64Array): number {
    if (node < 0 || offsets[node] === offsets[node + 1]) return -1;
    let [low, high] = [offsets[node]!, offsets[node + 1]! - 1];
    if (!running) return neighbours[low + this.below(high - low + 1)]!;
    if (running[high] === 0) return -1;
    for (const point = this.random() * running[high]!; low < high;) {
      const middle = (low + high) >>> 1;
      if (running[middle]! > point) high = middle;
      else low = middle + 1;
    }
    return neighbours[low]!;
  }

  /** A row for each node: itself, `counts[0]` of its neighbours, `counts[1]` for each of those, and so on, with replacement. */
  hops(
    nodes: Nodes,
    counts: readonly number[],
    { nodeTypes, weights, defaultNode, ...reach }: HopOptions = {},
  ): Matrix {
    if (nodeTypes && nodeTypes.length !== counts.length)
      throw new InputError('nodeTypes', `has ${nodeTypes.length} entries, for ${counts.length} hops`);
    const given =
      weights === true
        ? this.graph.weights
        : weights
          ? withRows(weights, this.graph.edgeCount, 'edge', 'weights')
          : undefined;
    if (weights && !given) throw new InputError('weights', 'the graph has none');
    let [width, last] = [1, 1];
    const hops = counts.map((count, hop) => {
      const lists = listsOf(this.graph, { ...reach, nodeType: nodeTypes?.[hop] ?? reach.nodeType });
      const [from, end] = [width - last, width];
      width += last *= checkCount('counts', count, 1);
      return { lists, count, from, end, running: given && this.running(lists, given) };
    });
    const rows = this.rows(nodes, width, (row) => {
      let next = 1;
      for (const { lists, count, from, end, running } of hops)
        for (let at = from; at < end; at++)
          for (let k = 0; k < count; k++) row[next++] = this.neighbour(lists, row[at]!, running);
    });
    return padded(rows, defaultNode);
  }

  private rows(nodes: Nodes, width: number, fill?: (row: Int32Array) => void): Matrix {
    const ids = this.graph.checked(nodes);
    if (ids.length * width > 2 ** 30)
      throw new InputError('sample', `${ids.length} rows of ${width} are too many (limit 2³⁰ values)`);
    const data = new Int32Array(ids.length * width).fill(-1);
    ids.forEach((node, row) => ((data[row * width] = node), fill?.(data.subarray(row * width, (row + 1) * width))));
    return new Matrix(data, ids.length, width);
  }

  /** A row for each node: itself, then other nodes that it has no edge to. They repeat only if there are too few. */
  negatives(nodes: Nodes, count: number, { nodeType, defaultNode }: Pick<Filter, 'nodeType'> & Padding = {}): Matrix {
    const [pool, { offsets, neighbours }] = [this.graph.nodes(nodeType), listsOf(this.graph)];
    const rows = this.rows(nodes, checkCount('count', count) + 1, (row) => {
      const barred = new Set(neighbours.subarray(offsets[row[0]!], offsets[row[0]! + 1])).add(row[0]!);
      if (2 * (barred.size + count) <= pool.length) {
        for (let at = 1; at <= count;)
          if (!barred.has((row[at] = pool[this.below(pool.length)]!))) barred.add(row[at++]!);
        return;
      }
      const left = shuffle(
        pool.filter((node) => !barred.has(node)),
        this.random,
      );
      for (let at = 0; at < count && left.length > 0; at++) row[at + 1] = left[at % left.length]!;
    });
    return padded(rows, defaultNode);
  }

  private biased(lists: Compressed, last: number, node: number, p: number, q: number): number {
    const chance = (next: number): number => (next === last ? 1 / p : this.graph.a.find(last, next) >= 0 ? 1 : 1 / q);
    for (let tries = 0; tries < MAX_TRIES; tries++) {
      const next = this.neighbour(lists, node);
      if (next < 0 || this.random() * Math.max(1 / p, 1, 1 / q) < chance(next)) return next;
    }
    const own = lists.neighbours.subarray(lists.offsets[node], lists.offsets[node + 1]);
    let point = this.random() * own.reduce((total, next) => total + chance(next), 0);
    return own.find((next) => (point -= chance(next)) < 0) ?? own.at(-1)!;
  }

  /** A row for each node: itself, then a step for each entry of `path`. A walk ends with −1 where it cannot go on. */
  metaPathWalks(nodes: Nodes, path: readonly (Filter | string | number)[], bias: Bias = {}): Matrix {
    const { p = 1, q = 1, defaultNode } = checkOptions('walks', bias, ['p', 'q', 'defaultNode']);
    for (const [name, value] of Object.entries({ p, q }))
      if (!(value > 0 && value < Infinity)) throw new InputError(name, `is ${value}, not a number above 0`);
    const steps = path.map((step) => listsOf(this.graph, typeof step === 'object' ? step : { nodeType: step }));
    if (p === 1 && q === 1) {
      const walks = this.rows(nodes, steps.length + 1);
      fillUniformWalks(walks.data as Int32Array, steps, this.stream);
      return padded(walks, defaultNode);
    }
    const rows = this.rows(nodes, steps.length + 1, (row) => {
      for (let at = 0; at < steps.length && row[at]! >= 0; at++)
        row[at + 1] =
          at === 0 ? this.neighbour(steps[at]!, row[at]!) : this.biased(steps[at]!, row[at - 1]!, row[at]!, p, q);
    });
    return padded(rows, defaultNode);
  }

  /** Uniform walks of `depth` steps, or node2vec's with `p` and `q`. */
  walks(nodes: Nodes, depth: number, bias?: Bias): Matrix {
    return this.metaPathWalks(nodes, Array<Filter>(checkCount('depth', depth)).fill({}), bias);
  }
}
