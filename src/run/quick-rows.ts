// Reads a statistic.csv that is still as a probe wrote it, many times faster than a CSV parser does. It refuses
// nothing: any other file is left to that parser, which also gives the messages.
import { DTYPES, elementCount, type DType } from '../tensor/dtype';
import { SAMPLE_SIZE, SKETCH_SIZE } from '../tensor/fingerprint';
import type { Row, RowKind } from './rows';

const TEXT = String.raw`((?:[^\s,"'][^,"\r\n]*)?|"[^\s"'][^"\r\n]*")`;
const COUNT = String.raw`(\d{0,15})`;
const NUMBER = String.raw`(-?\d+(?:\.\d+)?(?:e[-+]?\d+)?|nan)`;

/** All of a line that comes before its sketch's values. */
const HEAD = new RegExp(
  [
    ...['([a-z_]+)', TEXT, TEXT, TEXT, COUNT, COUNT, COUNT, String.raw`(\d{1,15})`, String.raw`(\w+)`],
    String.raw`("\[[\d,]{1,60}\]"|\[\d{0,15}\])`,
    ...[NUMBER, NUMBER, NUMBER, NUMBER, String.raw`(\d{1,15}),(\d{1,15}),(\d{1,15})`],
    ...[String.raw`(\w*)`, '(stored|)', '', TEXT, TEXT, 'f(32|64):'],
  ].join(','),
  'y',
);
const MAX_HEAD = 4096;

function cached<T>(make: (key: string) => T): (key: string) => T {
  const known = new Map<string, T>();
  return (key) => known.get(key) ?? known.set(key, make(key)).get(key)!;
}

const optional = (cell: string): number | undefined => (cell === '' ? undefined : Number(cell));

export function quickRows(bytes: Buffer, header: string, kinds: readonly RowKind[]): Row[] | undefined {
  let at = bytes.indexOf(10) + 1;
  if (bytes.toString('latin1', 0, at).trimEnd() !== header) return undefined;
  let plain = true;
  const text = cached((cell) => {
    const decoded = Buffer.from(cell.startsWith('"') ? cell.slice(1, -1) : cell, 'latin1').toString();
    plain &&= !decoded.includes('\ufffd') && decoded === decoded.trim();
    return decoded;
  });
  const shapeOf = cached((cell) => cell.match(/\d+/g)?.map(Number) ?? []);
  const kindOf = cached((cell) => kinds.find((kind) => kind === cell));
  const dtypeOf = cached((cell) => Object.keys(DTYPES).find((dtype) => dtype === cell) as DType | undefined);
  // All values share one buffer, as making one for each row would take most of the time.
  const values = Buffer.allocUnsafeSlow(bytes.length);
  let filled = 0;
  const floats = (count: number, wide: boolean): Float32Array | Float64Array | undefined => {
    const [size, start] = [count * (wide ? 8 : 4), filled];
    const end = at + 4 * Math.ceil(size / 3);
    if (end > bytes.length || values.write(bytes.toString('latin1', at, end), start, 'base64') !== size)
      return undefined;
    at = end;
    filled += (size + 7) & ~7;
    return new (wide ? Float64Array : Float32Array)(values.buffer, start, count);
  };

  const rows: Row[] = [];
  while (at < bytes.length) {
    HEAD.lastIndex = 0;
    const cells =
      HEAD.exec(bytes.toString('latin1', at, at + 320)) ?? HEAD.exec(bytes.toString('latin1', at, at + MAX_HEAD));
    if (!cells) return undefined;
    const [kind, dtype, compute, shape] = [
      kindOf(cells[1]!),
      dtypeOf(cells[9]!),
      cells[18] ? dtypeOf(cells[18]) : undefined,
      shapeOf(cells[10]!),
    ];
    const count = elementCount(shape);
    at += cells[0].length;
    const sketch = floats(SKETCH_SIZE, cells[22] === '64');
    const mark = bytes.toString('latin1', at, (at += 5));
    const sample = floats(Math.min(count, SAMPLE_SIZE), mark === ',f64:');
    if (bytes[at] === 13) at++;
    if (!kind || !dtype || (cells[18] && !compute) || !sketch || !sample || !Number.isSafeInteger(count))
      return undefined;
    if (bytes[at++] !== 10 || (mark !== ',f32:' && mark !== ',f64:')) return undefined;
    rows.push({
      kind,
      name: text(cells[2]!),
      class: text(cells[3]!),
      slot: text(cells[4]!),
      pass: optional(cells[5]!),
      call: optional(cells[6]!),
      parent: optional(cells[7]!),
      tensor: Number(cells[8]),
      dtype,
      shape,
      max: Number(cells[11]),
      min: Number(cells[12]),
      mean: Number(cells[13]),
      l2: Number(cells[14]),
      nan: Number(cells[15]),
      posInf: Number(cells[16]),
      negInf: Number(cells[17]),
      compute,
      stored: cells[19] !== '',
      shard: undefined,
      source: text(cells[20]!),
      file: text(cells[21]!),
      sketch,
      sample,
    });
  }
  return plain ? rows : undefined;
}
