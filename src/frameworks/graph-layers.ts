// PyTorch Geometric's layers, and the names that their tensors have in mg-align/nn and in mG programs.

export interface GraphLayerTensor {
  /** Within PyTorch Geometric's layer. */
  theirs: string;
  /** Within our layer that computes the same. */
  ours: string;
}

/** By PyTorch Geometric's class and each tensor's role, in the order that an mG program has them. The bias is optional. */
export const GRAPH_LAYERS: Record<string, Record<string, GraphLayerTensor>> = {
  GCNConv: {
    weight: { theirs: 'lin.weight', ours: 'kernel' },
    bias: { theirs: 'bias', ours: 'bias' },
  },
  SAGEConv: {
    neighbours: { theirs: 'lin_l.weight', ours: 'neighbor_kernel' },
    bias: { theirs: 'lin_l.bias', ours: 'bias' },
    self: { theirs: 'lin_r.weight', ours: 'self_kernel' },
  },
  GraphConv: {
    neighbours: { theirs: 'lin_rel.weight', ours: 'neighbor_kernel' },
    bias: { theirs: 'lin_rel.bias', ours: 'bias' },
    self: { theirs: 'lin_root.weight', ours: 'self_kernel' },
  },
  GATConv: {
    weight: { theirs: 'lin.weight', ours: 'kernel' },
    source: { theirs: 'att_src', ours: 'neighbor_attention' },
    target: { theirs: 'att_dst', ours: 'self_attention' },
    bias: { theirs: 'bias', ours: 'bias' },
  },
};

/** The part of a GIN layer that holds its network. */
export const GIN_NETWORK = { theirs: 'nn', ours: 'mlp_model' } as const;

const TWO_MATRICES = Object.values(GRAPH_LAYERS).flatMap(({ self, neighbours, source, target }) =>
  [self, neighbours, source, target].flatMap((tensor) => tensor ?? []),
);

/**
 * For a matrix of PyTorch Geometric's and one of ours, in a layer that has two of one shape: whether they play the same
 * part. Undefined for any other names.
 */
export function areGraphCounterparts(one: string, other: string): boolean | undefined {
  const isCalled = (name: string, local: string): boolean => `.${name}`.endsWith(`.${local}`);
  for (const [x, y] of [[one, other] as const, [other, one] as const]) {
    const tensor = TWO_MATRICES.find(({ theirs }) => isCalled(x, theirs));
    if (tensor && TWO_MATRICES.some(({ ours }) => isCalled(y, ours))) return isCalled(y, tensor.ours);
  }
  return undefined;
}
