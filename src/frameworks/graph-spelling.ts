// The words for each setting of a graph layer, and how PyTorch Geometric, mg-align/nn and mG spell it.
import type { GraphFamily, GraphSettings } from './graph-settings';

export type GraphApi = 'geometric' | 'nn' | 'mg';
export type GraphSetting = keyof GraphSettings;

interface Wording<Value> {
  /** The id of the cause. */
  id: string;
  /** What a layer with that value does. */
  does: (value: Value, family: GraphFamily) => string;
  /** How to get that value. A fix that an API has no option for is given in the words of `does`. */
  fix: (value: Value, family: GraphFamily) => Partial<Record<GraphApi, string>>;
}

const inPython = (value: boolean): string => (value ? 'True' : 'False');
const addsOwnRow = (family: GraphFamily): boolean => family === 'sage' || family === 'gin';

const LOOPS: Record<GraphSettings['loops'], string> = {
  none: 'adds no self-loops',
  once: 'gives each node one self-loop',
  beside: 'adds a self-loop beside any in the graph',
  double: 'adds self-loops of weight 2',
  uncounted: 'adds self-loops that the degrees do not count',
  after: 'adds self-loops after it has normalised',
  counted: 'counts self-loops in the degrees, but sends nothing along them',
};

const OWN_ROW: Partial<typeof LOOPS> = {
  none: "leaves out a node's own features",
  once: "takes a node's own features once",
  beside: 'also counts a node among its neighbours, by a self-loop',
};

function loopsFix(loops: GraphSettings['loops'], family: GraphFamily): Partial<Record<GraphApi, string>> {
  if (addsOwnRow(family))
    return loops !== 'once'
      ? {}
      : {
          geometric: 'add no self-loops to edge_index, and keep the root weight',
          nn: 'do not call addSelfLoops on the graph',
          mg: `add the node's own term once, as in add(${family === 'gin' ? 'i, <|sum' : '<|mean ; dense[n], linear[n]'}), on a graph without addSelfLoops`,
        };
  if (loops === 'none')
    return {
      geometric: 'add_self_loops=False',
      nn: 'addSelfLoop: false',
      mg: 'gather with <| alone, on a graph without addSelfLoops',
    };
  if (loops === 'double') return { geometric: 'improved=True, with edge weights', nn: 'improved: true' };
  if (loops === 'after') return { nn: 'renorm: false' };
  if (family === 'gat')
    return { geometric: 'add_self_loops=True', nn: 'addSelfLoop: true', mg: 'run it on addSelfLoops(graph)' };
  const graph = loops === 'once' ? ', on a graph without loops (removeSelfLoops)' : '';
  return {
    geometric: 'add_self_loops=True, improved=False',
    nn: `addSelfLoop: true, renorm: true, improved: false${graph}`,
    mg: `add(i, <|sum), with the degrees const[1] ; <|sum ; shift[1]${graph}`,
  };
}

const NORMALISATIONS: Record<GraphSettings['normalisation'], string> = {
  none: 'does not normalise by the degrees',
  symmetric: "normalises by the roots of both ends' degrees",
  receiver: "normalises by the receiver's degree",
  sender: "normalises by the sender's degree",
  'receiver root': "normalises only by the root of the receiver's degree",
  'sender root': "normalises only by the root of the sender's degree",
  'both ends': "normalises by both ends' degrees, without the roots",
  'in and out': "normalises by the roots of the receiver's in-degree and the sender's out-degree",
  outgoing: "normalises by the roots of both ends' out-degrees",
  'sender outgoing': "normalises by the sender's out-degree",
};

const NORMALISATION_FIXES: Partial<Record<GraphSettings['normalisation'], Partial<Record<GraphApi, string>>>> = {
  none: { geometric: 'normalize=False', mg: 'gather with <|sum, and multiply by no degrees' },
  symmetric: {
    geometric: "normalize=True, aggr='add'",
    nn: "norm: 'both', sym: true",
    mg: 'multiply by the in-degrees ; pow[-0.5] both before and after <|sum',
  },
  receiver: { geometric: "normalize=False, aggr='mean'", nn: "norm: 'left'", mg: 'gather with <|mean' },
  sender: { nn: "norm: 'right'" },
  'in and out': { nn: "norm: 'both', sym: false" },
};

