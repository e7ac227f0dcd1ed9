// mg-align/data: data sets, the pipeline and preprocessing. It does not load TF.js.
export { InputError } from '../errors';
export { saveGraphRecord } from '../graph/files/mindrecord';
export * as audio from './audio';
export type { BatchOptions, BucketOptions } from './batching';
export { openData, type DataSet } from './data-set';
export { MindRecordReader, type Category } from './mindrecord/read';
export { MindRecordWriter, type MindRecordOptions } from './mindrecord/write';
export type { OpenOptions } from './open';
export { Pipeline } from './pipeline';
export { loadPipeline, savePipeline, type LoadPipelineOptions, type PipelineJson } from './pipeline-json';
export * as samplers from './samplers';
export type { Saved, SaveOptions } from './save';
export { toArray, type Field, type NDArray, type Row, type Schema, type Value, type ValueLike } from './values';
export * as vision from './vision';
export { Vocabulary, type VocabularyOptions } from './vocabulary';
