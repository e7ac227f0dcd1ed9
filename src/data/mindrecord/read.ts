// Reads MindRecord files, in order, by position, or page by page within a category.
import fs from 'node:fs';
import path from 'node:path';
import { checkCount, InputError } from '../../errors';
import { checkChoice } from '../../suggest';
import { indexed, type Row, type Schema, type Source } from '../values';
import { FileWindow, locator } from '../window';
import { Codec } from './codec';
import { readHeader, startOf, type Header } from './header';
import { columnOf, faultOfIndex, query } from './index-file';

/** Rows that follow one another, each after its length. Where they begin is found as far as is needed. */
class Run {
  /** Of every 64th row, so that memory hardly grows with the file. */
  private readonly marks: number[];
  private next: [row: number, position: number];

  constructor(
    private readonly window: FileWindow,
    start: number,
    private readonly end: number,
  ) {
    [this.marks, this.next] = [[start], [0, start]];
  }

  read(row: number, what: string): Buffer {
    const mark = Math.min(row >> 6, this.marks.length - 1);
    let [at, position] = this.next[0] <= row && this.next[0] >= mark << 6 ? this.next : [mark << 6, this.marks[mark]!];
    for (; ; at++) {
      if (at === this.marks.length << 6) this.marks.push(position);
      const length = Number(this.window.read(position, 8, what).readBigUInt64LE());
      if (position + 8 + length > this.end)
        throw new InputError(this.window.file, `${what}, at byte ${position}, is damaged: it runs past its page`);
      position += 8 + length;
      if (at === row) return ((this.next = [at + 1, position]), this.window.read(position - length, length, what));
    }
  }
}

/** The files of the set that `file` belongs to. Names in a header are taken to lie beside it. */
export function shardsOf(file: string): string[] {
  const { shard_addresses: names, shard_id: own } = readHeader(file);
  return names.map((name, id) => {
    const shard = id === own ? file : path.join(path.dirname(file), path.basename(name));
    if (fs.existsSync(shard)) return shard;
    throw new InputError(
      shard,
      `is missing: it is shard ${id} of the ${names.length} that ${path.basename(file)} lists`,
    );
  });
}

export interface Category {
  id: number;
  name: string | number | bigint;
  count: number;
}

export class MindRecordReader {
  readonly schema: Schema;
  readonly indexFields: string[];
  readonly size: number;
  /** What MindSpore would refuse, though the rows can be read. */
  readonly warnings: string[] = [];
  private readonly shards: { file: string; first: number; count: number }[] = [];
  private readonly groups: { file: string; firstRow: number; count: number; raw: Run; blob: Run }[] = [];
  private readonly find: (index: number) => [number, number];
  private readonly codec: Codec;

  /** One file stands for all the shards of its set. Of a list, only those files are read. */
  constructor(files: string | readonly string[]) {
    const all = typeof files === 'string' ? shardsOf(files) : files;
    const headers = all.map(readHeader);
    const [first] = headers;
    if (!first) throw new InputError('MindRecord', 'needs at least one file');
    this.schema = first.schema[0].schema;
    this.indexFields = first.index_fields.map(({ index_field }) => index_field);
    this.codec = new Codec(first);
    headers.forEach((header, at) => {
      const fits =
        JSON.stringify([header.schema[0].schema, header.version]) === JSON.stringify([this.schema, first.version]);
      if (!fits || (typeof files === 'string' && header.shard_id !== at))
        throw new InputError(all[at]!, `does not belong to the same set as ${all[0]}`);
      this.addShard(all[at]!, header);
    });
    ({ size: this.size, find: this.find } = locator(this.groups.map(({ count }) => count)));
  }

