// mg-align/dump: recording a command, or this process.
export { seedAll } from '../src/runtime/seed';
export type { RecordOptions } from './config';
export { metric, record, start, step, stop, type Recordable } from './explicit';
export { dump, pythonPath, type DumpOptions, type DumpResult } from './launcher';
