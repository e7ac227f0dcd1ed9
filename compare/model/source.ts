// What the user gave as one side of a comparison, once it is opened.
import type { Config } from '../../src/configs/config';
import type { Dump } from '../../src/dumps/dump';
import type { Checkpoint } from '../../src/formats/checkpoint';
import type { Log } from '../../src/logs/log';
import type { Run } from '../../src/run/reader';
import type { Side } from './result';

/** A checkpoint, or plain arrays in the same form. */
export interface TensorSet {
  kind: 'tensors';
  path: string;
  content: Checkpoint;
}

/** One side, with each thing that it can be compared on. */
export interface Source {
  side: Side;
  run?: Run;
  tensors?: TensorSet;
  dump?: Dump;
  log?: Log;
  config?: Config;
}

/** Whether it is npy or npz, whose names and layouts are taken as they are. */
export const isPlain = ({ content }: TensorSet): boolean => content.format === 'npy' || content.format === 'npz';
