// Computes a graph layer from its input, edges and weights, under any settings.
import type { GraphFamily, GraphSettings } from '../../src/frameworks/graph-settings';

interface Edge {
  from: number;
  to: number;
  weight: number;
}

/** A row for each node. */
export interface Rows {
  width: number;
  values: Float64Array;
}

/** A layer's call, with its weights in PyTorch's layout. */
export interface GraphProblem {
  family: GraphFamily;
  nodeCount: number;
  x: Rows;
  edges: Edge[];
  /** By their roles in GRAPH_LAYERS, and GIN's eps. */
  weights: Partial<Record<string, ArrayLike<number>>>;
  headCount: number;
}

function projected({ width, values }: Rows, matrix: ArrayLike<number>): Rows {
  const [rows, units] = [values.length / width, matrix.length / width];
  const result = new Float64Array(rows * units);
  for (let row = 0; row < rows; row++) {
    for (let k = 0; k < width; k++) {
      const value = values[row * width + k]!;
      if (value !== 0)
        for (let unit = 0; unit < units; unit++) result[row * units + unit]! += value * matrix[unit * width + k]!;
    }
  }
  return { width: units, values: result };
}

function directed({ edges }: GraphProblem, { direction, usesEdgeWeights }: GraphSettings): Edge[] {
  const forwards = usesEdgeWeights ? edges : edges.map((edge) => ({ ...edge, weight: 1 }));
  if (direction === 'forwards') return forwards;
  const backwards = forwards.map(({ from, to, weight }) => ({ from: to, to: from, weight }));
  return direction === 'backwards' ? backwards : [...forwards, ...backwards];
}

function loopsFor(edges: Edge[], nodeCount: number, loops: GraphSettings['loops']): Edge[] {
  if (loops === 'none') return [];
  const present = new Set(loops === 'once' ? edges.flatMap(({ from, to }) => (from === to ? to : [])) : []);
  const all = Array.from({ length: nodeCount }, (_, to) => ({ from: to, to, weight: loops === 'double' ? 2 : 1 }));
  return all.filter(({ to }) => !present.has(to));
}

type Degree = [counts: 'to' | 'from', power: number];

/** For the receiver and for the sender of a message: which of its edges are counted, and the power of that count. */
// prettier-ignore
const DIVISORS: Record<GraphSettings['normalisation'], [Degree, Degree]> = {
  none: [['to', 0], ['to', 0]],
  symmetric: [['to', 0.5], ['to', 0.5]],
  receiver: [['to', 1], ['to', 0]],
  sender: [['to', 0], ['to', 1]],
  'receiver root': [['to', 0.5], ['to', 0]],
  'sender root': [['to', 0], ['to', 0.5]],
  'both ends': [['to', 1], ['to', 1]],
  'in and out': [['to', 0.5], ['from', 0.5]],
  outgoing: [['from', 0.5], ['from', 0.5]],
  'sender outgoing': [['to', 0], ['from', 1]],
};

function normalised(given: Edge[], nodeCount: number, { loops, normalisation }: GraphSettings): Edge[] {
  const added = loopsFor(given, nodeCount, loops);
  const counted = loops === 'uncounted' || loops === 'after' ? given : [...given, ...added];
  const [receiver, sender] = DIVISORS[normalisation].map(([end, power]) => {
    const degrees = new Float64Array(nodeCount);
    for (const edge of counted) degrees[edge[end]]! += edge.weight;
    return degrees.map((degree) => (degree > 0 || power === 0 ? degree ** -power : 0));
  });
  const scaled = ({ from, to, weight }: Edge): Edge => ({ from, to, weight: weight * receiver![to]! * sender![from]! });
  return [...given.map(scaled), ...(loops === 'counted' ? [] : loops === 'after' ? added : added.map(scaled))];
}

/** A node without neighbours gets 0. */
function aggregated({ width, values }: Rows, edges: Edge[], aggregation: GraphSettings['aggregation']): Rows {
  const [result, counts] = [new Float64Array(values.length), new Int32Array(values.length / width)];
  const extreme = aggregation === 'max' ? Math.max : aggregation === 'min' ? Math.min : undefined;
  for (const { from, to, weight } of edges) {
    const isFirst = counts[to]!++ === 0;
    for (let k = 0, at = to * width; k < width; k++, at++) {
      const message = weight * values[from * width + k]!;
      result[at] = isFirst ? message : extreme ? extreme(result[at]!, message) : result[at]! + message;
    }
  }
  const averaged = (value: number, at: number): number => value / (counts[Math.floor(at / width)] || 1);
  return { width, values: aggregation === 'mean' ? result.map(averaged) : result };
}

