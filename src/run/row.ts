// One recorded tensor: what it is, where in the step it was, and its fingerprint.
import type { DType } from '../tensor/dtype';
import type { Fingerprint } from '../tensor/fingerprint';

export const ROW_KINDS = [
  'param',
  'batch',
  'buffer',
  'input',
  'given',
  'output',
  'buffer_update',
  'loss',
  'grad_output',
  'grad_input',
  'grad',
  'applied_grad',
  'update',
  'tensor',
] as const;
export type RowKind = (typeof ROW_KINDS)[number];

export interface Shard {
  shape: number[];
  corner: number[];
}

/** From a cell like [4,16]@[4,0]. */
export function parseShard(cell: string): Shard {
  const [shape = [], corner = []] = cell.split('@').map((part) => part.match(/\d+/g)?.map(Number));
  return { shape, corner };
}

/** A shard has the axes of the whole tensor, or is a stretch of its flattened elements. */
export const fitsIn = ({ shape, corner }: Shard, whole: readonly number[]): boolean =>
  shape.length === corner.length && (shape.length === 1 || shape.length === whole.length);

export interface Row extends Fingerprint {
  kind: RowKind;
  /** A layer's path, or a parameter's name. */
  name: string;
  class: string;
  /** Which of a call's inputs, outputs or buffers. */
  slot: string;
  /** The micro-batch, from 1. */
  pass?: number;
  /** Numbers the layer calls of a step in the order they begin. */
  call?: number;
  parent?: number;
  /** Rows with the same number describe the very same tensor. */
  tensor: number;
  /** The lower precision that the framework was told to compute in. */
  compute?: DType;
  /** True for a second row of the previous row's tensor, in the framework's own order rather than PyTorch's. */
  stored: boolean;
  /** If this rank holds a part: its statistics are that part's, and its sketch and sample have zeros for the rest. */
  shard?: Shard;
  source: string;
  /** The npy file, relative to the step's folder; empty at the stats level. */
  file: string;
}
