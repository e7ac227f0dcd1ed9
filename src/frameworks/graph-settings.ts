// What a graph layer computes, in terms that PyTorch Geometric's layers and ours share, read from its recorded settings.

export interface GraphSettings {
  /**
   * - none: only the graph's own. In a layer that adds a node's own row, that row is left out.
   * - once: each node that lacks a loop gets one. In a layer that adds a node's own row, that is all.
   * - beside: each node gets one more. double: one of weight 2.
   * - uncounted: they are added after the degrees were taken. after: and are not normalised.
   * - counted: the degrees count them, but they bring no message.
   */
  loops: 'none' | 'once' | 'beside' | 'double' | 'uncounted' | 'after' | 'counted';
  /** By whose degree an edge is divided. */
  normalisation:
    | 'none'
    | 'symmetric'
    | 'receiver'
    | 'sender'
    | 'receiver root'
    | 'sender root'
    | 'both ends'
    | 'in and out'
    | 'outgoing'
    | 'sender outgoing';
  aggregation: 'sum' | 'mean' | 'max' | 'min';
  /** Along an edge [u, v]: forwards is from u to v. */
  direction: 'forwards' | 'backwards' | 'both ways';
  /** The edges whose attention weights add up to 1. */
  softmax: 'receiver' | 'sender' | 'all';
  heads: 'joined' | 'averaged' | 'summed';
  slope: number;
  usesEdgeWeights: boolean;
  /** Whether each row of the result is given the length 1. */
  unitRows: boolean;
  /** Whether the weights for a node itself and those for its neighbours have changed places. */
  swapped: boolean;
  relu: boolean;
}

export type GraphFamily = 'gcn' | 'sage' | 'gat' | 'gin';

interface Described {
  class: string;
  settings: Record<string, unknown>;
}

export interface StatedLayer {
  family: GraphFamily;
  library: 'geometric' | 'nn';
  settings: GraphSettings;
}

/** PyTorch Geometric's layers say which way messages flow, and the TF.js probe says so of ours and of mG models. */
export const isGraphLayer = (layer: Pick<Described, 'settings'> | undefined): boolean =>
  layer?.settings.flow === 'source_to_target' || layer?.settings.flow === 'target_to_source';

/** Whether it derives from PyTorch Geometric's MessagePassing. */
export const isGeometric = (layer: Pick<Described, 'settings'>): boolean =>
  isGraphLayer(layer) && 'node_dim' in layer.settings;

/** Whether a TF.js run has that weight transposed, in PyTorch's layout. Runs whose layers have no `flow` do not. */
export const isTurnedKernel = (layer: Pick<Described, 'settings'>, name: string, rank: number): boolean =>
  isGraphLayer(layer) && rank === 2 && name.endsWith('kernel');

const PLAIN: GraphSettings = {
  loops: 'once',
  normalisation: 'none',
  aggregation: 'sum',
  direction: 'forwards',
  softmax: 'receiver',
  heads: 'joined',
  slope: 0.2,
  usesEdgeWeights: true,
  unitRows: false,
  swapped: false,
  relu: false,
};

type Reader = [GraphFamily, (own: Described['settings']) => Partial<GraphSettings>];

const AGGREGATIONS = new Map<unknown, GraphSettings['aggregation']>([
  ['add', 'sum'],
  ...(['sum', 'mean', 'max', 'min'] as const).map((name) => [name, name] as const),
]);

const attention = (addsLoops: unknown, concat: unknown, slope: unknown): Partial<GraphSettings> => ({
  loops: addsLoops ? 'once' : 'none',
  heads: concat ? 'joined' : 'averaged',
  slope: Number(slope),
});

const GEOMETRIC: Record<string, Reader> = {
  GCNConv: [
    'gcn',
    (own) => ({
      loops: !own.add_self_loops ? 'none' : own.improved ? 'double' : 'once',
      normalisation: own.normalize ? 'symmetric' : 'none',
    }),
  ],
  SAGEConv: ['sage', (own) => ({ loops: own.root_weight ? 'once' : 'none', unitRows: Boolean(own.normalize) })],
  GraphConv: ['sage', () => ({})],
  GATConv: ['gat', (own) => attention(own.add_self_loops, own.concat, own.negative_slope)],
  GINConv: ['gin', () => ({})],
};

function ourConvolution(own: Described['settings']): Partial<GraphSettings> {
  const oneSided = own.norm === 'left' ? 'receiver' : 'sender';
  const loops = own.improved ? 'double' : own.renorm || own.norm !== 'both' ? 'beside' : 'after';
  return {
    loops: own.addSelfLoop ? loops : 'none',
    normalisation: own.norm !== 'both' ? oneSided : own.sym ? 'symmetric' : 'in and out',
  };
}

const OURS: Record<string, Reader> = {
  GCN: ['gcn', ourConvolution],
  MeanGraphSage: ['sage', (own) => ({ aggregation: 'mean', unitRows: Boolean(own.normalize) })],
  SumGraphSage: ['sage', (own) => ({ unitRows: Boolean(own.normalize) })],
  GATConv: ['gat', (own) => attention(own.addSelfLoop, own.concat, own.negativeSlope)],
  GIN: ['gin', () => ({})],
};

/** Undefined for a layer whose formula is not known. */
export function statedLayer(layer: Described): StatedLayer | undefined {
  const own = layer.settings;
  const [library, table] = isGeometric(layer) ? (['geometric', GEOMETRIC] as const) : (['nn', OURS] as const);
  const aggregation = library === 'nn' ? 'sum' : AGGREGATIONS.get(own.aggr);
  if (!isGraphLayer(layer) || !Object.hasOwn(table, layer.class) || !aggregation) return undefined;
  const [family, read] = table[layer.class]!;
  const direction = own.flow === 'source_to_target' ? 'forwards' : 'backwards';
  const relu = own.activation === 'relu';
  return { family, library, settings: { ...PLAIN, aggregation, direction, relu, ...read(own) } };
}
