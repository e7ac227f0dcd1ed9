// mg-align/data: data sets, the pipeline and preprocessing. It does not load TF.js.
import { checkOptions } from '../suggest';
import { openSource, type OpenOptions } from './open';
import { Pipeline } from './pipeline';
import type { Row, Schema } from './values';

export { InputError } from '../errors';
export { saveGraphRecord } from '../graph/files/mindrecord';
export * as audio from './audio';
export type { BatchOptions, BucketOptions } from './batching';
export { MindRecordReader, type Category } from './mindrecord/read';
export { MindRecordWriter, type MindRecordOptions } from './mindrecord/write';
export * as samplers from './samplers';
export type { Saved, SaveOptions } from './save';
export { toArray, type Field, type NDArray, type Value, type ValueLike } from './values';
export * as vision from './vision';
export { Pipeline, type OpenOptions, type Row, type Schema };

export type DataSet = Pipeline<Row> & { format: string; size: number; schema: Schema; warnings: string[] };

/** Rows are read when they are used. docs/data.md lists the formats. */
export function openData(path: string, options: OpenOptions = {}): DataSet {
  const source = openSource(path, checkOptions('openData', options, ['split', 'labelMap', 'rank']));
  return Object.assign(new Pipeline(source), { format: source.format, warnings: source.warnings ?? [] }) as DataSet;
}
