// mg-align/graph: graphs, data sets and loaders. It does not load TF.js.
export { InputError } from '../errors';
export { Adjacency, type EdgesLike } from './adjacency';
export { batch, padBatch, unbatch } from './batch';
export type { Categories } from './categories';
export { Dataset } from './dataset';
export {
  addSelfLoops,
  bothDirections,
  mergeDuplicates,
  oneDirection,
  removeSelfLoops,
  reverseEdges,
  subgraph,
  type Merge,
  type Subgraph,
} from './edit';
export { saveGraph } from './files/folder';
export { readGraph, type ReadGraphOptions } from './files/index';
export { readPpi } from './files/ppi';
export { Graph, type GraphInfo, type GraphOptions } from './graph';
export { HeteroGraph, type HeteroGraphOptions, type HeteroSubgraph } from './hetero';
export {
  MultipleGraphLoader,
  SingleGraphLoader,
  type Batch,
  type Inputs,
  type MultipleGraphOptions,
  type SingleGraphOptions,
} from './loaders';
export { Matrix, type MatrixLike } from './matrix';
export type { Filter } from './neighbour-lists';
export { neighbours } from './neighbours';
export { connectGraph, type ConnectOptions, type RemoteGraph } from './remote/client';
export { serveGraph, type GraphServer, type ServeOptions } from './remote/server';
export { Sampler } from './sampler';
export * as transforms from './transforms';
