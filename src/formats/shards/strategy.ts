// MindSpore's parallel strategy files, protobuf or JSON, which say what part of each parameter a rank holds.
import fs from 'node:fs';
import path from 'node:path';
import { blaming, InputError } from '../../errors';
import { elementCount } from '../../tensor/dtype';
import { isCount, isShape, readBytes, sizeOf } from '../checkpoint';
import { bytesIn, fieldsOf, numberIn, varintAt, type Field } from '../protobuf';
import { readText } from '../text';
import { cellAt } from './assemble';

const MAX_STRATEGY_BYTES = 128 << 20;
const MAX_DEVICES = 1 << 16;

export interface Layout {
  name: string;
  stage: number;
  /** The ranks of one pipeline stage, as a grid. */
  devices: number[];
  /** For each axis of the tensor, the axes of the grid that cut it. They count from the last, and -1 is none. */
  axes: number[][];
  /** Among how many ranks optimizer parallelism cuts the rows again: 0 for none, and -1 for all that could. */
  optimizerShards: number;
  /** Cut by hand, or by fields, as for recommenders' tables. */
  irregular: boolean;
}

/** A repeated number, packed or not. */
function numbersIn(message: Buffer): number[] {
  return fieldsOf(message).flatMap(({ value }) => {
    if (typeof value === 'bigint') return [Number(value)];
    const numbers: number[] = [];
    for (let at = 0, number: bigint; at < value.length; numbers.push(Number(number)))
      [number, at] = varintAt(value, at);
    return numbers;
  });
}

function fromProtobuf(bytes: Buffer): Layout[] {
  const inner = (fields: Field[], number: number): Field[] => fieldsOf(bytesIn(fields, number)[0] ?? Buffer.alloc(0));
  const top = fieldsOf(bytes);
  const stage = numberIn(inner(inner(top, 2), 2), 1);
  return bytesIn(top, 3)
    .map(fieldsOf)
    .map((item) => {
      const layout = inner(item, 2);
      const maps = bytesIn(layout, 2).map(numbersIn);
      return {
        name: String(bytesIn(item, 1)[0]),
        stage,
        devices: bytesIn(layout, 1).map(numbersIn)[0] ?? [],
        axes: maps.length > 1 ? maps.filter(({ length }) => length > 0) : (maps[0] ?? []).map((axis) => [axis]),
        optimizerShards: numberIn(layout, 6) === 0 ? 0 : numberIn(layout, 7),
        irregular: numberIn(layout, 5) > 0 || bytesIn(layout, 3).some(({ length }) => length > 0),
      };
    });
}

interface JsonStrategy {
  parallel_strategy_item?: Record<string, { stage: number }>;
  parallel_layout_item?: Record<
    string,
    {
      dev_matrix: number[];
      tensor_map: (number | number[])[];
      opt_weight_shard_step: number;
      opt_weight_shard_size: number;
      field: number;
      param_split_shape?: number[];
    }
  >;
}

function fromJson(content: JsonStrategy): Layout[] {
  const stage = Object.values(content.parallel_strategy_item ?? {})[0]?.stage ?? 0;
  return Object.entries(content.parallel_layout_item ?? {}).map(([name, item]) => ({
    name,
    stage,
    devices: item.dev_matrix,
    axes: item.tensor_map.map((axis) => [axis].flat()),
    optimizerShards: item.opt_weight_shard_step ? item.opt_weight_shard_size : 0,
    irregular: item.field > 0 || (item.param_split_shape ?? []).length > 0,
  }));
}

export function readStrategy(file: string): Layout[] {
  if (sizeOf(file) > MAX_STRATEGY_BYTES) throw new InputError(file, `is over ${MAX_STRATEGY_BYTES} bytes long`);
  const layouts = blaming(file, () =>
    file.endsWith('.json')
      ? fromJson(JSON.parse(readText(file, MAX_STRATEGY_BYTES)) as JsonStrategy)
      : fromProtobuf(readBytes(file, 0, sizeOf(file))),
  );
  if (layouts.length === 0) throw new InputError(file, 'is a strategy file without layouts');
  return layouts.map((layout) => {
    // A file that was merged from the stages' files puts each stage's number before the names.
    const [, stage = layout.stage, name] = /^(?:(\d+)-)?([^]*)$/.exec(layout.name)!;
    const { devices, axes, optimizerShards } = layout;
    const used = axes.flat().filter((axis) => axis !== -1);
    const isSound =
      isShape(devices) &&
      !devices.includes(0) &&
      isCount(Number(stage)) &&
      (Number(stage) + 1) * elementCount(devices) <= MAX_DEVICES &&
      isCount(optimizerShards + 1) &&
      new Set(used).size === used.length &&
      used.every((axis) => isCount(axis) && axis < devices.length);
    if (!isSound) throw new InputError(file, `has a damaged layout for "${name}"`);
    return { ...layout, name: name!, stage: Number(stage) };
  });
}

/** MindFormers writes output/strategy beside output/checkpoint, which holds the ranks' folders. */
export function strategyFilesNear(folder: string): string[] {
  const filesIn = (place: string, pattern: RegExp): string[] =>
    (fs.statSync(place, { throwIfNoEntry: false })?.isDirectory() ? fs.readdirSync(place) : [])
      .filter((name) => pattern.test(name))
      .sort()
      .map((name) => path.join(place, name));
  const found = [
    filesIn(folder, /strategy.*\.(ckpt|json)$/),
    ...['strategy', '../strategy'].map((place) => filesIn(path.join(folder, place), /\.(ckpt|json)$/)),
  ];
  return found.find(({ length }) => length > 0) ?? [];
}

export interface Cells {
  /** How many shards lie along each axis of the tensor. */
  counts: number[];
  /** For each shard in row-major order, the ranks that hold it. */
  holders: number[][];
}

/** undefined if optimizer parallelism does not divide the ranks that hold one slice. */
export function cellsOf({ stage, devices, axes, optimizerShards }: Layout): Cells | undefined {
  const cutting = axes.map((own) => own.filter((axis) => axis !== -1).map((axis) => devices.length - 1 - axis));
  const slices = cutting.map((own) => elementCount(own.map((axis) => devices[axis]!)));
  const copies = elementCount(devices) / elementCount(slices);
  const again = axes.length === 0 ? 1 : optimizerShards === -1 ? copies : optimizerShards || 1;
  if (copies % again) return undefined;
  const counts = slices.map((count, axis) => (axis === 0 ? count * again : count));
  const holders = Array.from({ length: elementCount(counts) }, (): number[] => []);
  const seen = new Map<string, number>();
  for (let rank = 0; rank < elementCount(devices); rank++) {
    const place = cellAt(rank, devices);
    const slice = cutting.map((own) => own.reduce((index, axis) => index * devices[axis]! + place[axis]!, 0));
    // The ranks with the same slice take turns, in order, at the optimizer's shards of its rows.
    const copy = seen.get(slice.join()) ?? 0;
    seen.set(slice.join(), copy + 1);
    const cell = slice.map((index, axis) => (axis === 0 ? index * again + (copy % again) : index));
    holders[cell.reduce((index, own, axis) => index * counts[axis]! + own, 0)]!.push(
      stage * elementCount(devices) + rank,
    );
  }
  return { counts, holders };
}
