// Causes in graph layers. With A's input, edges and weights at hand, the layer is computed again under other settings
// until it gives B's result. Without them, the two layers' recorded settings are compared.
import {
  isGeometric,
  isGraphLayer,
  statedLayer,
  type GraphFamily,
  type GraphSettings,
} from '../../src/frameworks/graph-settings';
import { GRAPH_WORDING, ONE_WAY_FIX, type GraphApi, type GraphSetting } from '../../src/frameworks/graph-spelling';
import type { Row } from '../../src/run/row';
import { estimateDistance, fingerprintData } from '../../src/tensor/fingerprint';
import { countOf } from '../model/pair';
import { isEdgeList, type Call } from '../model/step-tree';
import { SIDES, type Candidate, type Diagnosis, type Evidence } from './evidence';
import { graphFormula, type GraphProblem } from './graph-formula';
import { graphSiteOf, headCountOf, problemOf, type GraphSite } from './graph-site';
import { cheapest } from './search';
import { valuesOf } from './site';

/** Settings fit if they leave at most this share of the difference. Wrong ones have come within 2% on an even graph. */
const CLOSE = 1e-3;
/** In a low precision they may leave as much as rounding does, up to this share. */
const CLOSE_IF_ROUNDED = 0.1;
/** The most multiplications that one search may take: a few seconds' work. */
const MOST_WORK = 1e9;
/** An edge costs about as much as this many multiplications, besides those for its message. */
const WORK_PER_EDGE = 50;

type Choices = { [Key in GraphSetting]?: readonly GraphSettings[Key][] };

const IN_ALL: Choices = {
  aggregation: ['sum', 'mean', 'max', 'min'],
  direction: ['forwards', 'backwards', 'both ways'],
};
const EITHER = [false, true];

/** Of two changes that give the same numbers, the earlier is named. */
const CHOICES: Record<GraphFamily, Choices> = {
  gcn: {
    loops: ['none', 'once', 'beside', 'double', 'uncounted', 'after', 'counted'],
    // prettier-ignore
    normalisation: [
      'none', 'symmetric', 'receiver', 'sender', 'receiver root', 'sender root', 'both ends', 'in and out', 'outgoing',
      'sender outgoing',
    ],
    ...IN_ALL,
    usesEdgeWeights: EITHER,
  },
  sage: { ...IN_ALL, loops: ['none', 'once', 'beside'], usesEdgeWeights: EITHER, unitRows: EITHER, swapped: EITHER },
  gat: {
    loops: ['none', 'once', 'beside'],
    softmax: ['receiver', 'sender', 'all'],
    heads: ['joined', 'averaged', 'summed'],
    ...IN_ALL,
    slope: [0, 0.01, 0.1, 0.2, 0.3, 1],
    swapped: EITHER,
  },
  gin: { ...IN_ALL, loops: ['none', 'once', 'beside'] },
};

const changesOf = (settings: GraphSettings, choices: Choices): Partial<GraphSettings>[] =>
  Object.entries(choices).flatMap(([key, values]: [string, readonly unknown[]]) =>
    values.filter((value) => value !== settings[key as GraphSetting]).map((value) => ({ [key]: value })),
  );

class Search {
  private readonly formula: ReturnType<typeof graphFormula>;
  private trialsLeft: number;

  constructor(
    problem: GraphProblem,
    private readonly choices: Choices,
  ) {
    const { family, x, edges, nodeCount, weights, headCount } = problem;
    const width = weights.weight ? weights.weight.length / x.width : x.width;
    const products = family === 'sage' ? 2 * nodeCount * weights.neighbours!.length : 0;
    this.trialsLeft = MOST_WORK / ((edges.length + nodeCount) * (width + headCount * WORK_PER_EDGE) + products);
    this.formula = graphFormula(problem);
  }

  distance(settings: GraphSettings, row: Row): number {
    if (this.trialsLeft-- < 0) return NaN;
    const { values } = this.formula(settings);
    return values.length === countOf(row) ? estimateDistance(fingerprintData(values, 'float64', row.shape), row) : NaN;
  }