const plus = (x: Rows, y: Rows, factor = 1): Rows => ({
  width: x.width,
  values: x.values.map((value, at) => value + factor * y.values[at]!),
});

/** The edges, each with its attention weight. */
function attended(edges: Edge[], asSender: Rows, asReceiver: Rows, { slope, softmax }: GraphSettings): Edge[] {
  const groupOf = ({ from, to }: Edge): number => (softmax === 'all' ? 0 : softmax === 'sender' ? from : to);
  const scores = edges.map(({ from, to }) => {
    const score = asSender.values[from]! + asReceiver.values[to]!;
    return score < 0 ? slope * score : score;
  });
  const peaks = new Float64Array(asSender.values.length).fill(-Infinity);
  const totals = new Float64Array(peaks.length);
  edges.forEach((edge, at) => (peaks[groupOf(edge)] = Math.max(peaks[groupOf(edge)]!, scores[at]!)));
  const shares = edges.map((edge, at) => Math.exp(scores[at]! - peaks[groupOf(edge)]!));
  edges.forEach((edge, at) => (totals[groupOf(edge)]! += shares[at]!));
  return edges.map((edge, at) => ({ ...edge, weight: shares[at]! / totals[groupOf(edge)]! }));
}

function attention(problem: GraphProblem, h: Rows, given: Edge[], settings: GraphSettings): Rows {
  const { nodeCount, headCount, weights } = problem;
  const units = h.width / headCount;
  const edges = [...given, ...loopsFor(given, nodeCount, settings.loops)];
  const vectors = settings.swapped ? [weights.target!, weights.source!] : [weights.source!, weights.target!];
  const heads = Array.from({ length: headCount }, (_, head) => {
    const own = { width: units, values: h.values.filter((_, at) => Math.floor((at % h.width) / units) === head) };
    const [asSender, asReceiver] = vectors.map((all) =>
      projected(own, Array.from(all).slice(head * units, (head + 1) * units)),
    );
    return aggregated(own, attended(edges, asSender!, asReceiver!, settings), settings.aggregation);
  });
  if (settings.heads === 'joined') {
    const valueAt = (at: number): number =>
      heads[Math.floor((at % h.width) / units)]!.values[Math.floor(at / h.width) * units + (at % units)]!;
    return { width: h.width, values: h.values.map((_, at) => valueAt(at)) };
  }
  const zeros: Rows = { width: units, values: new Float64Array(nodeCount * units) };
  return heads.reduce((total, head) => plus(total, head, settings.heads === 'summed' ? 1 : 1 / headCount), zeros);
}

/** SAGE and GIN add a node's own row, so loops in their graph count it again. */
function withOwnRow({ family, nodeCount, x, weights }: GraphProblem, given: Edge[], settings: GraphSettings): Rows {
  const { loops, aggregation, swapped } = settings;
  const edges = loops === 'beside' ? [...given, ...loopsFor(given, nodeCount, loops)] : given;
  const gathered = aggregated(x, edges, aggregation);
  if (family === 'gin') return loops === 'none' ? gathered : plus(gathered, x, 1 + (weights.eps?.[0] ?? 0));
  const [neighbours, self] =
    swapped && weights.self ? [weights.self, weights.neighbours] : [weights.neighbours, weights.self];
  const result = projected(gathered, neighbours!);
  return self && loops !== 'none' ? plus(result, projected(x, self)) : result;
}

function finished({ width, values }: Rows, bias: ArrayLike<number> | undefined, settings: GraphSettings): Rows {
  const floor = settings.relu ? 0 : -Infinity;
  const result = values.map((value, at) => Math.max(value + (bias?.[at % width] ?? 0), floor));
  for (let start = 0; settings.unitRows && start < result.length; start += width) {
    const row = result.subarray(start, start + width);
    const length = Math.sqrt(row.reduce((total, value) => total + value ** 2, 0)) || 1;
    row.set(row.map((value) => value / length));
  }
  return { width, values: result };
}

/** The layer's result as a function of its settings. For GIN it is what its network is given. */
export function graphFormula(problem: GraphProblem): (settings: GraphSettings) => Rows {
  const { family, nodeCount, x, weights } = problem;
  const h = weights.weight ? projected(x, weights.weight) : x;
  const gather = (edges: Edge[], settings: GraphSettings): Rows => {
    if (family === 'gcn') return aggregated(h, normalised(edges, nodeCount, settings), settings.aggregation);
    return family === 'gat' ? attention(problem, h, edges, settings) : withOwnRow(problem, edges, settings);
  };
  return (settings) => finished(gather(directed(problem, settings), settings), weights.bias, settings);
}
