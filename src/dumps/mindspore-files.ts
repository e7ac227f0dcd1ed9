// The files of one iteration of MindSpore's Dump: npy files named after their kernels, and statistic.csv.
import fs from 'node:fs';
import path from 'node:path';
import { blaming } from '../errors';
import { parseCsv, type CsvRecord } from '../formats/csv';
import { openNpy } from '../formats/npy';
import { readText } from '../formats/text';
import { dtypeNamed, fromStatistics, fromTensor, type Values } from './dump';

const MAX_BYTES = 500 << 20;
const FILE = /^([^.]+)\.([^.]+)\.\d+\.\d+\.(\d+)\.(input|output)\.(\d+)\.[^.]+(?:\.([^.]+))?\.npy$/;

export interface KernelTensor {
  type: string;
  /** With underscores for slashes. */
  kernel: string;
  time: number;
  side: 'input' | 'output';
  slot: string;
  values(): Promise<Values>;
}

export const flatName = (name: string): string => name.replace(/[/\\. ]/g, '_');

const linesOf = (file: string): string[] =>
  fs.existsSync(file)
    ? readText(file, MAX_BYTES)
        .split('\n')
        .map((line) => line.trim())
        .filter(Boolean)
    : [];

/** The kernels' full names in the order they ran. */
export function executionOrder(rankFolder: string, graph: string): string[] {
  return linesOf(path.join(rankFolder, 'execution_order', `ms_execution_order_graph_${graph}.csv`)).slice(1);
}

function fromRecord(record: CsvRecord, columns: string[]): KernelTensor[] {
  const find = (name: string): string => columns.find((column) => column.trim().toLowerCase() === name) ?? name;
  const statistic = (name: string): number | undefined =>
    /^(null|none|n\/a)$/i.test(record.raw(find(name))) ? undefined : record.number(find(name));
  const dtype = dtypeNamed(record.raw('data type'));
  const shape = record.raw('shape').match(/\d+/g)?.map(Number) ?? [];
  const [max, min, mean, l2, nan, posInf, negInf] = [
    'max value',
    'min value',
    'avg value',
    'l2norm value',
    'nan count',
    'positive inf count',
    'negative inf count',
  ].map(statistic);
  if (!dtype || (max ?? min ?? mean ?? l2) === undefined) return [];
  const values = fromStatistics(dtype, shape, { max, min, mean, l2, nan, posInf, negInf });
  const side = /^in/i.test(record.raw(find('io')) || record.raw(find('input/output'))) ? 'input' : 'output';
  return [
    {
      type: record.text('op type'),
      kernel: flatName(record.text('op name')),
      time: Number(record.raw(find('timestamp'))) || 0,
      side,
      slot: record.raw('slot'),
      values: () => Promise.resolve(values),
    },
  ];
}

export function holdsKernels(folder: string): boolean {
  const names = blaming(folder, () => fs.readdirSync(folder));
  const table = path.join(folder, 'statistic.csv');
  return (
    names.some((name) => FILE.test(name) || name === 'mapping.csv') ||
    (fs.existsSync(table) && /op type/i.test(readText(table, MAX_BYTES).slice(0, 4096)))
  );
}

/** Of a tensor that is there twice, as after a second run into one folder, the later. A file is preferred to a row. */
export function kernelTensors(folder: string): KernelTensor[] {
  const table = path.join(folder, 'statistic.csv');
  const parsed = fs.existsSync(table)
    ? parseCsv(readText(table, MAX_BYTES), table, ['op type', 'op name', 'slot', 'data type', 'shape'])
    : undefined;
  const rows =
    parsed?.records.flatMap((record) =>
      record.raw('op type') === 'Op Type' ? [] : fromRecord(record, parsed.columns),
    ) ?? [];
  const originals = new Map(
    linesOf(path.join(folder, 'mapping.csv')).map((line) => [
      line.slice(0, line.indexOf(',')),
      line.slice(line.indexOf(',') + 1),
    ]),
  );
  const files = blaming(folder, () => fs.readdirSync(folder)).flatMap((name): KernelTensor[] => {
    const [, type, kernel, time, side, slot, dtype = ''] = FILE.exec(originals.get(name) ?? name) ?? [];
    const file = path.join(folder, name);
    return type
      ? [
          {
            type,
            kernel: kernel!,
            time: Number(time),
            side: side as 'input',
            slot: slot!,
            values: async () => fromTensor(await openNpy(file), file, dtypeNamed(dtype)),
          },
        ]
      : [];
  });
  const ordered = [rows, files].flatMap((some) => some.sort((x, y) => x.time - y.time));
  return [...new Map(ordered.map((one) => [`${one.kernel} ${one.side} ${one.slot}`, one])).values()];
}
