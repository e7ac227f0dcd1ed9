// Labels, the matrices that mG computes with, and their types.
import type tf from '../runtime/tf';

/** A row for each node, or for each edge. */
export type Label = tf.Tensor2D;

export interface LabelType {
  dtype: 'float32' | 'int32' | 'bool';
  width: number;
}

export const typeOf = ({ dtype, shape }: Label): LabelType => ({ dtype: dtype as LabelType['dtype'], width: shape[1] });

export function sameTypes(a: readonly LabelType[], b: readonly LabelType[]): boolean {
  return a.length === b.length && a.every(({ dtype, width }, k) => dtype === b[k]!.dtype && width === b[k]!.width);
}

/** Such as "float32[16]" or "(bool[1], int32[2])". */
export function typesText(types: readonly LabelType[]): string {
  const each = types.slice(0, 6).map(({ dtype, width }) => `${dtype}[${width}]`);
  return types.length === 1 ? each[0]! : `(${each.join(', ')}${types.length > 6 ? `, … ${types.length} in all` : ''})`;
}

export const labelCount = (count: number): string => `${count} label${count === 1 ? '' : 's'}`;
