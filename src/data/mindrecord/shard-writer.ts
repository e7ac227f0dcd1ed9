// Writes one MindRecord file and its index, under temporary names.
import fs from 'node:fs';
import { InputError } from '../../errors';
import { temporaryName } from '../../files';
import type { Row } from '../values';
import { startOf, type Header, type Page } from './header';
import { IndexWriter } from './index-file';

const BUFFER_BYTES = 1 << 18;

/** Gathers writes that follow one another. */
class Stream {
  private parts: Buffer[] = [];
  private start = 0;
  private end = 0;

  constructor(private readonly descriptor: number) {}

  write(position: number, bytes: Buffer): void {
    if (position !== this.end || this.end - this.start > BUFFER_BYTES) this.flush(position);
    const length = Buffer.alloc(8);
    length.writeUInt32LE(bytes.length);
    this.parts.push(length, bytes);
    this.end += 8 + bytes.length;
  }

  flush(next = 0): void {
    const bytes = Buffer.concat(this.parts.splice(0));
    for (let done = 0; done < bytes.length;)
      done += fs.writeSync(this.descriptor, bytes, done, bytes.length - done, this.start + done);
    this.start = this.end = next;
  }
}

export class ShardWriter {
  /** The temporary names of the index and of the data. */
  readonly temporaries: [string, string];
  private open?: { descriptor: number; index: IndexWriter; raws: Stream; blobs: Stream };
  private started = false;
  private raw?: Page;
  private blob?: Page;

  /** With `appends`, the header is that of the file as it is. */
  constructor(
    readonly file: string,
    private readonly header: Header,
    private readonly appends: boolean,
  ) {
    this.temporaries = [temporaryName(file, 2 * header.shard_id), temporaryName(file, 2 * header.shard_id + 1)];
    const last = (type: string): Page | undefined =>
      header.page
        .filter(({ page_type }) => page_type === type)
        .sort((x, y) => x.page_type_id - y.page_type_id)
        .at(-1);
    [this.raw, this.blob] = [last('RAW_DATA'), last('BLOB_DATA')];
  }

  private files(): NonNullable<ShardWriter['open']> {
    if (this.open) return this.open;
    const [index, data] = this.temporaries;
    if (!this.started) {
      this.discard();
      if (this.appends)
        [`${this.file}.db`, this.file].forEach(
          (file, at) => (
            fs.copyFileSync(file, this.temporaries[at]!, fs.constants.COPYFILE_FICLONE),
            fs.chmodSync(this.temporaries[at]!, fs.statSync(file).mode | 0o200)
          ),
        );
      else fs.writeFileSync(data, '');
    }
    this.started = true;
    const descriptor = fs.openSync(data, 'r+');
    return (this.open = {
      descriptor,
      index: new IndexWriter(index, this.header),
      raws: new Stream(descriptor),
      blobs: new Stream(descriptor),
    });
  }

  private newPage(type: Page['page_type'], last: Page | undefined, row = 0): Page {
    const { page: pages, shard_id } = this.header;
    const groups = type === 'BLOB_DATA' ? [{ id: 0, offset: 0 }] : [];
    return pages[
      pages.push({
        end_row_id: row,
        page_id: pages.length,
        page_size: 0,
        page_type: type,
        page_type_id: last ? last.page_type_id + 1 : 0,
        row_group_ids: groups,
        shard_id,
        start_row_id: row,
      }) - 1
    ]!;
  }

  /** A group of rows is one blob page and a stretch of one raw page, so a new one begins when either is full. */
  add(raw: Buffer, blob: Buffer, scalars: Row, saved: number): void {
    const { header } = this;
    const { index, raws, blobs } = this.files();
    const fits = (page: Page | undefined, bytes: Buffer): boolean =>
      page !== undefined && page.page_size + 8 + bytes.length <= header.page_size;
    if (!fits(this.raw, raw) || !fits(this.blob, blob)) {
      this.blob = this.newPage('BLOB_DATA', this.blob, this.blob?.end_row_id);
      if (!fits(this.raw, raw)) this.raw = this.newPage('RAW_DATA', this.raw);
      this.raw!.row_group_ids.push({ id: this.blob.page_type_id, offset: this.raw!.page_size });
    }
    const place = (page: Page, stream: Stream, bytes: Buffer): number[] => {
      stream.write(startOf(header, page) + page.page_size, bytes);
      return [page.page_id, page.page_size, (page.page_size += 8 + bytes.length)];
    };
    const keys = header.index_fields.map(({ index_field }) => scalars[index_field] as string);
    index.add([
      this.blob!.end_row_id++,
      ...place(this.raw!, raws, raw),
      this.blob!.page_type_id,
      ...place(this.blob!, blobs, blob),
      ...keys,
    ]);
    if (header.compression_size !== undefined) header.compression_size += saved;
  }

  /** Closes its files until the next row comes. */
  pause(): void {
    if (!this.open) return;
    const { descriptor, index, raws, blobs } = this.open;
    for (const stream of [raws, blobs]) stream.flush();
    index.close(true);
    fs.closeSync(descriptor);
    this.open = undefined;
  }

  finish(): void {
    const [{ descriptor, raws }, text] = [this.files(), Buffer.from(JSON.stringify(this.header))];
    if (text.length + 8 > this.header.header_size)
      throw new InputError(
        this.file,
        `needs a header of ${text.length + 8} bytes; raise the header size or the page size`,
      );
    raws.write(0, text);
    if (fs.fstatSync(descriptor).size < this.header.header_size) fs.ftruncateSync(descriptor, this.header.header_size);
    this.pause();
  }

  discard(): void {
    this.open?.index.close(false);
    if (this.open) fs.closeSync(this.open.descriptor);
    this.open = undefined;
    for (const file of [...this.temporaries, `${this.temporaries[0]}.lock`])
      fs.rmSync(file, { force: true, recursive: true });
  }
}
