// Spektral's transforms. Each makes a function from a graph to a new one; row u of the matrix A holds u's outgoing edges.
import Delaunator from 'delaunator';
import { largest, sum } from '../collections';
import { checkCount, InputError } from '../errors';
import { checkChoice } from '../suggest';
import { Adjacency } from './adjacency';
import {
  addSelfLoops,
  bothDirections,
  mergeDuplicates,
  oneDirection,
  removeSelfLoops,
  weightsOf,
  withWeights,
} from './edit';
import { Graph } from './graph';
import { Matrix } from './matrix';
import { spectralRadius } from './spectrum';

export type Transform = (graph: Graph) => Graph;

export const compose =
  (...steps: Transform[]): Transform =>
  (graph) =>
    steps.reduce((result, step) => step(result), graph);

function filled(rows: number, width: number, cell: (row: number, column: number) => number): Matrix {
  return new Matrix(
    new Float64Array(rows * width).map((_, at) => cell(Math.floor(at / width), at % width)),
    rows,
    width,
  );
}

function appended(graph: Graph, width: number, cell: (node: number, column: number) => number): Graph {
  const own = graph.x?.width ?? 0;
  return graph.with({
    x: filled(graph.nodeCount, own + width, (node, column) =>
      column < own ? graph.x!.data[node * own + column]! : cell(node, column - own),
    ),
  });
}

function featuresOf({ x }: Graph, name: string): Matrix {
  if (x) return x;
  throw new InputError(name, 'needs node features "x"');
}

function rowSums(graph: Graph): Float64Array {
  const sums = new Float64Array(graph.nodeCount);
  weightsOf(graph).forEach((weight, edge) => (sums[graph.a.sources[edge]!]! += weight));
  return sums;
}

/** A as a sparse tensor has it: each entry once, in row-major order, with the weights of duplicates added. */
export const adjToSpTensor = (): Transform => (graph) => mergeDuplicates(withWeights(graph, weightsOf(graph)));

/** Appends the share of each node's pairs of neighbours that are joined. Direction, weight and loops do not count. */
export const clusteringCoeff = (): Transform => (graph) => {
  const { a, nodeCount } = oneDirection(removeSelfLoops(new Graph({ a: graph.a })));
  const degrees = a
    .degrees()
    .map((degree, node, _, out = a.reversed.incoming.offsets) => degree + out[node + 1]! - out[node]!);
  // With each edge led towards the busier end, no list is long.
  const isUphill = (edge: number): boolean => degrees[a.sources[edge]!]! <= degrees[a.targets[edge]!]!;
  const [high, low] = [true, false].map((up) =>
    a.sources.map((source, edge) => (isUphill(edge) === up ? a.targets[edge]! : source)),
  );
  const { offsets, neighbours } = new Adjacency(high!, low!, nodeCount).incoming;
  const above = (node: number): Int32Array => neighbours.subarray(offsets[node], offsets[node + 1]);
  const [marks, triangles] = [new Int32Array(nodeCount).fill(-1), new Float64Array(nodeCount)];
  for (let node = 0; node < nodeCount; node++) {
    for (const second of above(node)) marks[second] = node;
    for (const second of above(node))
      for (const third of above(second))
        if (marks[third] === node) for (const corner of [node, second, third]) triangles[corner]!++;
  }
  return appended(graph, 1, (node) => (2 * triangles[node]!) / (degrees[node]! * (degrees[node]! - 1)) || 0);
};

export const constant =
  (value: number): Transform =>
  (graph) =>
    appended(graph, 1, () => value);

/** Replaces the edges by those of the triangulation of `x`, in both directions. */
export const delaunay = (): Transform => (graph) => {
  const { data, width, rows } = featuresOf(graph, 'delaunay');
  if (width !== 2) throw new InputError('delaunay', `needs points of 2 coordinates, not ${width}`);
  const odd = data.findIndex((value) => !Number.isFinite(value));
  if (odd >= 0) throw new InputError('delaunay', `node ${odd >> 1} lies at ${data[odd]}`);
  const sources = Int32Array.from(rows < 3 ? [] : new Delaunator(Float64Array.from(data)).triangles);
  if (sources.length === 0) throw new InputError('delaunay', 'needs three points that are not on one line');
  const targets = sources.map((_, corner) => sources[corner % 3 === 2 ? corner - 2 : corner + 1]!);
  return bothDirections(
    graph.with({ a: new Adjacency(sources, targets, rows), e: undefined, edgeFeatures: {}, edgeTypes: undefined }),
  );
};

