// Reduces rows along links, with the fastest of the wasm kernels that fits. aggregate.ts adds the gradients.
import { InputError } from '../errors';
import type { Links } from '../graph/links';
import { elementCount } from '../tensor/dtype';
import { byDegree } from './by-degree';
import { Heap, SIMD_WIDTH } from './heap';
import { INT32 } from './integers';
import type tf from './tf';

/** In the order of the kernels' numbers for them. */
const REDUCTIONS = ['sum', 'mean', 'max', 'min'] as const;
const MIXES = [undefined, 'times', 'plus'] as const;

export type Reduction = (typeof REDUCTIONS)[number];
/** How a link's label changes the row that it carries. */
export type Mix = 'times' | 'plus';

export interface Reducing {
  links: Links;
  op: Reduction;
  mix?: Mix;
  /** What a row without links gets; 0 by default. Among integers, an infinity is the end of int32's range. */
  empty?: number;
}

/** With fewer links, ordering the rows saves less than a call costs. */
const MANY_LINKS = 1 << 12;

/** Up to this share of trues, "any" is faster by following their links than by searching each row's; likewise "all". */
const FEW_DECIDING = 1 / 4;

export const widthOf = ({ shape }: tf.TensorInfo): number => elementCount(shape.slice(1));

/** Returns a function that writes the result to an address. */
function reducer(heap: Heap, x: tf.TensorInfo, reducing: Reducing, labels?: tf.TensorInfo): (out: number) => void {
  const { links, op, mix, empty = 0 } = reducing;
  const [{ kernels }, from, width, code] = [heap, heap.addressOf(x), widthOf(x), REDUCTIONS.indexOf(op)];
  const onlyAdds = x.dtype === 'float32' && (op === 'sum' || op === 'mean') && !labels && empty === 0;
  const isLongColumn = width === 1 && links.count >= MANY_LINKS;
  if (isLongColumn && x.dtype === 'bool' && links.incoming.links.length === links.count) {
    const [none, { sourceCount, targetCount }] = [Number(op === 'min'), links];
    if (kernels.countOthers(from, sourceCount, none) <= FEW_DECIDING * sourceCount) {
      const { offsets, neighbours } = links.reversed.incoming;
      const arrays = [heap.resident(offsets), heap.resident(neighbours)];
      return (out) => kernels.spreadBooleans(out, targetCount, from, sourceCount, ...arrays, none);
    }
  }
  if (isLongColumn && (onlyAdds || x.dtype === 'bool')) {
    const { rows, offsets, neighbours } = byDegree(links);
    const arrays = [rows, offsets, neighbours].map((array) => heap.resident(array));
    return (out) =>
      (onlyAdds ? kernels.sumColumn : kernels.reduceBooleanColumn)(out, from, rows.length, ...arrays, code);
  }
  const { incoming, targetCount } = links;
  const args = [from, width, targetCount, heap.resident(incoming.offsets), heap.resident(incoming.neighbours)];
  if (x.dtype === 'bool') return (out) => kernels.reduceBooleans(out, ...args, code);
  if (x.dtype === 'int32')
    return (out) => {
      const row = kernels.reduceIntegers(out, ...args, code, Math.min(Math.max(empty, INT32.least), INT32.most));
      if (row >= 0) throw new InputError(`the sum for row ${row}`, 'is beyond int32');
    };
  if (onlyAdds && op === 'sum' && width >= SIMD_WIDTH) return (out) => kernels.sumWideRows(out, ...args);
  const mixing = labels
    ? [MIXES.indexOf(mix), heap.addressOf(labels), widthOf(labels), heap.resident(incoming.links)]
    : [0, 0, 0, 0];
  return (out) => kernels.reduceFloats(out, ...args, code, empty, ...mixing);
}

export function reduceAlong(x: tf.TensorInfo, reducing: Reducing, labels?: tf.TensorInfo): tf.TensorInfo {
  const shape = [reducing.links.targetCount, ...x.shape.slice(1)];
  return Heap.use((heap) => heap.output(shape, x.dtype, reducer(heap, x, reducing, labels)));
}
