// Reads and writes statistic.csv, which has a row per tensor. docs/run-format.md describes each column.
import { blaming } from '../errors';
import { formatCsv, parseCsv, type CsvRecord } from '../formats/csv';
import { MAX_AXES } from '../formats/npy-header';
import { checkSize, readText } from '../formats/text';
import { DTYPES, elementCount, isDType, type DType } from '../tensor/dtype';
import { SAMPLE_SIZE, SKETCH_SIZE } from '../tensor/fingerprint';
import { bytesOf } from '../tensor/source';
import { quickRows } from './quick-rows';
import { fitsIn, parseShard, ROW_KINDS, type Row } from './row';

export const STATISTIC_FILE = 'statistic.csv';

// prettier-ignore
const COLUMNS = [
  'kind', 'name', 'class', 'slot', 'pass', 'call', 'parent', 'tensor', 'dtype', 'shape',
  'max', 'min', 'mean', 'l2', 'nan', 'posinf', 'neginf', 'compute', 'layout', 'shard', 'source', 'file', 'sketch', 'sample',
];

function encodeFloats(values: Float32Array | Float64Array, dtype: DType): string {
  const narrow = DTYPES[dtype].unit >= DTYPES.float32.unit && !values.some((x) => Math.abs(x) > 1e38 && isFinite(x));
  const bytes = bytesOf(narrow ? new Float32Array(values) : new Float64Array(values));
  return `${narrow ? 'f32' : 'f64'}:${Buffer.from(bytes).toString('base64')}`;
}

function decodeFloats(record: CsvRecord, column: string, count: number): Float32Array | Float64Array {
  const cell = record.raw(column);
  const values = cell.startsWith('f32:') ? new Float32Array(count) : new Float64Array(count);
  const bytes = Buffer.from(cell.slice(4), 'base64');
  if (!/^f(32|64):/.test(cell) || bytes.length !== values.byteLength) record.fail(column, 'is damaged');
  bytesOf(values).set(bytes);
  return values;
}

function shardIn(record: CsvRecord, whole: number[]): Row['shard'] {
  if (!record.raw('shard')) return undefined;
  const shard = parseShard(record.raw('shard'));
  return fitsIn(shard, whole) ? shard : record.fail('shard', 'is not like [4,16]@[4,0]');
}

function uncertaintyIn(record: CsvRecord): number | undefined {
  const share = record.number('uncertainty');
  return share === undefined || (share >= 0 && share < Infinity) ? share : record.fail('uncertainty', 'is not a share');
}

function parseRow(record: CsvRecord): Row {
  const kind = ROW_KINDS.find((known) => known === record.raw('kind')) ?? record.fail('kind', 'is unknown');
  const dtypeIn = (column: string): DType => {
    const name = record.raw(column);
    return isDType(name) ? name : record.fail(column, 'is unknown');
  };
  const count = (column: string): number => record.count(column) ?? record.fail(column, 'is empty');
  const sizes = /^\[([\d, ]*)\]$/.exec(record.raw('shape'))?.[1] ?? record.fail('shape', 'is not like [8,16]');
  const shape = sizes.match(/\d+/g)?.map(Number) ?? [];
  if (shape.length > MAX_AXES || !Number.isSafeInteger(elementCount(shape))) record.fail('shape', 'is too large');
  return {
    kind,
    name: record.text('name'),
    class: record.text('class'),
    slot: record.text('slot'),
    pass: record.count('pass'),
    call: record.count('call'),
    parent: record.count('parent'),
    tensor: count('tensor'),
    dtype: dtypeIn('dtype'),
    shape,
    max: record.number('max') ?? NaN,
    min: record.number('min') ?? NaN,
    mean: record.number('mean') ?? NaN,
    l2: record.number('l2') ?? record.fail('l2', 'is empty'),
    nan: count('nan'),
    posInf: count('posinf'),
    negInf: count('neginf'),
    compute: record.raw('compute') ? dtypeIn('compute') : undefined,
    stored: record.raw('layout') === 'stored',
    shard: shardIn(record, shape),
    source: record.text('source'),
    file: record.text('file'),
    sketch: decodeFloats(record, 'sketch', SKETCH_SIZE),
    sample: decodeFloats(record, 'sample', Math.min(elementCount(shape), SAMPLE_SIZE)),
    uncertainty: uncertaintyIn(record),
  };
}

export function readRows(file: string, maxBytes: number): Row[] {
  checkSize(file, maxBytes);
  const required = COLUMNS.filter((column) => column !== 'shard');
  return (
    blaming(file, () => quickRows(file, COLUMNS.join(), ROW_KINDS)) ??
    parseCsv(readText(file, maxBytes), file, required).records.map(parseRow)
  );
}

export function formatRows(rows: readonly Row[]): string {
  const cells = rows.map((row) => [
    ...[row.kind, row.name, row.class, row.slot, row.pass, row.call, row.parent, row.tensor],
    ...[row.dtype, `[${row.shape.join(',')}]`, row.max, row.min, row.mean, row.l2, row.nan, row.posInf, row.negInf],
    ...[row.compute, row.stored ? 'stored' : '', '', row.source, row.file],
    ...[encodeFloats(row.sketch, row.dtype), encodeFloats(row.sample, row.dtype)],
  ]);
  return formatCsv([COLUMNS, ...cells]);
}