/** Appends the weight of each node's outgoing edges, cut to a whole number, as `maxDegree` + 1 one-hot columns. */
export function degree(maxDegree: number): Transform {
  checkCount('maxDegree', maxDegree);
  return (graph) => {
    const degrees = rowSums(graph).map(Math.trunc);
    const odd = degrees.findIndex((value) => !(value >= 0 && value <= maxDegree));
    if (odd >= 0)
      throw new InputError('degree', `node ${odd} has the degree ${degrees[odd]}, outside 0 to ${maxDegree}`);
    return appended(graph, maxDegree + 1, (node, column) => Number(degrees[node] === column));
  };
}

/** D^-½ A D^-½, or D⁻¹ A. A degree of 0 gives the factor 0. */
export const normalizeAdj =
  ({ symmetric = true } = {}): Transform =>
  (graph) => {
    const [{ sources, targets }, factors] = [
      graph.a,
      rowSums(graph).map((total) => (total === 0 ? 0 : total ** (symmetric ? -0.5 : -1))),
    ];
    return withWeights(
      graph,
      weightsOf(graph).map(
        (weight, edge) => factors[sources[edge]!]! * weight * (symmetric ? factors[targets[edge]!]! : 1),
      ),
    );
  };

/** `normalizeAdj` of A + I. */
export const gcnFilter = (options: { symmetric?: boolean } = {}): Transform =>
  compose((graph) => addSelfLoops(graph), adjToSpTensor(), normalizeAdj(options));

/** 2L / λ − I, for the normalised Laplacian L and its largest eigenvalue λ. */
function scaledLaplacian(graph: Graph): Graph {
  const mapped = (own: Graph, factor: number, diagonal: number): Graph =>
    mergeDuplicates(
      addSelfLoops(
        withWeights(
          own,
          weightsOf(own).map((weight) => weight * factor),
        ),
        diagonal,
      ),
    );
  const laplacian = mapped(normalizeAdj()(graph), -1, 1);
  return mapped(laplacian, 2 / (spectralRadius(laplacian.a, weightsOf(laplacian)) || 2), -1);
}

const PREPROCESSING = {
  GCNConv: gcnFilter(),
  APPNPConv: gcnFilter(),
  ARMAConv: normalizeAdj(),
  DiffusionConv: normalizeAdj(),
  GCSConv: normalizeAdj(),
  TAGConv: normalizeAdj(),
  ChebConv: scaledLaplacian,
};

/** What a layer of Spektral's, by its name, wants done to A; or the `preprocess` of anything that has one. */
export function layerPreprocess(layer: keyof typeof PREPROCESSING | { preprocess?: Transform }): Transform {
  if (typeof layer !== 'string') return (graph) => layer.preprocess?.(graph) ?? graph;
  return PREPROCESSING[checkChoice('layer', layer, Object.keys(PREPROCESSING) as (typeof layer)[])];
}

/** Divides each row of `x` by its sum, unless that is 0. */
export const normalizeOne = (): Transform => (graph) => {
  const x = featuresOf(graph, 'normalizeOne');
  const sums = new Float64Array(x.rows).map((_, node) => sum(x.row(node)) || 1);
  return graph.with({ x: filled(x.rows, x.width, (node, column) => x.data[node * x.width + column]! / sums[node]!) });
};

/** Centres `x`, and divides it by the largest size of a value before that. */
export const normalizeSphere = (): Transform => (graph) => {
  const { data, rows, width } = featuresOf(graph, 'normalizeSphere');
  const [centre, scale] = [new Float64Array(width), largest(Float64Array.from(data, Math.abs)) || 1];
  data.forEach((value, at) => (centre[at % width]! += value / rows));
  return graph.with({
    x: filled(rows, width, (node, column) => (data[node * width + column]! - centre[column]!) / scale),
  });
};

/** Turns each value of `y` into a row of `depth` columns, or of one for each of `labels`. */
export function oneHotLabels({ depth, labels }: { depth?: number; labels?: readonly number[] }): Transform {
  if (depth === undefined && !labels) throw new InputError('oneHotLabels', 'needs depth or labels');
  const known = labels ?? [...Array(checkCount('depth', depth!, 1)).keys()];
  return (graph) => {
    if (!graph.y) throw new InputError('oneHotLabels', 'needs targets "y"');
    const { data } = graph.y;
    const odd = data.find((value) => !known.includes(value));
    if (odd !== undefined)
      throw new InputError(
        'y',
        `holds ${odd}, which is ${labels ? 'none of the labels' : `no class from 0 to ${depth! - 1}`}`,
      );
    return graph.with({ y: filled(data.length, known.length, (row, column) => Number(data[row] === known[column])) });
  };
}
