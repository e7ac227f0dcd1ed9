// What mg-data list prints.
import { isArray, isBytes, type Row, type Schema, type Value } from '../src/data/values';
import { shapeText } from '../src/tensor/dtype';
import { counted } from './headline';
import { fit, plainTable } from './layout';

export interface Listing {
  format: string;
  count: number;
  schema: Schema;
  rows: Row[];
}

const SHOWN_VALUES = 16;

const exact = (value: number | bigint): number | string =>
  Number.isSafeInteger(Number(value)) || (typeof value === 'number' && Number.isFinite(value))
    ? Number(value)
    : String(value);

/** Arrays and bytes by their size and their first values. */
function summary(value: Value): unknown {
  if (isBytes(value))
    return { bytes: value.length, start: Buffer.from(value.subarray(0, SHOWN_VALUES)).toString('hex') };
  if (isArray(value))
    return { shape: value.shape, start: Array.from<number | bigint>(value.data.subarray(0, SHOWN_VALUES)).map(exact) };
  return typeof value === 'string' ? value : exact(value);
}

function brief(value: Value): string {
  const short = (one: number | bigint): string =>
    String(typeof one === 'number' && !Number.isInteger(one) ? Number(one.toPrecision(7)) : one);
  if (isBytes(value)) return counted(value.length, 'byte');
  if (isArray(value))
    return `${shapeText(value.shape)} ${Array.from<number | bigint>(value.data.subarray(0, 6)).map(short).join(' ')}${value.data.length > 6 ? ' …' : ''}`;
  return typeof value === 'string' ? JSON.stringify(value.slice(0, 200)) : short(value);
}

export function dataReport({ format, count, schema, rows }: Listing, json: boolean): string {
  if (json)
    return `${JSON.stringify({ format, count, schema, rows: rows.map((row) => Object.fromEntries(Object.entries(row).map(([name, value]) => [name, summary(value)]))) })}\n`;
  const fields = Object.entries(schema).map(([name, { type, shape }]) => [
    ' ',
    fit(name, 40),
    type,
    shape ? shapeText(shape) : '',
  ]);
  const cells = rows.flatMap((row, index) =>
    Object.entries(row).map(([name, value], at) => [at ? '' : `row ${index}`, fit(name, 22), fit(brief(value), 48)]),
  );
  return `${[`${format}, ${counted(count, 'row')}`, ...[fields, cells].flatMap((table) => (table.length > 0 ? [...plainTable(table), ''] : []))].join('\n').trimEnd()}\n`;
}
