// mg-align/run: reading recorded runs.
export type { LayerEntry, Level, Manifest, OptimizerEntry, Settings } from './manifest';
export type { Metrics } from './metrics';
export { openRun, type Run, type RunRank } from './reader';
export type { Row, RowKind } from './row';
