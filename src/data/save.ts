// Writes rows as MindRecord or as batch folders, whole or not at all.
import fs from 'node:fs';
import path from 'node:path';
import { setImmediate } from 'node:timers/promises';
import { checkCount, InputError } from '../errors';
import { npyHeader } from '../formats/npy-header';
import { writeFolder } from '../output';
import { batchFolder } from '../run/replay';
import { checkOptions } from '../suggest';
import { bytesOf } from '../tensor/source';
import { collate, groupsOf } from './batching';
import { decodeImage, isEncodedImage } from './decode';
import { MindRecordWriter, type MindRecordOptions } from './mindrecord/write';
import { isArray, isBytes, toArray, type Field, type NDArray, type Schema, type ValueLike } from './values';

type AnyRow = Record<string, ValueLike>;

export interface SaveOptions extends Partial<MindRecordOptions> {
  /** Add to the MindRecord set that is there. */
  append?: boolean;
  /** Write step_N/rank_M folders, with so many samples for each rank. */
  batchSize?: number;
  ranks?: number;
  /** What fills sequences up to the longest of their batch. */
  pad?: number;
  signal?: AbortSignal;
  onProgress?: (done: number) => void;
}

export interface Saved {
  rows: number;
  files: readonly string[];
  /** What was renamed or left out. */
  notes: string[];
}

/** Lets signals in now and then. */
function pacer({ signal, onProgress }: SaveOptions): (done: number) => Promise<void> | undefined {
  let last = performance.now();
  return (done) => {
    signal?.throwIfAborted();
    if (performance.now() - last < 50) return undefined;
    last = performance.now();
    onProgress?.(done);
    return setImmediate();
  };
}

function plainNames(names: string[], barred: RegExp, notes: string[]): string[] {
  const plain = names.map((name) => name.replace(barred, '_').slice(0, 200));
  return plain.map((one, at) => {
    const name = plain.indexOf(one) < at || !/[a-z\d]/i.test(one) || one === '__proto__' ? `${one}${at}` : one;
    if (name !== names[at]) notes.push(`the column "${names[at]}" is called ${name}`);
    return name;
  });
}

/** A first axis may differ from row to row. */
function fieldOf(value: ValueLike, name: string): Field {
  if (typeof value === 'string' || isBytes(value)) return { type: typeof value === 'string' ? 'string' : 'bytes' };
  const { dtype, shape } = toArray(value, undefined, name);
  return shape.length > 0
    ? { type: dtype, shape: [-1, ...shape.slice(1)] }
    : { type: dtype === 'int32' ? 'int64' : dtype };
}

/** MindRecord has fewer types, so the others become the next that holds them. */
function widened({ type, shape }: Field): Field {
  const wide = /^(float64|string|bytes)$/.test(type)
    ? type
    : type.includes('float')
      ? 'float32'
      : /int64|uint32/.test(type)
        ? 'int64'
        : 'int32';
  return shape ? { type: wide, shape: shape.map((size) => size || -1) } : { type: wide };
}

interface Rows {
  rows: Iterable<AnyRow>;
  schema?: Schema;
  count: () => number;
}

async function saveRecords({ rows, schema, count }: Rows, file: string, options: SaveOptions): Promise<Saved> {
  const { shards, indexFields, headerSize, pageSize, description, overwrite, append } = options;
  const [notes, pace] = [[] as string[], pacer(options)];
  const start = (fields: Schema): { writer: MindRecordWriter; names: Map<string, string>; total: number } => {
    const plain = plainNames(Object.keys(fields), /\W/g, notes);
    const names = new Map(Object.keys(fields).map((name, at) => [name, plain[at]!]));
    const own = Object.fromEntries(Object.entries(fields).map(([name, field]) => [names.get(name)!, widened(field)]));
    const writer = append
      ? MindRecordWriter.append(file)
      : MindRecordWriter.create(file, {
          schema: own,
          shards,
          indexFields: indexFields?.map((name) => names.get(name) ?? name),
          headerSize,
          pageSize,
          description,
          overwrite,
        });
    return { writer, names, total: writer.files.length > 1 && !append ? count() : 0 };
  };
  const known = options.schema ?? schema;
  let state = known && start(known);
  try {
    for (const row of rows) {
      state ??= start(Object.fromEntries(Object.entries(row).map(([name, value]) => [name, fieldOf(value, name)])));
      const { writer, names, total } = state;
      // Shards are read one after another, so each gets one stretch of the rows.
      const shard = writer.count < total ? Math.floor((writer.count * writer.files.length) / total) : undefined;
      writer.add(
        Object.fromEntries(Object.entries(row).map(([name, value]) => [names.get(name) ?? name, value])),
        shard,
      );
      const pause = pace(writer.count);
      if (pause) await pause;
    }
    if (!state) throw new InputError(file, 'would have no rows, and there is no schema');
    state.writer.commit();
    return { rows: state.writer.count, files: state.writer.files, notes };
  } finally {
    state?.writer.abort();
  }
}

