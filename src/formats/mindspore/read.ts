// Reads a MindSpore .ckpt record by record, skipping over the data. A protobuf library would hold the whole file, and
// stops at 2 GiB.
import { sum } from '../../collections';
import { InputError } from '../../errors';
import { DTYPES, elementCount, type DType } from '../../tensor/dtype';
import { chunksOf } from '../../tensor/source';
import { joinedStorage, openFile, rowMajorStrides, storedTensor } from '../../tensor/storage';
import { addTensor, emptyCheckpoint, isShape, MAX_TENSORS, readBytes, sizeOf, type Checkpoint } from '../checkpoint';
import { updateCrc } from '../crc';
import { MAX_AXES } from '../npy-header';
import { CRC_MARK, CRC_TRAILER_BYTES, STRING_TYPE, TYPE_NAMES } from './schema';

const MAX_TEXT_BYTES = 1 << 20;
const WINDOW_BYTES = 4096;
const [VARINT, DELIMITED] = [0, 2];

interface Span {
  offset: number;
  length: number;
}

interface Entry {
  name: string;
  type: string;
  dims: number[];
  /** A tensor above 512 MiB is cut into several records. */
  slices: Span[];
}

class Cursor {
  position = 0;
  private window = { start: 0, bytes: Buffer.alloc(0) as Buffer };

  constructor(
    private readonly file: string,
    private readonly size: number,
  ) {}

  fail(): never {
    throw new InputError(this.file, `is not a MindSpore checkpoint, or is damaged near byte ${this.position}`);
  }

  bytes({ offset, length }: Span): Buffer {
    if (length > MAX_TEXT_BYTES)
      throw new InputError(this.file, `has a name or text of ${length} bytes (limit ${MAX_TEXT_BYTES})`);
    const { start, bytes } = this.window;
    if (offset < start || offset + length > start + bytes.length) {
      this.window = { start: offset, bytes: readBytes(this.file, offset, Math.max(length, WINDOW_BYTES)) };
    }
    return this.window.bytes.subarray(offset - this.window.start).subarray(0, length);
  }

  varint(): number {
    for (let [value, scale] = [0, 1]; scale < 2 ** 64; scale *= 128) {
      if (this.position >= this.size) throw new InputError(this.file, 'is truncated');
      const byte = this.bytes({ offset: this.position++, length: 1 })[0]!;
      value += (byte & 127) * scale;
      if (byte < 128) return value;
    }
    return this.fail();
  }

  /** The fields of a message, each a number or the span of its bytes. */
  *fields({ offset, length }: Span): Generator<[number, number | Span]> {
    const end = offset + length;
    for (let next = offset; next < end;) {
      this.position = next;
      const key = this.varint();
      if (key % 8 !== VARINT && key % 8 !== DELIMITED) this.fail();
      const value = this.varint();
      next = this.position + (key % 8 === VARINT ? 0 : value);
      if (next > this.size && end === this.size)
        throw new InputError(this.file, `is truncated: a record ends at byte ${next}, the file at ${this.size}`);
      if (next > end) this.fail();
      yield [Math.floor(key / 8), key % 8 === VARINT ? value : { offset: this.position, length: value }];
    }
  }
}

function readEntry(cursor: Cursor, record: Span): Entry {
  const entry: Entry = { name: '', type: '', dims: [], slices: [] };
  for (const [field, value] of cursor.fields(record)) {
    if (typeof value === 'number' || field < 1 || field > 3) cursor.fail();
    else if (field === 1) entry.name = cursor.bytes(value).toString();
    else if (field === 3) entry.type = 'MapParameter';
    else {
      for (const [inner, content] of cursor.fields(value)) {
        if (inner === 1 && typeof content === 'number' && entry.dims.length < MAX_AXES) entry.dims.push(content);
        else if (inner === 2 && typeof content !== 'number') entry.type = cursor.bytes(content).toString();
        else if (inner === 3 && typeof content !== 'number') entry.slices = [content];
        else cursor.fail();
      }
    }
  }
  return entry.type && isShape(entry.dims) ? entry : cursor.fail();
}

/** The length of the file without its CRC trailer, which is checked if there is one. */
async function checkedLength(file: string): Promise<number> {
  const size = sizeOf(file);
  const length = size - CRC_TRAILER_BYTES;
  const trailer = readBytes(file, Math.max(length, 0), CRC_TRAILER_BYTES);
  if (length < 0 || !trailer.toString('latin1').startsWith(CRC_MARK)) return size;
  let crc = 0;
  const body = storedTensor('uint8', [length], { open: () => openFile(file), offset: 0 });
  for await (const chunk of chunksOf(body, 4 << 20)) crc = updateCrc(chunk, crc);
  if (crc !== trailer.readUInt32BE(CRC_TRAILER_BYTES - 4)) throw new InputError(file, 'fails its CRC check');
  return length;
}

function addEntry(checkpoint: Checkpoint, { name, type, dims, slices }: Entry, cursor: Cursor, file: string): void {
  if (type === STRING_TYPE) {
    const bytes = Buffer.concat(slices.slice(0, 1).map((slice) => cursor.bytes(slice)));
    const codes = Array.from({ length: bytes.length >> 2 }, (_, i) => bytes.readUInt32LE(4 * i)).filter(
      (code) => code > 0 && code <= 0x10ffff,
    );
    checkpoint.strings.set(name, codes.map((code) => String.fromCodePoint(code)).join(''));
    return;
  }
  const dtype = (Object.keys(TYPE_NAMES) as DType[]).find((known) => known === type.toLowerCase());
  if (!dtype) return void checkpoint.unreadable.set(name, `its type is ${type.slice(0, 40)}`);
  const length = sum(slices.map((slice) => slice.length));
  // Up to MindSpore 2.2 a scalar has the dims [0], and bfloat16 is stored as float32, of which it is the upper half.
  const shape = dims.length === 1 && dims[0] === 0 && length > 0 ? [] : dims;
  const needed = elementCount(shape) * DTYPES[dtype].bytes;
  const widened = dtype === 'bfloat16' && length === 2 * needed;
  if (length !== needed && !widened)
    throw new InputError(file, `the tensor "${name}" needs ${needed} bytes but has ${length}`);
  const open = (): ReturnType<typeof openFile> =>
    Promise.resolve(joinedStorage(slices.map((slice) => ({ file, ...slice }))));
  const strides = rowMajorStrides(shape).map((stride) => (widened ? 2 * stride : stride));
  addTensor(checkpoint, name, storedTensor(dtype, shape, { open, offset: widened ? 2 : 0, strides }), file);
}

export async function readMindSpore(file: string): Promise<Checkpoint> {
  const length = await checkedLength(file);
  const cursor = new Cursor(file, length);
  const entries = new Map<string, Entry>();
  let last: Entry | undefined;
  let records = 0;
  for (const [field, record] of cursor.fields({ offset: 0, length })) {
    if (field !== 1 || typeof record === 'number') return cursor.fail();
    if (++records > MAX_TENSORS) throw new InputError(file, `holds more than ${MAX_TENSORS} records`);
    const entry = readEntry(cursor, record);
    if (last?.name === entry.name) last.slices.push(...entry.slices);
    else entries.set(entry.name, (last = entry)); // A name that comes back later replaces the earlier value.
  }
  const checkpoint = emptyCheckpoint('mindspore');
  for (const entry of entries.values()) addEntry(checkpoint, entry, cursor, file);
  return checkpoint;
}
