// mg-align/convert: the library form of mg-convert.
import { openCheckpoint, type OpenOptions } from '../src/formats/open-checkpoint';
import type { TensorSource } from '../src/tensor/source';

export { convert, ConversionError, type Conversion, type ConvertedTensor, type ConvertOptions } from './convert';
export type { Issue, IssueKind } from './issues';
export type { OptimizerName } from './optimizer/index';
export type { Scheme } from './plan';

export interface CheckpointContents {
  /** Under the file's own names, in its order. Elements are read when they are used. */
  tensors: Map<string, TensorSource>;
  /** What else the file holds: other entries of a training checkpoint, and text. */
  leftOut: string[];
  /** Tensors that are there but cannot be read, each with the reason. */
  unreadable: Map<string, string>;
}

/** Opens a checkpoint of any known format. */
export async function readCheckpoint(file: string, options: OpenOptions = {}): Promise<CheckpointContents> {
  const { format, tensors, leftOut, unreadable, strings } = await openCheckpoint(file, options);
  return { tensors, leftOut: [...leftOut, ...(format === 'mindspore' ? strings.keys() : [])], unreadable };
}
