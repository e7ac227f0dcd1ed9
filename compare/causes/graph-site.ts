// The graph layer in which a difference was made, and its recorded call as a problem that can be computed again.
import { GRAPH_LAYERS } from '../../src/frameworks/graph-layers';
import { statedLayer, type GraphFamily, type StatedLayer } from '../../src/frameworks/graph-settings';
import type { Row } from '../../src/run/row';
import { isFloat } from '../../src/tensor/dtype';
import { countOf } from '../model/pair';
import { isEdgeList, type Call } from '../model/step-tree';
import type { Evidence } from './evidence';
import type { GraphProblem } from './graph-formula';
import { valuesOf } from './site';

export interface GraphSite {
  a: Call;
  stated: StatedLayer;
  /** B's layer, or the part of B that stands for it. */
  b: Call;
}

/** The differing tensor is a layer's result, or what a GIN gives to its network. */
export function graphSiteOf({ check, entry, training }: Evidence): GraphSite | undefined {
  const call = entry?.call;
  if (check.stage !== 'forward' || !call) return undefined;
  if (check.kind === 'output') {
    const stated = statedLayer(call.a);
    return stated && stated.family !== 'gin' ? { a: call.a, b: call.b, stated } : undefined;
  }
  for (let inner = call.a; inner.parent?.children[0] === inner; inner = inner.parent) {
    const [a, stated] = [inner.parent, statedLayer(inner.parent)];
    if (stated?.family === 'gin') return { a, stated, b: training?.pairs?.counterparts.get(a) ?? call.b };
  }
  return undefined;
}

const TABLES: Record<GraphFamily, string[]> = {
  gcn: ['GCNConv'],
  sage: ['SAGEConv', 'GraphConv'],
  gat: ['GATConv'],
  gin: [],
};

/** The role of a layer's weight. Undefined for one that the formula does not know. */
function roleOf(name: string, { family, library }: StatedLayer): string | undefined {
  if (family === 'gin') return name === 'eps' ? name : undefined;
  const tensors = TABLES[family].flatMap((table) => Object.entries(GRAPH_LAYERS[table]!));
  return tensors.find(([, { theirs, ours }]) => `.${name}`.endsWith(`.${library === 'nn' ? ours : theirs}`))?.[0];
}

const NEEDED: Record<GraphFamily, string[]> = {
  gcn: ['weight'],
  sage: ['neighbours'],
  gat: ['weight', 'source', 'target'],
  gin: [],
};

/** All that `problemOf` reads. */
export const rowsOfSite = ({ a }: GraphSite): Row[] => [
  ...a.rows.input,
  ...[...a.state.values()].map(({ value }) => value),
];

/** Undefined if A's run has not kept all that is needed. */
export function problemOf({ a, stated }: GraphSite, evidence: Evidence): GraphProblem | undefined {
  const [input, list] = [a.rows.input[0], a.rows.input.find(isEdgeList)];
  const [x, ends] = [input, list].map((row) => row && valuesOf(evidence, row));
  if (!x || !ends || input!.shape.length !== 2) return undefined;
  const [[nodeCount = 0, width = 0], count] = [input!.shape, ends.length / 2];
  const weighted = a.rows.input.slice(1).find((row) => isFloat(row.dtype) && countOf(row) === count);
  const edgeWeights = weighted && stated.family !== 'gin' ? valuesOf(evidence, weighted) : undefined;
  const weights: GraphProblem['weights'] = stated.library === 'nn' ? { eps: [Number(a.settings.eps ?? 0)] } : {};
  for (const [name, { value }] of a.state) {
    const [role, values] = [roleOf(name, stated), valuesOf(evidence, value)];
    if (!role || !values) return undefined;
    weights[role] = values;
  }
  if (!NEEDED[stated.family].every((role) => role in weights)) return undefined;
  return {
    family: stated.family,
    nodeCount,
    x: { width, values: Float64Array.from(x) },
    edges: Array.from({ length: count }, (_, at) => ({
      from: ends[at]!,
      to: ends[count + at]!,
      weight: edgeWeights?.[at] ?? 1,
    })),
    weights,
    headCount: headCountOf(a),
  };
}

export const headCountOf = ({ settings }: Call): number => Number(settings.heads ?? settings.numHeads ?? 1);
