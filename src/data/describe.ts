// What can be learnt about a pipeline by looking at its samples.
import { InputError } from '../errors';
import { checkChoice } from '../suggest';
import { isArray, isBytes, toArray, type Field, type Schema, type ValueLike } from './values';

/** Usual names of the column of classes, the likeliest first. */
const LABEL_COLUMNS = ['label', 'fine_label', 'labels', 'y', 'sample'];

/** A sample that is a single value counts as the column "sample". */
export function columnsOf(sample: unknown): Record<string, ValueLike> {
  const isValue = typeof sample !== 'object' || Array.isArray(sample) || ArrayBuffer.isView(sample) || isArray(sample);
  return (isValue ? { sample } : sample) as Record<string, ValueLike>;
}

function fieldOf(value: ValueLike, name: string): Field {
  const isList = Array.isArray(value);
  const first: unknown = isList ? value[0] : value;
  if (typeof first === 'string' || isBytes(first))
    return { type: isBytes(first) ? 'bytes' : 'string', shape: isList ? [value.length] : [] };
  const { dtype, shape } = toArray(value, undefined, name);
  return { type: dtype, shape };
}

/** A plain number has no type of its own, so the schema gives it where there is one. */
export function fieldsOf(sample: unknown, schema?: Schema): Schema {
  return Object.fromEntries(
    Object.entries(columnsOf(sample)).map(([name, value]) => {
      const declared = typeof value !== 'object' && schema?.[name];
      return [name, declared ? { type: declared.type, shape: [] } : fieldOf(value, name)];
    }),
  );
}

/** How many different values a column has, in samples or in batches of them. */
export function countClasses(samples: Iterable<unknown>, column?: string): number {
  const seen = new Set<string>();
  for (const sample of samples) {
    const row = columnsOf(sample);
    const names = Object.keys(row);
    column ??= LABEL_COLUMNS.find((name) => names.includes(name));
    if (column === undefined)
      throw new InputError('classCount', `needs the column of classes, one of ${names.join(', ')}`);
    const value = row[checkChoice('column', column, names)]!;
    const { type, shape = [] } = fieldOf(value, column);
    if (type === 'bytes' || shape.length > 1) throw new InputError(column, 'does not hold one class for each sample');
    const labels = type === 'string' ? ([value].flat() as string[]) : toArray(value, undefined, column).data;
    for (const label of labels) seen.add(String(label));
  }
  return seen.size;
}