  /** The settings with the fewest changes from `start`, at most two, whose result is within `limit` of `row`. */
  fit(start: GraphSettings, row: Row, limit: number): { option: GraphSettings; cost: number } | undefined {
    const changes = changesOf(start, this.choices);
    const singles = changes.map((change) => ({ ...start, ...change }));
    const doubles = singles.flatMap((one, at) => changes.slice(at + 1).map((change) => ({ ...one, ...change })));
    for (const options of [[start], singles, doubles]) {
      const best = cheapest(options, (settings) => this.distance(settings, row));
      if (best.cost <= limit) return best;
    }
    return undefined;
  }
}

function apiOf(call: Call): GraphApi | undefined {
  if (isGraphLayer(call) && call.class !== 'MGModel') return isGeometric(call) ? 'geometric' : 'nn';
  return call.class === 'MGModel' ? 'mg' : call.parent && apiOf(call.parent);
}

function causeOf(
  { stated: { family }, b }: GraphSite,
  keys: GraphSetting[],
  settings: Record<'a' | 'b', GraphSettings>,
  evidence: Evidence,
): Candidate | undefined {
  if (!keys[0]) return undefined;
  const api = apiOf(b);
  const worded = <Key extends GraphSetting>(key: Key): { message: string; fix: string } => {
    const { does, fix } = GRAPH_WORDING[key];
    const [inA, inB] = SIDES.map((side) => does(settings[side][key], family));
    const spelled = settings.b[key] === 'both ways' ? ONE_WAY_FIX : api && fix(settings.a[key], family)[api];
    return {
      message: `${evidence.a.label} ${inA}, and ${evidence.b.label} ${inB}`,
      fix: spelled ?? `write a layer that ${inA}`,
    };
  };
  const parts = keys.map(worded);
  return {
    id: GRAPH_WORDING[keys[0]].id,
    message: parts.map(({ message }) => message).join('; '),
    fix: `for ${b.name} in ${evidence.b.label}: ${parts.map(({ fix }) => fix).join('; ')}`,
  };
}

/** One side may have its ReLU in the layer and the other after it, so that is named only if nothing else differs. */
function differingKeys(a: GraphSettings, b: GraphSettings): GraphSetting[] {
  const keys = (Object.keys(a) as GraphSetting[]).filter((key) => a[key] !== b[key]);
  return keys.length > 1 ? keys.filter((key) => key !== 'relu') : keys;
}

function byNumbers(site: GraphSite, problem: GraphProblem, evidence: Evidence): Candidate | undefined {
  const { pair } = evidence.entry!;
  const { family, settings } = site.stated;
  const statedB = statedLayer(site.b)?.settings;
  const { slope } = CHOICES[family];
  const search = new Search(problem, {
    ...CHOICES[family],
    ...(slope && statedB && { slope: [statedB.slope, ...slope] }),
  });
  const allowed = (apart: number): number =>
    Math.max(CLOSE * apart, Math.min(evidence.check.limit * pair.a.l2, CLOSE_IF_ROUNDED * apart));
  // A setting may have no effect, as PyTorch Geometric's `improved` has none without edge weights.
  const a = search.fit(settings, pair.a, allowed(Math.min(pair.distance, pair.a.l2)))?.option;
  if (!a) return undefined;
  const start = { ...a, relu: family !== 'gin' && pair.b.min === 0 };
  const apart = search.distance(start, pair.b);
  const isOnlyRelu = start.relu !== a.relu && apart <= evidence.check.limit * pair.b.l2;
  const found = isOnlyRelu ? { option: start, cost: apart } : search.fit(start, pair.b, allowed(apart || pair.b.l2));
  const cause = found && causeOf(site, differingKeys(a, found.option), { a, b: found.option }, evidence);
  return cause && { ...cause, miss: found.cost / Math.min(pair.distance, pair.b.l2) };
}

function bySettings(site: GraphSite, evidence: Evidence): Candidate | undefined {
  const [a, b] = [site.stated, statedLayer(site.b)];
  if (a.family !== b?.family) return undefined;
  const addsPlainLoops = ({ loops }: GraphSettings): boolean => loops === 'once' || loops === 'beside';
  // These depend on the graph: whether it has loops of its own, and which way round each script lists its edges.
  const settings = {
    ...b.settings,
    ...(addsPlainLoops(a.settings) && addsPlainLoops(b.settings) && { loops: a.settings.loops }),
    ...(a.library !== b.library && { direction: a.settings.direction }),
    ...(headCountOf(site.a) === 1 && { heads: a.settings.heads }),
  };
  const keys = differingKeys(a.settings, settings).filter((key) => key !== 'relu');
  return causeOf(site, keys, { a: a.settings, b: settings }, evidence);
}

