// Another tool's dump, in the terms of our own runs: a manifest, and rows for each step.
import type { Manifest } from '../run/manifest';
import type { Row } from '../run/row';
import { elementCount, isDType, type DType } from '../tensor/dtype';
import { fingerprint } from '../tensor/fingerprint';
import type { TensorSource } from '../tensor/source';
import type { TensorFiles } from './tensor-files';

export interface DumpStep {
  /** A row that has only statistics has an empty sketch and sample. A statistic that is not known is NaN. */
  rows: Row[];
  layers: Manifest['layers'];
  tensor(row: Row): Promise<TensorSource | undefined>;
  /** The path of a row's tensor, if it is one of the `TensorFiles`. */
  fileOf?(row: Row): string | undefined;
}

export interface Dump {
  tool: 'msprobe' | 'MindSpore Dump' | 'mg-dump';
  framework: string;
  /** By rank, the steps, counted from 1. */
  steps: Map<number, number[]>;
  /** With `layersOnly`, operators inside layers are left out, for a side that has none. */
  read(rank: number, step: number, layersOnly: boolean, files?: TensorFiles): Promise<DumpStep>;
  /** Where it keeps a file for each tensor. */
  tensorFolder?(rank: number, step: number): string;
}

const ALIASES: Record<string, DType> = {
  float: 'float32',
  double: 'float64',
  half: 'float16',
  bf16: 'bfloat16',
  fp16: 'float16',
  fp32: 'float32',
  long: 'int64',
  int: 'int32',
  bool_: 'bool',
  int4: 'int8',
  uint1: 'uint8',
};

export function dtypeNamed(text: string): DType | undefined {
  const name = text.toLowerCase().replace(/^(torch\.|mindspore\.|dt_)/, '');
  return isDType(name) ? name : Object.hasOwn(ALIASES, name) ? ALIASES[name] : undefined;
}

type Statistics = Pick<Row, 'dtype' | 'shape' | 'max' | 'min' | 'mean' | 'l2'> &
  Partial<Pick<Row, 'nan' | 'posInf' | 'negInf'>>;
export type Values = Pick<Row, keyof Statistics | 'sketch' | 'sample' | 'file'>;

/** `undefined` stands for a statistic that was not taken, and NaN for one that came out so. */
export function fromStatistics(
  dtype: DType,
  shape: number[],
  given: Partial<Record<Exclude<keyof Statistics, 'dtype' | 'shape'>, number>>,
): Values {
  const { max, min, mean, l2 } = given;
  const counts = {
    nan: Number((given.nan ?? 0) > 0 || [max, min].some(Number.isNaN)),
    posInf: Number((given.posInf ?? 0) > 0 || max === Infinity),
    negInf: Number((given.negInf ?? 0) > 0 || min === -Infinity),
  };
  const finite = (value: number | undefined): number => (Number.isFinite(value) ? value! : NaN);
  const none = new Float32Array(0);
  return {
    dtype,
    shape,
    max: finite(max),
    min: finite(min),
    mean: finite(mean),
    l2: finite(l2),
    ...counts,
    sketch: none,
    sample: none,
    file: '',
  };
}

/** `dtype` is the true type of a tensor that was widened to be saved. */
export async function fromTensor(tensor: TensorSource, file: string, dtype?: DType): Promise<Values> {
  return { ...(await fingerprint(tensor)), dtype: dtype ?? tensor.dtype, file };
}

/** Numbers the rows' tensors, so that an output and the input that it becomes count as one. */
export class TensorNumbers {
  private readonly seen = new Map<string, number>();

  row(place: Pick<Row, 'kind' | 'name'> & Partial<Row>, values: Values): Row {
    const key = [
      values.dtype,
      elementCount(values.shape),
      values.max,
      values.min,
      values.mean,
      values.l2,
      values.sketch[0],
    ].join();
    if (!this.seen.has(key)) this.seen.set(key, this.seen.size + 1);
    return {
      class: '',
      slot: '',
      source: '',
      stored: false,
      pass: 1,
      ...place,
      ...values,
      tensor: this.seen.get(key)!,
    };
  }
}
