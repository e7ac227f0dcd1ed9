// Reads a statistic.csv that is still as a probe wrote it, many times faster than a CSV parser does. It refuses
// nothing: any other file is left to that parser, which also gives the messages.
import fs from 'node:fs';
import { DTYPES, elementCount, type DType } from '../tensor/dtype';
import { SAMPLE_SIZE, SKETCH_SIZE } from '../tensor/fingerprint';
import { fitsIn, parseShard, type Row, type RowKind } from './row';

const TEXT = String.raw`((?:[^\s,"'][^,"\r\n]*)?|"[^\s"'][^"\r\n]*")`;
const COUNT = String.raw`(\d{0,15})`;
const NUMBER = String.raw`(-?\d+(?:\.\d+)?(?:e[-+]?\d+)?|nan)`;
const SHARD = String.raw`("\[[\d,]{0,60}\]@\[[\d,]{0,60}\]"|\[\d{0,15}\]@\[\d{0,15}\]|)`;

/** All of a line that comes before its sketch's values. */
const HEAD = new RegExp(
  [
    ...['([a-z_]+)', TEXT, TEXT, TEXT, COUNT, COUNT, COUNT, String.raw`(\d{1,15})`, String.raw`(\w+)`],
    String.raw`("\[[\d,]{1,60}\]"|\[\d{0,15}\])`,
    ...[NUMBER, NUMBER, NUMBER, NUMBER, String.raw`(\d{1,15}),(\d{1,15}),(\d{1,15})`],
    ...[String.raw`(\w*)`, '(stored|)', SHARD, TEXT, TEXT, 'f(32|64):'],
  ].join(','),
  'y',
);
/** The last cell, in a file that has a column for it. */
const UNCERTAINTY = /^,(\d+\.\d+(?:e-\d+)?)?$/;
/** The file is read through a window of this size, which is also the longest line. */
const WINDOW = 1 << 20;

/** A part of a text keeps all of it in memory, and here that is a whole window. */
const copyOf = (part: string): string => Buffer.from(part, 'latin1').toString('latin1');

function cached<T>(make: (key: string) => T): (key: string) => T {
  const known = new Map<string, T>();
  let [lastKey, last] = ['', make('')];
  return (key) => {
    if (key === lastKey) return last;
    lastKey = key;
    last = known.get(key) ?? known.set(copyOf(key), make(key)).get(key)!;
    return last;
  };
}

/** Each as Latin-1. It ends early, with undefined, at a line that is too long or has no end. */
function* linesIn(file: string): Generator<string | undefined, void> {
  const [descriptor, window] = [fs.openSync(file, 'r'), Buffer.allocUnsafe(WINDOW)];
  try {
    for (let position = 0, size; (size = fs.readSync(descriptor, window, 0, WINDOW, position));) {
      const text = window.toString('latin1', 0, window.lastIndexOf(10, size - 1) + 1);
      if (!text) {
        yield undefined;
        return;
      }
      for (let at = 0, end; at < text.length; at = end + 1) yield text.slice(at, (end = text.indexOf('\n', at)));
      position += text.length;
    }
  } finally {
    fs.closeSync(descriptor);
  }
}

type Values = Float32Array | Float64Array;

/** Decodes into large buffers, as making one for each row would take most of the time. */
class Floats {
  private memory = new ArrayBuffer(0);
  private bytes = Buffer.from(this.memory);
  private filled = 0;
  /** A layer's output is mostly the next row too, as an input. The two then share their values. */
  private last?: { text: string; count: number; wide: boolean; values: Values };
  /** Where in the line the last values ended. */
  end = 0;

  take(line: string, at: number, count: number, wide: boolean): Values | undefined {
    const size = count * (wide ? 8 : 4);
    this.end = at + 4 * Math.ceil(size / 3);
    const [text, { last }] = [line.slice(at, this.end), this];
    if (last?.count === count && last.wide === wide && last.text === text) return last.values;
    if (this.filled + size + 8 > this.bytes.length) {
      this.memory = new ArrayBuffer(1 << 16);
      [this.bytes, this.filled] = [Buffer.from(this.memory), 0];
    }
    const start = this.filled;
    this.filled += (size + 7) & ~7;
    if (this.bytes.write(text, start, 'base64') !== size) return undefined;
    const values = wide ? new Float64Array(this.memory, start, count) : new Float32Array(this.memory, start, count);
    this.last = { text, count, wide, values };
    return values;
  }
}

const optional = (cell: string): number | undefined => (cell === '' ? undefined : Number(cell));

export function quickRows(file: string, header: string, kinds: readonly RowKind[]): Row[] | undefined {
  let plain = true;
  const decoded = (cell: string): string => {
    const text = Buffer.from(cell.startsWith('"') ? cell.slice(1, -1) : cell, 'latin1').toString();
    plain &&= !text.includes('\ufffd') && text === text.trim();
    return text;
  };
  const [nameOf, classOf, slotOf, sourceOf, fileOf] = [
    cached(decoded),
    cached(decoded),
    cached(decoded),
    cached(decoded),
    cached(decoded),
  ];
  const shapeOf = cached((cell) => cell.match(/\d+/g)?.map(Number) ?? []);
  const shardOf = cached(parseShard);
  const kindOf = cached((cell) => kinds.find((kind) => kind === cell));
  const dtypeOf = cached((cell) => Object.keys(DTYPES).find((dtype) => dtype === cell) as DType | undefined);
  const [sketches, samples] = [new Floats(), new Floats()];
  let rows: Row[] | undefined;
  let hasEstimates = false;
  for (const line of linesIn(file)) {
    if (line === undefined) return undefined;
    if (!rows) {
      hasEstimates = line.trimEnd() === `${header},uncertainty`;
      if (!hasEstimates && line.trimEnd() !== header) return undefined;
      rows = [];
      continue;
    }
    HEAD.lastIndex = 0;
    const cells = HEAD.exec(line);
    if (!cells) return undefined;
    const kind = kindOf(cells[1]!);
    const dtype = dtypeOf(cells[9]!);
    const compute = cells[18] ? dtypeOf(cells[18]) : undefined;
    const shape = shapeOf(cells[10]!);
    const count = elementCount(shape);
    const shard = cells[20] ? shardOf(cells[20]) : undefined;
    if (shard && !fitsIn(shard, shape)) return undefined;
    const sketch = sketches.take(line, HEAD.lastIndex, SKETCH_SIZE, cells[23] === '64');
    const wide = line.startsWith(',f64:', sketches.end);
    if (!wide && !line.startsWith(',f32:', sketches.end)) return undefined;
    const sample = samples.take(line, sketches.end + 5, Math.min(count, SAMPLE_SIZE), wide);
    if (!kind || !dtype || (cells[18] && !compute) || !sketch || !sample || !Number.isSafeInteger(count))
      return undefined;
    const end = line.length - Number(line.endsWith('\r'));
    const lastCell = hasEstimates ? UNCERTAINTY.exec(line.slice(samples.end, end)) : undefined;
    if (hasEstimates ? !lastCell : end !== samples.end) return undefined;
    rows.push({
      kind,
      name: nameOf(cells[2]!),
      class: classOf(cells[3]!),
      slot: slotOf(cells[4]!),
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
      shard,
      source: sourceOf(cells[21]!),
      file: fileOf(cells[22]!),
      sketch,
      sample,
      uncertainty: optional(lastCell?.[1] ?? ''),
    });
  }
  return plain ? rows : undefined;
}