  private addShard(file: string, header: Header): void {
    const [raws, blobs] = [new FileWindow(file), new FileWindow(file)];
    const places = new Map(
      header.page.flatMap((page) =>
        page.page_type === 'RAW_DATA'
          ? page.row_group_ids.map(({ id, offset }) => [id, { page, offset }] as const)
          : [],
      ),
    );
    const pages = header.page
      .filter(({ page_type }) => page_type === 'BLOB_DATA')
      .sort((x, y) => x.start_row_id - y.start_row_id);
    let count = 0;
    for (const page of pages.filter((one) => one.end_row_id !== one.start_row_id)) {
      const raw = places.get(page.page_type_id);
      const rows = page.end_row_id - page.start_row_id;
      if (
        !raw ||
        page.start_row_id !== count ||
        rows < 0 ||
        8 * rows > page.page_size ||
        Math.max(page.page_size, raw.page.page_size) > header.page_size
      )
        throw new InputError(file, `has a damaged entry for page ${page.page_id} in its header`);
      const run = (window: FileWindow, own: typeof page, offset: number): Run =>
        new Run(window, startOf(header, own) + offset, startOf(header, own) + own.page_size);
      this.groups.push({
        file,
        firstRow: count,
        count: rows,
        raw: run(raws, raw.page, raw.offset),
        blob: run(blobs, page, 0),
      });
      // A cut file fails at once, at the first row that it has lost.
      if ([page, raw.page].some((one) => startOf(header, one) + one.page_size > raws.size))
        for (let row = 0; row < rows; row++) this.read(this.groups.length - 1, row);
      count += rows;
    }
    const last = this.shards.at(-1);
    this.shards.push({ file, first: last ? last.first + last.count : 0, count });
    const [fault, name] = [faultOfIndex(file), path.basename(header.shard_addresses[header.shard_id] ?? '')];
    if (fault)
      this.warnings.push(`${file}.db: the index ${fault}; MindSpore needs it, and mg-data convert writes a new one`);
    if (name !== path.basename(file))
      this.warnings.push(`${file}: was written as ${name}, and MindSpore refuses it under another name`);
  }

  private read(group: number, row: number): Row {
    const { file, firstRow, raw, blob } = this.groups[group]!;
    const what = `row ${firstRow + row}`;
    const parts = [raw.read(row, what), blob.read(row, what)] as const;
    try {
      return this.codec.decode(...parts);
    } catch {
      throw new InputError(file, `${what} is damaged, or does not fit the schema`);
    }
  }

  at(index: number): Row {
    if (checkCount('row', index) >= this.size) throw new InputError('row', `is ${index}, but there are ${this.size}`);
    return this.read(...this.find(index));
  }

  *[Symbol.iterator](): Generator<Row, void> {
    for (let index = 0; index < this.size; index++) yield this.at(index);
  }

  private column(field: string): string {
    for (const { file, count } of this.shards) {
      const indexed = faultOfIndex(file) ?? query(file, 'SELECT COUNT(*) FROM INDEXES')[0]![0];
      if (indexed !== count)
        throw new InputError(
          `${file}.db`,
          typeof indexed === 'string'
            ? `the index ${indexed}`
            : `lists ${String(indexed)} rows, but its shard has ${count}`,
        );
    }
    return columnOf(checkChoice('index field', field, this.indexFields));
  }

  /** The values of an index field, ordered as MindSpore orders them: as text. */
  categories(field: string): Category[] {
    const [column, counts] = [this.column(field), new Map<Category['name'], number>()];
    for (const { file } of this.shards)
      for (const [name, count] of query(file, `SELECT ${column}, COUNT(*) FROM INDEXES GROUP BY 1`) as [
        string,
        number,
      ][])
        counts.set(name, (counts.get(name) ?? 0) + count);
    return [...counts]
      .sort(([x], [y]) => (String(x) < String(y) ? -1 : 1))
      .map(([name, count], id) => ({ id, name, count }));
  }

  /** Of the rows whose index field has that value, the `page`th lot of `size`, counted from 0. */
  page(field: string, name: Category['name'], page: number, size: number): Row[] {
    const [column, rows] = [this.column(field), [] as Row[]];
    let skip = checkCount('page', page) * checkCount('size', size, 1);
    for (const { file, first } of this.shards) {
      const where = `FROM INDEXES WHERE ${column} = ?`;
      const found = query(file, `SELECT ROW_ID ${where} ORDER BY 1 LIMIT ? OFFSET ?`, [name, size - rows.length, skip]);
      for (const [row] of found) rows.push(this.at(first + Number(row)));
      if (rows.length === size) break;
      skip = found.length > 0 ? 0 : skip - Number(query(file, `SELECT COUNT(*) ${where}`, [name])[0]![0]);
    }
    return rows;
  }
}

export function openMindRecord(files: string[]): Source {
  const shards = shardsOf(files[0]!);
  const other = files.find((file) => !shards.includes(file));
  if (other)
    throw new InputError(
      path.dirname(other),
      `holds more than one MindRecord set; name ${path.basename(files[0]!)} or ${path.basename(other)}`,
    );
  const reader = new MindRecordReader(files[0]!);
  return indexed({
    format: 'MindRecord',
    schema: reader.schema,
    size: reader.size,
    warnings: reader.warnings,
    at: (index) => reader.at(index),
  });
}