const holdsOnlyBatches = (folder: string): boolean =>
  fs
    .readdirSync(folder, { recursive: true })
    .every((name) => /^step_\d+([\\/]rank_\d+([\\/][^\\/]+\.npy)?)?$/.test(String(name)));

async function saveBatches({ rows, schema }: Rows, folder: string, options: SaveOptions): Promise<Saved> {
  const [size, ranks, pace] = [
    checkCount('batch size', options.batchSize!, 1),
    checkCount('ranks', options.ranks ?? 1, 1),
    pacer(options),
  ];
  const saved: Saved = { rows: 0, files: [folder], notes: [] };
  const numeric = (row: AnyRow, at: number): AnyRow =>
    Object.fromEntries(
      Object.entries(row).flatMap(([name, value]) =>
        typeof value === 'string'
          ? []
          : [
              [
                name,
                !isBytes(value)
                  ? value
                  : isEncodedImage(value)
                    ? decodeImage(value, { label: `${name} of row ${saved.rows + at}` })
                    : toArray(value),
              ],
            ],
      ),
    );
  await writeFolder(folder, { overwrite: options.overwrite, isOurs: holdsOnlyBatches }, async (into) => {
    let [index, names]: [number, string[] | undefined] = [0, undefined];
    for (const group of groupsOf(rows, size)) {
      const arrays = Object.entries(collate(group.map(numeric), { pad: options.pad }, schema)).filter(
        (entry): entry is [string, NDArray] => isArray(entry[1]),
      );
      if (!names)
        for (const [name, value] of Object.entries(group[0]!))
          if (typeof value === 'string') saved.notes.push(`the column "${name}" is text, and is left out`);
      names ??= plainNames(
        arrays.map(([name]) => name),
        /^\.|[^\p{L}\p{N}_.-]/gu,
        saved.notes,
      );
      const place = batchFolder(into, Math.floor(index / ranks), index++ % ranks);
      fs.mkdirSync(place, { recursive: true });
      for (const [at, [, { dtype, shape, data }]] of arrays.entries())
        fs.writeFileSync(
          path.join(place, `${names[at]}.npy`),
          Buffer.concat([npyHeader(dtype, shape)!, bytesOf(data)]),
        );
      await pace((saved.rows += group.length));
    }
    if (!names?.length) throw new InputError(folder, 'would hold nothing: there are no rows with numbers');
    if (index % ranks) saved.notes.push(`the last step has batches for only ${index % ranks} of the ${ranks} ranks`);
  });
  return saved;
}

const FOR_RECORDS = ['schema', 'shards', 'indexFields', 'headerSize', 'pageSize', 'description', 'append'] as const;
const FOR_BATCHES = ['batchSize', 'ranks', 'pad'] as const;

export function save(rows: Rows, destination: string, options: SaveOptions): Promise<Saved> {
  checkOptions('save', options, [...FOR_RECORDS, ...FOR_BATCHES, 'overwrite', 'signal', 'onProgress']);
  const toBatches = options.batchSize !== undefined;
  if (!toBatches && /[\\/]$/.test(destination))
    throw new InputError(destination, 'is a folder of batches, which needs a batch size');
  const odd = (toBatches ? FOR_RECORDS : FOR_BATCHES).find((key) => options[key] !== undefined);
  if (odd)
    throw new InputError(
      odd,
      toBatches ? 'is for MindRecord, not for batch folders' : 'is for batch folders, which need a batch size',
    );
  return (toBatches ? saveBatches : saveRecords)(rows, destination, options);
}
