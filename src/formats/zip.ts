// Streams the members of a zip archive, checking each one's CRC as its last byte is read. Nothing is extracted by name.
import fs from 'node:fs';
import zlib from 'node:zlib';
import yauzl from 'yauzl';
import { asInputError, InputError, messageOf } from '../errors';
import { readerOfPieces, type ByteReader, type Storage } from '../tensor/source';
import { joinedStorage, sequentialReader, spill } from '../tensor/storage';
import { updateCrc } from './crc';

const MAX_MEMBERS = 1_000_000;
/** Deflate cannot expand data more than this, so a larger claim is false. */
const MAX_EXPANSION = 1032;
const STORED = 0;
const DEFLATED = 8;
const READ_BYTES = 1 << 20;

export interface ZipMember {
  name: string;
  /** The archive and the member, for messages. */
  label: string;
  size: number;
  inOrder(): Promise<ByteReader>;
  /** A compressed member is unpacked to a temporary copy. */
  atRandom(): Promise<Storage>;
}

function inflatingReader(file: string, start: number, length: number, label: string): ByteReader {
  const stored = fs.createReadStream(file, { start, end: start + Math.max(length, 1) - 1, highWaterMark: READ_BYTES });
  const inflated = zlib.createInflateRaw({ chunkSize: 1 << 16 });
  stored.on('error', (error) => inflated.destroy(error));
  const pieces = stored.pipe(inflated)[Symbol.asyncIterator]() as AsyncIterator<Uint8Array, undefined>;
  const next = async (): Promise<Uint8Array> => {
    const { value } = await pieces.next().catch((error: unknown) => {
      throw new InputError(label, `is damaged (${messageOf(error)})`);
    });
    if (!value) throw new InputError(label, 'is truncated');
    return value;
  };
  return readerOfPieces(next, () => Promise.resolve(void [stored, inflated].map((stream) => stream.destroy())));
}

/** Checks the CRC once the whole member has been read from its start. PyTorch can be told to leave it 0. */
function checked(storage: Storage, entry: yauzl.Entry, label: string): Storage {
  let [reached, crc] = [0, 0];
  return {
    ...storage,
    async readAt(into, position) {
      await storage.readAt(into, position);
      if (position !== reached || entry.crc32 === 0) return;
      crc = updateCrc(into, crc);
      reached += into.length;
      if (reached === entry.uncompressedSize && crc !== entry.crc32) throw new InputError(label, 'fails its CRC check');
    },
  };
}

async function describe(file: string, archive: yauzl.ZipFile, entry: yauzl.Entry, start: number): Promise<ZipMember> {
  const { fileName: name, uncompressedSize: size, compressionMethod: method } = entry;
  const label = `${file} (${name})`;
  if (entry.isEncrypted()) throw new InputError(label, 'is encrypted');
  if (method !== STORED && method !== DEFLATED) throw new InputError(label, `uses zip compression method ${method}`);
  if (size > entry.compressedSize * MAX_EXPANSION) throw new InputError(label, 'claims more data than it holds');
  const fileDataStart = start + (await archive.readLocalFileHeaderPromise(entry, { minimal: true })).fileDataStart;
  const inflate = (): ByteReader => inflatingReader(file, fileDataStart, entry.compressedSize, label);
  const inPlace = (): Storage => joinedStorage([{ file, offset: fileDataStart, length: size }]);
  const onlyInOrder = (reader: ByteReader): Storage => ({
    readAt: (into) => reader.read(into),
    close: () => reader.close(),
  });
  const inOrder = (): ByteReader =>
    sequentialReader(checked(method === STORED ? inPlace() : onlyInOrder(inflate()), entry, label), 0);
  const atRandom = async (): Promise<Storage> =>
    method === STORED ? checked(inPlace(), entry, label) : spill(inOrder(), size);
  return { name, label, size, inOrder: () => Promise.resolve(inOrder()), atRandom };
}

/** Where an archive lies inside a larger file. */
export interface Stretch {
  offset: number;
  length: number;
}

/** Gives yauzl the headers of such an archive. The reads are a few bytes each, so waiting for them is fastest. */
class StretchReader extends yauzl.RandomAccessReader {
  private readonly descriptor: number;

  constructor(
    file: string,
    private readonly start: number,
  ) {
    super();
    this.descriptor = fs.openSync(file, 'r');
  }

  override read(into: Buffer, at: number, length: number, position: number, done: (error: Error | null) => void): void {
    let problem: Error | null = null;
    try {
      if (fs.readSync(this.descriptor, into, at, length, this.start + position) < length) throw new Error('ends early');
    } catch (error) {
      problem = error as Error;
    }
    queueMicrotask(() => done(problem));
  }

  release(): void {
    fs.closeSync(this.descriptor);
  }
}

/** The files in an archive, in its own order. */
export async function listZip(file: string, stretch?: Stretch): Promise<ZipMember[]> {
  let archive: yauzl.ZipFile | undefined;
  let reader: StretchReader | undefined;
  try {
    reader = stretch && new StretchReader(file, stretch.offset);
    archive = await (reader
      ? yauzl.fromRandomAccessReaderPromise(reader, stretch!.length, { autoClose: false })
      : yauzl.openPromise(file, { autoClose: false }));
    if (archive.entryCount > MAX_MEMBERS) throw new InputError(file, `has more than ${MAX_MEMBERS} members`);
    const members: ZipMember[] = [];
    for await (const entry of archive.eachEntry()) {
      if (!entry.fileName.endsWith('/')) members.push(await describe(file, archive, entry, stretch?.offset ?? 0));
    }
    return members;
  } catch (error) {
    if (error instanceof InputError || (error as NodeJS.ErrnoException).syscall) throw asInputError(file, error);
    throw new InputError(file, `is a truncated or damaged zip archive (${messageOf(error)})`);
  } finally {
    archive?.close();
    reader?.release();
  }
}
