// Writes a set of MindRecord files. Nothing appears under its name, and nothing is replaced, before `commit`.
import fs from 'node:fs';
import path from 'node:path';
import { asInputError, checkCount, InputError } from '../../errors';
import { refuseExisting } from '../../files';
import { checkChoice, checkOptions } from '../../suggest';
import type { Schema, ValueLike } from '../values';
import { Codec } from './codec';
import { MAX_SHARDS, readHeader, RECORD_TYPES, SIZES, type Header, type RecordField } from './header';
import { faultOfIndex } from './index-file';
import { MindRecordReader, shardsOf } from './read';
import { ShardWriter } from './shard-writer';

export interface MindRecordOptions {
  schema: Schema;
  /** With more than 1, each file's name ends in its number. */
  shards?: number;
  /** Default: all fields that are one number or string. */
  indexFields?: readonly string[];
  /** In bytes. Defaults: 16 MiB and 32 MiB. A row must fit into a page. */
  headerSize?: number;
  pageSize?: number;
  description?: string;
  overwrite?: boolean;
}

function checkedSchema(schema: Schema): Record<string, RecordField> {
  const fields = Object.entries(schema).sort(([x], [y]) => (x < y ? -1 : 1));
  if (fields.length === 0 || fields.length > 100)
    throw new InputError('schema', `has ${fields.length} fields, not 1 to 100`);
  for (const [name, { type, shape }] of fields) {
    if (!/^\w+$/.test(name) || name === '__proto__')
      throw new InputError('schema', `"${name}" is not a name of letters, digits and "_"`);
    checkChoice(`the type of ${name}`, type, RECORD_TYPES);
    const fits =
      !shape ||
      (/\d/.test(type) &&
        shape.length > 0 &&
        shape.every(
          (size, axis) => Number.isInteger(size) && (size > 0 || (size === -1 && shape.indexOf(-1) === axis)),
        ));
    if (!fits)
      throw new InputError(
        'schema',
        `${name} cannot have the shape [${shape.join(', ')}]: only numbers have one, with at most one −1`,
      );
  }
  return Object.fromEntries(
    fields.map(([name, { type, shape }]) => [name, { ...(shape && { shape }), type } as RecordField]),
  );
}

function sizeFor(what: 'header' | 'page', given: number | undefined): number {
  const { least, usual, most } = SIZES[what];
  if (given === undefined || (Number.isInteger(given) && given >= least && given <= most && given % 4 === 0))
    return given ?? usual;
  throw new InputError(`${what} size`, `is ${given}, not a multiple of 4 from ${least} to ${most}`);
}

export class MindRecordWriter {
  private readonly shards: ShardWriter[];
  private readonly codec: Codec;
  private readonly pageSize: number;
  private last?: ShardWriter;
  private done = false;
  /** The rows written so far. */
  count = 0;

  private constructor(
    readonly files: readonly string[],
    headers: Header[],
    appends: boolean,
  ) {
    this.shards = headers.map((header, id) => new ShardWriter(files[id]!, header, appends));
    [this.codec, this.pageSize] = [new Codec(headers[0]!), headers[0]!.page_size];
  }

  static create(file: string, options: MindRecordOptions): MindRecordWriter {
    checkOptions('MindRecordWriter', options, [
      'schema',
      'shards',
      'indexFields',
      'headerSize',
      'pageSize',
      'description',
      'overwrite',
    ]);
    const [schema, count] = [checkedSchema(options.schema), checkCount('shards', options.shards ?? 1, 1)];
    if (count > MAX_SHARDS) throw new InputError('shards', `is ${count} (limit ${MAX_SHARDS})`);
    const blobs = Object.keys(schema)
      .filter((name) => schema[name]!.shape ?? schema[name]!.type === 'bytes')
      .sort();
    const scalars = Object.keys(schema).filter((name) => !blobs.includes(name));
    const keys = [...new Set(options.indexFields ?? scalars)].map((name) =>
      checkChoice('an index field', name, scalars),
    );
    const files = Array.from({ length: count }, (_, id) =>
      count > 1 ? file + String(id).padStart(String(count - 1).length, '0') : file,
    );
    for (const one of files.flatMap((name) => [name, `${name}.db`])) {
      if (!options.overwrite) refuseExisting(one);
      else if (fs.existsSync(one) && fs.statSync(one).isDirectory())
        throw new InputError(one, 'is a folder, not a file');
    }
    const headers = files.map((_, id): Header => ({
      header_size: sizeFor('header', options.headerSize),
      index_fields: keys.map((name) => ({ index_field: name, schema_id: 0 })),
      page: [],
      page_size: sizeFor('page', options.pageSize),
      compression_size: 0,
      schema: [{ blob_fields: blobs, desc: options.description ?? '', schema }],
      shard_addresses: files.map((one) => path.basename(one)),
      shard_id: id,
      statistics: null,
      version: '3.0',
    }));
    return new MindRecordWriter(files, headers, false);
  }

  /** Adds to the set that `file` belongs to, in a copy that replaces it on `commit`. */
  static append(file: string): MindRecordWriter {
    const files = shardsOf(file);
    new MindRecordReader(file); // It refuses a set that is cut short.
    for (const shard of files)
      if (faultOfIndex(shard)) throw new InputError(`${shard}.db`, `the index ${faultOfIndex(shard)}`);
    return new MindRecordWriter(files, files.map(readHeader), true);
  }

  /** A fault of the disk ends the whole write. */
  private guarded(action: () => void): void {
    if (this.done) throw new InputError(this.files[0]!, 'has been committed or given up');
    try {
      if (this.count === 0) fs.mkdirSync(path.dirname(this.files[0]!), { recursive: true });
      action();
    } catch (error) {
      this.abort();
      throw asInputError(this.files[0]!, error);
    }
  }

  /** A row that breaks the schema throws, and leaves the writer as it was. */
  add(row: Record<string, ValueLike>, shard = this.shards.length - 1): void {
    let encoded: ReturnType<Codec['encode']>;
    try {
      encoded = this.codec.encode(row);
    } catch (error) {
      throw error instanceof InputError
        ? new InputError(this.files[0]!, `row ${this.count}: ${error.subject} ${error.reason}`)
        : error;
    }
    const { raw, blob, scalars, saved } = encoded;
    const [size, writer] = [8 + Math.max(raw.length, blob.length), this.shards[shard]];
    if (size > this.pageSize)
      throw new InputError(
        this.files[0]!,
        `row ${this.count} takes ${size} bytes, but a page has ${this.pageSize}; raise the page size`,
      );
    if (!writer) throw new InputError('shard', `is ${shard}, but there are ${this.shards.length}`);
    this.guarded(() => {
      if (this.last !== writer) this.last?.pause();
      (this.last = writer).add(raw, blob, scalars, saved);
    });
    this.count++;
  }

  /** As MindSpore does, it gives each shard one stretch of these rows. */
  write(rows: readonly Record<string, ValueLike>[]): this {
    rows.forEach((row, at) => this.add(row, Math.floor((at * this.shards.length) / rows.length)));
    return this;
  }

  commit(): void {
    this.guarded(() => {
      for (const shard of this.shards) shard.finish();
      // Old shards go first, so that a kill between the renames cannot leave a mixed set that looks whole.
      if (this.shards.length > 1) for (const file of this.files) fs.rmSync(file, { force: true });
    });
    this.done = true;
    for (const { file, temporaries } of this.shards)
      [`${file}.db`, file].forEach((name, at) => fs.renameSync(temporaries[at]!, name));
  }

  abort(): void {
    if (!this.done) for (const shard of this.shards) shard.discard();
    this.done = true;
  }
}
