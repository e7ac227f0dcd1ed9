// Puts samples together into batches, padding where that is asked for.
import { checkCount, InputError } from '../errors';
import { batch as batchGraphs } from '../graph/batch';
import { Graph } from '../graph/graph';
import { checkOptions } from '../suggest';
import { elementCount, shapeText } from '../tensor/dtype';
import { filled, isArray, isBytes, paste, toArray, type NDArray, type Schema, type ValueLike } from './values';

export interface Padding {
  /** Default: 0. */
  value?: number;
  /** −1, or no shape, is the largest in the batch. */
  shape?: readonly number[];
}

export interface BatchOptions {
  dropRemainder?: boolean;
  /** By column; or one value, for all columns. Without it, shapes must be equal. */
  pad?: number | Readonly<Record<string, Padding>>;
}

/** Numbers and arrays gain a first axis, and text and bytes become lists. Graphs become one graph. */
export type Batched<T> = T extends Graph
  ? Graph
  : T extends ValueLike
    ? NDArray
    : { [Key in keyof T]: NDArray | string[] | Uint8Array[] };

function column(
  values: ValueLike[],
  name: string,
  padding: Padding | undefined,
  schema: Schema | undefined,
  fixed?: number,
): NDArray | ValueLike[] {
  const [first] = values;
  if (values.includes(undefined as never)) throw new InputError(name, 'is missing in some samples of a batch');
  if (typeof first === 'string' || isBytes(first)) return values;
  const type = schema?.[name]?.type;
  // A column's type must not depend on which values a batch happens to have.
  if (typeof first !== 'object')
    return toArray(
      values,
      type === 'int32' || type === 'int64' || type === 'float32' || type === 'float64' ? type : undefined,
      name,
    );
  let arrays = values.map((value) => toArray(value, undefined, name));
  if (arrays.some(({ dtype }) => dtype !== arrays[0]!.dtype))
    arrays = arrays.map((array) => toArray(array, 'float64', name));
  const shape = arrays[0]!.shape.map((size, axis) => {
    const given = padding?.shape?.[axis] ?? -1;
    return !padding
      ? size
      : given >= 0
        ? given
        : ((axis === 0 ? fixed : undefined) ?? Math.max(...arrays.map((array) => array.shape[axis] ?? 0)));
  });
  const odd = arrays.find(
    (array) =>
      array.shape.length !== shape.length ||
      array.shape.some((size, axis) => (padding ? size > shape[axis]! : size !== shape[axis])),
  );
  if (odd)
    throw new InputError(
      name,
      `has the shapes ${shapeText(shape)} and ${shapeText(odd.shape)} in one batch${padding ? '' : '; pad it'}`,
    );
  const result = filled(arrays[0]!.dtype, [arrays.length, ...shape], padding?.value ?? 0, `the padding of ${name}`);
  arrays.forEach((array, at) => paste(result, array, at * elementCount(shape)));
  return result;
}

/** `fixed` is the length to pad the first axis to, where no shape says otherwise. */
export function collate<T>(samples: T[], { pad }: BatchOptions, schema?: Schema, fixed?: number): Batched<T> {
  const [first] = samples;
  const paddingOf = (name: string): Padding | undefined => (typeof pad === 'number' ? { value: pad } : pad?.[name]);
  if (first instanceof Graph) return batchGraphs(samples as Graph[]) as Batched<T>;
  if (typeof first !== 'object' || Array.isArray(first) || ArrayBuffer.isView(first) || isArray(first))
    return column(samples as ValueLike[], 'sample', paddingOf('sample'), undefined, fixed) as Batched<T>;
  const [rows, names] = [samples as Record<string, ValueLike>[], Object.keys(first as object)];
  if (typeof pad === 'object') checkOptions('pad', pad, names);
  return Object.fromEntries(
    names.map((name) => [
      name,
      column(
        rows.map((row) => row[name]!),
        name,
        paddingOf(name),
        schema,
        fixed,
      ),
    ]),
  ) as Batched<T>;
}

export function* groupsOf<T>(samples: Iterable<T>, size: number, dropRemainder = false): Generator<T[], void> {
  const group: T[] = [];
  for (const sample of samples) if (group.push(sample) === size) yield group.splice(0);
  if (group.length > 0 && !dropRemainder) yield group;
}

export interface BucketOptions<T> extends BatchOptions {
  /** A column, whose first axis counts; or a function. */
  length: string | ((sample: T) => number);
  /** Rising. Bucket k has the lengths below boundaries[k] that no earlier one has, and the last has the rest. */
  boundaries: readonly number[];
  /** One more than there are boundaries. */
  batchSizes: readonly number[];
  /** Pad to one less than the bucket's boundary. */
  padToBoundary?: boolean;
}

export function checkBuckets<T>({ boundaries, batchSizes }: BucketOptions<T>): void {
  boundaries.forEach((boundary, at) => checkCount('boundaries', boundary, (boundaries[at - 1] ?? 0) + 1));
  for (const size of batchSizes) checkCount('batchSizes', size, 1);
  if (batchSizes.length !== boundaries.length + 1)
    throw new InputError('batchSizes', `has ${batchSizes.length} entries, for ${boundaries.length + 1} buckets`);
}

export function* bucketed<T>(
  samples: Iterable<T>,
  options: BucketOptions<T>,
  schema?: Schema,
): Generator<Batched<T>, void> {
  const { length, boundaries, batchSizes, padToBoundary, dropRemainder, pad = 0 } = options;
  const buckets = batchSizes.map((): T[] => []);
  const emptied = (at: number): Batched<T> =>
    collate(buckets[at]!.splice(0), { pad }, schema, padToBoundary ? boundaries[at]! - 1 : undefined);
  for (const sample of samples) {
    const size =
      typeof length === 'string'
        ? (toArray((sample as Record<string, ValueLike>)[length]!, undefined, length).shape[0] ?? 1)
        : length(sample);
    const at = boundaries.findLastIndex((boundary) => size >= boundary) + 1;
    if (padToBoundary && at === boundaries.length)
      throw new InputError('padToBoundary', `a sample of length ${size} is beyond the last boundary`);
    if (buckets[at]!.push(sample) === batchSizes[at]) yield emptied(at);
  }
  for (const [at, bucket] of buckets.entries()) if (bucket.length > 0 && !dropRemainder) yield emptied(at);
}