export const graphLayer: Diagnosis = (evidence) => {
  const site = graphSiteOf(evidence);
  if (!site) return undefined;
  const problem = problemOf(site, evidence);
  return (problem && byNumbers(site, problem, evidence)) ?? bySettings(site, evidence);
};

/** Joined heads are wider than averaged ones, so the first to differ is the shape of a bias, or of the next layer's weight. */
export const graphHeads: Diagnosis = (evidence) => {
  if (evidence.check.mismatch !== 'shape') return undefined;
  for (const [a, b] of evidence.training?.pairs?.counterparts ?? []) {
    const [stated, count] = [statedLayer(a), headCountOf(a)];
    const [widthA, widthB] = [a, b].map(({ rows }) => rows.output[0]?.shape[1] ?? NaN);
    if (stated?.family !== 'gat' || count === 1 || (statedLayer(b) && headCountOf(b) !== count)) continue;
    const isJoined = stated.settings.heads === 'joined';
    if (isJoined ? widthA !== count * widthB! : widthB !== count * widthA!) continue;
    const settings = {
      a: stated.settings,
      b: { ...stated.settings, heads: isJoined ? 'averaged' : 'joined' },
    } as const;
    const cause = causeOf({ a, b, stated }, ['heads'], settings, evidence)!;
    return { ...cause, message: `${cause.message}, so ${a.name} gives ${widthA} features against ${widthB}`, miss: 0 };
  }
  return undefined;
};

/** How often each edge other than a loop occurs. */
function edgeCounts(ends: ArrayLike<number>, isTurned: boolean): Map<string, number> {
  const counts = new Map<string, number>();
  for (let [at, count] = [0, ends.length / 2]; at < count; at++) {
    const edge = [ends[at], ends[count + at]];
    const key = `[${(isTurned ? edge.reverse() : edge).join(', ')}]`;
    if (edge[0] !== edge[1]) counts.set(key, (counts.get(key) ?? 0) + 1);
  }
  return counts;
}

const surplusOf = (x: Map<string, number>, y: Map<string, number>): string[] =>
  [...x].flatMap(([edge, count]) => Array<string>(Math.max(count - (y.get(edge) ?? 0), 0)).fill(edge));

/** Edge lists that differ in more than their order. */
export const otherEdges: Diagnosis = (evidence) => {
  const pair = evidence.entry?.pair;
  const hasGraphs = evidence.training?.pairs?.a.passes[0]?.calls.some(isGraphLayer);
  const [endsA, endsB] = SIDES.map((side) => pair && isEdgeList(pair[side]) && valuesOf(evidence, pair[side]));
  if (!hasGraphs || !endsA || !endsB) return undefined;
  const inA = edgeCounts(endsA, false);
  const readings = EITHER.map((isTurned) => edgeCounts(endsB, isTurned)).map((inB) => ({
    inB,
    lone: [surplusOf(inA, inB), surplusOf(inB, inA)],
  }));
  const { inB, lone } = cheapest(readings, (reading) => reading.lone.flat().length).option;
  const { a, b } = evidence;
  const stated = SIDES.flatMap((side, at) =>
    lone[at]![0] ? `only ${evidence[side].label} has ${lone[at]!.length} of the edges, such as ${lone[at]![0]}` : [],
  );
  if (stated.length === 0) return undefined;
  const isTwoWay = lone[0]!.length === 0 && surplusOf(inB, edgeCounts(endsA, true)).every((edge) => inA.has(edge));
  const areRepeats = lone[1]!.length === 0 && lone[0]!.every((edge) => inB.has(edge));
  const message = stated.join('; ');
  if (areRepeats) {
    const fix = `mG and coalesce() merge parallel edges; give ${b.label} their number as an edge's weight, or merge them in ${a.label} too`;
    return { id: 'edges', message: `${message}, each a repeat of another`, fix, miss: 0 };
  }
  return isTwoWay && lone[1]!.every((edge) => !inA.has(edge))
    ? { id: 'edge-direction', message: `${message}, each the reverse of another`, fix: ONE_WAY_FIX, miss: 0 }
    : { id: 'edges', message, fix: `give ${b.label} the edges of ${a.label}, in any order`, miss: 0 };
};
