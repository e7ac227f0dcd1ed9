// The edges as layers see them: a sparse matrix A whose row u holds the edges [u, v], so that A·x brings v's row to u.
import type { Adjacency } from '../graph/adjacency';
import { range } from '../graph/links';
import { aggregate, segmentsOf, takeRows, type Reduction } from '../runtime/aggregate';
import { dropout } from '../runtime/dropout';
import { offTape } from '../runtime/engine';
import tf from '../runtime/tf';

/** Keyed by weights that never change, or by the adjacency if there are none. */
const derived = new WeakMap<object, WeakMap<Adjacency, Map<string, { a: Adjacency; values: Float32Array }>>>();

/** With the rate 1 nothing is left. */
export const dropped = <T extends tf.Tensor>(x: T, rate: number, training: boolean): T =>
  !training || rate === 0 ? x : rate === 1 ? tf.mul<T>(x, 0) : dropout(x, rate);

export const columnOf = (x: tf.Tensor): tf.Tensor2D => tf.reshape(x, [x.size, 1]);

/** TF.js's own fails on some backends if a part is empty. */
export function concatenate<T extends tf.Tensor>(parts: T[], axis: number): T {
  const filled = parts.filter(({ size }) => size > 0);
  if (filled.length > 0) return tf.concat(filled, axis);
  return tf.zeros(
    parts[0]!.shape.map((size, at) => (at === axis ? parts.reduce((total, part) => total + part.shape[at]!, 0) : size)),
  ) as T;
}

export class Edges {
  constructor(
    readonly a: Adjacency,
    /** [edges, 1]. Without them each edge weighs 1. */
    readonly weights?: tf.Tensor2D,
    /** What the weights were made from, if they are constants. */
    private readonly origin: object | undefined = weights ? undefined : a,
  ) {}

  get values(): tf.Tensor2D {
    return this.weights ?? tf.ones([this.a.count, 1]);
  }

  /** For each node, the reduction of its neighbours' weighted rows. */
  apply(x: tf.Tensor2D, op: Reduction = 'sum'): tf.Tensor2D {
    return aggregate(x, this.a.reversed, op, this.weights);
  }

  withValues(weights: tf.Tensor2D): Edges {
    return new Edges(this.a, weights);
  }

  unweighted(): Edges {
    return new Edges(this.a);
  }

  withLoops(weight = 1): Edges {
    return new Edges(
      this.a.withLoops(),
      concatenate([this.values, tf.fill<tf.Rank.R2>([this.a.nodeCount, 1], weight)], 0),
    );
  }

  withoutLoops(): Edges {
    const kept = this.a.withoutLoops();
    return kept.length === this.a.count
      ? this
      : new Edges(this.a.select(kept), this.weights && takeRows(this.weights, kept));
  }

  /** Among some nodes, which are numbered anew. */
  among(nodes: Int32Array): Edges {
    const { adjacency, edges } = this.a.among(nodes);
    return new Edges(adjacency, this.weights && takeRows(this.weights, edges));
  }

  /** The sums of A's rows, or of its columns. */
  degrees(end: 'sources' | 'targets' = 'sources'): tf.Tensor2D {
    return aggregate(this.values, segmentsOf(this.a[end], this.a.nodeCount), 'sum');
  }

  /** A with its rows times `left` and its columns times `right`. */
  scaled(left?: tf.Tensor2D, right?: tf.Tensor2D): Edges {
    const factors = [left && takeRows(left, this.a.sources), right && takeRows(right, this.a.targets)];
    return this.withValues(
      factors.reduce<tf.Tensor2D>((values, factor) => (factor ? tf.mul(values, factor) : values), this.values),
    );
  }

  dropped(rate: number, training: boolean): Edges {
    return training && rate > 0 ? this.withValues(dropped(this.values, rate, training)) : this;
  }

  /** `make(this)`, worked out only once for a graph whose weights are constants. */
  cached(key: string, make: (edges: Edges) => Edges): Edges {
    if (!this.origin) return make(this);
    const graphs = derived.get(this.origin) ?? derived.set(this.origin, new WeakMap()).get(this.origin)!;
    const known = graphs.get(this.a) ?? graphs.set(this.a, new Map()).get(this.a)!;
    if (!known.has(key))
      tf.tidy(() =>
        offTape(() => {
          const { a, values } = make(this);
          known.set(key, { a, values: values.dataSync<'float32'>().slice() });
        }),
      );
    const { a, values } = known.get(key)!;
    return new Edges(a, tf.tensor2d(values, [values.length, 1]), values);
  }
}

/** 1/d or 1/√d, and 0 where that is no number. */
export function inverse(degrees: tf.Tensor2D, root: boolean): tf.Tensor2D {
  const usable = Uint8Array.from(degrees.dataSync(), (degree) => Number(root ? degree > 0 : degree !== 0));
  const places = range(usable.length).map((node) => (usable[node] ? node : -1));
  const safe = tf.add(
    takeRows(degrees, places),
    tf.tensor2d(
      Float32Array.from(usable, (one) => 1 - one),
      degrees.shape,
    ),
  );
  return takeRows(tf.div<tf.Tensor2D>(1, root ? tf.sqrt(safe) : safe), places);
}

export interface Normalisation {
  norm: 'both' | 'left' | 'right';
  addSelfLoop: boolean;
  /** A is taken to be symmetric, so its row sums serve for its columns too. */
  sym: boolean;
  /** The loops are added before the degrees are taken, and not after. */
  renorm: boolean;
  /** The loops weigh 2. */
  improved: boolean;
}

export const KIPF: Normalisation = { norm: 'both', addSelfLoop: true, sym: true, renorm: true, improved: false };

export function normalised(given: Edges, options: Partial<Normalisation> = {}): Edges {
  const { norm, addSelfLoop, sym, renorm, improved } = { ...KIPF, ...options };
  const [loop, loopsFirst] = [improved ? 2 : 1, renorm || norm !== 'both'];
  return given.cached([norm, addSelfLoop, sym, renorm, improved].join(), (plain) => {
    const edges = addSelfLoop && loopsFirst ? plain.withLoops(loop) : plain;
    const rows = inverse(edges.degrees(), norm === 'both');
    if (norm !== 'both') return norm === 'left' ? edges.scaled(rows) : edges.scaled(undefined, rows);
    const scaled = edges.scaled(rows, sym ? rows : inverse(edges.degrees('targets'), true));
    return addSelfLoop && !loopsFirst ? scaled.withLoops(loop) : scaled;
  });
}