const SAGE_CLASSES: Partial<Record<GraphSettings['aggregation'], string>> = {
  sum: 'use SumGraphSage',
  mean: 'use MeanGraphSage',
};

const REVERSAL = { geometric: 'pass edge_index.flip(0), or change flow', nn: 'run it on reverseEdges(graph)' };

export const GRAPH_WORDING: { [Key in GraphSetting]: Wording<GraphSettings[Key]> } = {
  loops: {
    id: 'self-loops',
    does: (loops, family) => (addsOwnRow(family) ? OWN_ROW : LOOPS)[loops] ?? LOOPS[loops],
    fix: loopsFix,
  },
  normalisation: {
    id: 'graph-normalisation',
    does: (value) => NORMALISATIONS[value],
    fix: (value) => NORMALISATION_FIXES[value] ?? {},
  },
  aggregation: {
    id: 'aggregation',
    does: (value) => `aggregates the neighbours by their ${value}`,
    fix: (value, family) => ({
      geometric: `aggr='${value}'`,
      nn: family === 'sage' ? SAGE_CLASSES[value] : undefined,
      mg: `gather with <|${value}`,
    }),
  },
  direction: {
    id: 'edge-direction',
    does: (value) =>
      value === 'both ways'
        ? 'sends messages both ways along each edge'
        : `sends messages from ${value === 'forwards' ? 'u to v' : 'v to u'} along the reference's edge [u, v]`,
    fix: () => ({ ...REVERSAL, mg: 'exchange <| and |>, or run it on reverseEdges(graph)' }),
  },
  softmax: {
    id: 'softmax-groups',
    does: (value) =>
      value === 'all'
        ? 'takes one softmax over all edges'
        : `takes the softmax over the edges that share a ${value === 'receiver' ? 'target (the receiver)' : 'source (the sender)'}`,
    fix: (value) =>
      value !== 'receiver'
        ? {}
        : {
            geometric: 'group it by the target, softmax(alpha, edge_index[1])',
            nn: 'group segmentSoftmax by the nodes that receive, as GATConv does',
            mg: 'take segmentSoftmax(scores, receivers, n) in the σ function that sums the messages',
          },
  },
  heads: {
    id: 'heads',
    does: (value) => `has its heads ${value}`,
    fix: (value) => ({
      geometric: `concat=${inPython(value === 'joined')}`,
      nn: `concat: ${value === 'joined'}`,
      mg:
        value === 'joined'
          ? 'put the heads side by side, as concat does'
          : 'add the heads up, and divide by their number',
    }),
  },
  slope: {
    id: 'activation-slope',
    does: (value) => `has the slope ${value} in the leaky ReLU of its scores`,
    fix: (value) => ({
      geometric: `negative_slope=${value}`,
      nn: `negativeSlope: ${value}`,
      mg: `tf.leakyRelu(scores, ${value})`,
    }),
  },
  usesEdgeWeights: {
    id: 'edge-weights',
    does: (value) => `${value ? 'uses' : 'passes over'} the weights of the edges`,
    fix: (value) =>
      value ? { geometric: 'pass edge_weight', nn: 'give the graph its weights', mg: 'gather with <weighted|' } : {},
  },
  unitRows: {
    id: 'graph-normalisation',
    does: (value) => (value ? 'normalises each row to the length 1' : 'leaves the length of its rows alone'),
    fix: (value) => ({ geometric: `normalize=${inPython(value)}`, nn: `normalize: ${value}` }),
  },
  swapped: {
    id: 'swapped-tensors',
    does: (value) =>
      value
        ? "has the weights for a node and for its neighbours in each other's place"
        : 'has one weight for a node and one for its neighbours',
    fix: () => ({
      geometric: 'exchange the two weights',
      nn: 'exchange the two weights',
      mg: 'exchange the two weights',
    }),
  },
  relu: {
    id: 'activation',
    does: (value) => (value ? 'ends in a ReLU' : 'has no activation'),
    fix: (value) => ({ nn: `activation: ${value ? "'relu'" : 'null'}`, mg: value ? 'add relu' : 'take relu out' }),
  },
};

/** If B sends both ways, no reversal helps. */
export const ONE_WAY_FIX = 'keep each edge in one direction, without bothDirections or to_undirected';
