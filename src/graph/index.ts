// mg-align/graph: graphs, data sets and loaders. It does not load TF.js.
export { InputError } from '../errors';
export { Adjacency, type EdgesLike } from './adjacency';
export { Dataset } from './dataset';
export { readGraph } from './files/index';
export { Graph, type GraphOptions } from './graph';
export {
  MultipleGraphLoader,
  SingleGraphLoader,
  type Batch,
  type Inputs,
  type MultipleGraphOptions,
  type SingleGraphOptions,
} from './loaders';
export { Matrix, type MatrixLike } from './matrix';
