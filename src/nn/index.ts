// mg-align/nn: graph layers and operators. Importing it loads TF.js.
export * from '../graph/index';
export * as tf from '../mg/tfjs';
export { seedAll } from '../runtime/seed';
export { gather, segmentMax, segmentMean, segmentMin, segmentSoftmax, segmentSum } from '../runtime/segments';
export { GATConv, type GATConvOptions } from './additive-attention';
export { GAT, type GATOptions } from './attention';
export { DiffPool, MinCutPool, type DiffPoolOptions, type MinCutPoolOptions } from './clustering';
export {
  APPNP,
  ChebyNet,
  GCN,
  GIN,
  LEConv,
  SGC,
  SSGC,
  TAGCN,
  type ChebyNetOptions,
  type GCNOptions,
  type GINOptions,
  type LEConvOptions,
  type PowersOptions,
  type PropagationOptions,
} from './convolutions';
export { Dropout } from './dropout';
export { aggregateNeighbours, gcn, topkPool, type AggregateOptions, type GcnFunctionOptions } from './functions';
export type { GraphTensors, LayerInputs } from './inputs';
export type { Activation, CallOptions, GraphLayer, LayerOptions } from './layer';
export { Network } from './network';
export { GraphOperators } from './operators';
export { MaxPool, MeanPool, MinPool, Set2Set, SumPool, type Set2SetOptions } from './readout';
export {
  GCNGraphSage,
  LSTMGraphSage,
  MaxPoolGraphSage,
  MeanGraphSage,
  MeanPoolGraphSage,
  SumGraphSage,
  type GCNSageOptions,
  type SageOptions,
} from './sage';
export {
  ASAP,
  DropEdge,
  SAGPool,
  SortPool,
  type ASAPOptions,
  type DropEdgeOptions,
  type SAGPoolOptions,
  type SortPoolOptions,
} from './selection';
