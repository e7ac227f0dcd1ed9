// A directed graph with its labels. It is never changed once made.
import { InputError } from '../errors';
import { Adjacency, type EdgesLike } from './adjacency';
import { Matrix, type MatrixLike } from './matrix';

export interface GraphOptions {
  /** A row for each node. */
  x?: MatrixLike;
  /** The edges; each row of `e` belongs to the edge at its position. */
  edges?: EdgesLike;
  /** In place of `edges`: a square matrix with the edge u → v at row u, column v. `e` then follows its rows. */
  a?: Adjacency | MatrixLike;
  /** A row for each edge. */
  e?: MatrixLike;
  /** Training targets: a row for each node, or one for the graph. */
  y?: MatrixLike;
  /** Needed only if neither `x` nor the edges show it. */
  nodeCount?: number;
  /** Anything else that belongs to the graph. */
  attributes?: Record<string, unknown>;
}

export function withRows(given: MatrixLike, count: number, what: 'node' | 'edge', label: string): Matrix {
  const matrix = Matrix.from(given, label);
  if (matrix.rows === count) return matrix;
  throw new InputError(label, `has ${matrix.rows} rows, but the graph has ${count} ${what}${count === 1 ? '' : 's'}`);
}

export class Graph {
  readonly x?: Matrix;
  readonly a: Adjacency;
  readonly e?: Matrix;
  readonly y?: Matrix;
  readonly attributes: Readonly<Record<string, unknown>>;

  constructor({ x, edges, a, e, y, nodeCount, attributes, ...others }: GraphOptions) {
    if (a && edges) throw new InputError('graph', 'takes "a" or "edges", not both');
    const labels = x && Matrix.from(x, 'x');
    this.a =
      a instanceof Adjacency ? a : a ? Adjacency.fromMatrix(a) : Adjacency.from(edges ?? [], nodeCount ?? labels?.rows);
    this.x = labels && withRows(labels, this.nodeCount, 'node', 'x');
    this.e = e && withRows(e, this.edgeCount, 'edge', 'e');
    this.y = y === undefined ? undefined : Matrix.from(typeof y === 'object' ? y : [y], 'y');
    this.attributes = { ...others, ...attributes };
  }

  get nodeCount(): number {
    return this.a.nodeCount;
  }

  get edgeCount(): number {
    return this.a.count;
  }
}
