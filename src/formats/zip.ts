// Streams the members of a zip archive, checking each one's CRC as its last byte is read. Nothing is extracted by name.
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import type { Readable } from 'node:stream';
import zlib from 'node:zlib';
import crc32 from 'crc-32';
import yauzl from 'yauzl';
import { asInputError, InputError, messageOf } from '../errors';
import type { ByteReader } from '../tensor/source';
import { openFile, type Storage } from '../tensor/storage';

export const MAX_MEMBERS = 1_000_000;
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
  /** Copies the member to a temporary file, which is removed on closing. */
  atRandom(): Promise<Storage>;
}

const updateCrc = (bytes: Uint8Array, crc: number): number =>
  typeof zlib.crc32 === 'function' ? zlib.crc32(bytes, crc) : crc32.buf(bytes, crc | 0) >>> 0;

function memberStream(file: string, entry: yauzl.Entry, start: number): Readable {
  const end = start + Math.max(entry.compressedSize, 1) - 1;
  const stored = fs.createReadStream(file, { start, end, highWaterMark: READ_BYTES });
  if (entry.compressionMethod === STORED) return stored;
  const inflated = zlib.createInflateRaw({ chunkSize: 1 << 16 });
  stored.on('error', (error) => inflated.destroy(error));
  return stored.pipe(inflated).on('close', () => stored.destroy());
}

function checkedReader(stream: Readable, entry: yauzl.Entry, label: string): ByteReader {
  const pieces = stream[Symbol.asyncIterator]() as AsyncIterator<Uint8Array, undefined>;
  let ready: Uint8Array = new Uint8Array(0);
  let [position, crc] = [0, 0];
  return {
    async read(into) {
      for (let done = 0; done < into.length;) {
        if (ready.length === 0) {
          const { value } = await pieces.next().catch((error: unknown) => {
            throw new InputError(label, `is damaged (${messageOf(error)})`);
          });
          if (!value) throw new InputError(label, 'is truncated');
          ready = value;
        }
        const part = ready.subarray(0, into.length - done);
        into.set(part, done);
        crc = updateCrc(part, crc);
        done += part.length;
        ready = ready.subarray(part.length);
      }
      position += into.length;
      if (position === entry.uncompressedSize && crc !== entry.crc32)
        throw new InputError(label, 'fails its CRC check');
    },
    close() {
      stream.destroy();
      return Promise.resolve();
    },
  };
}

async function spill(reader: ByteReader, size: number, label: string): Promise<Storage> {
  const folder = await fs.promises.mkdtemp(path.join(os.tmpdir(), 'mg-align-'));
  const remove = (): Promise<void> => fs.promises.rm(folder, { recursive: true, force: true });
  try {
    const copy = path.join(folder, 'member');
    const buffer = new Uint8Array(Math.min(size, READ_BYTES));
    for (let done = 0; done < size; done += buffer.length) {
      const part = buffer.subarray(0, size - done);
      await reader.read(part);
      await fs.promises.appendFile(copy, part);
    }
    const storage = await openFile(copy, label);
    return { ...storage, close: () => storage.close().finally(remove) };
  } catch (error) {
    await remove();
    throw asInputError(label, error);
  } finally {
    await reader.close();
  }
}

async function describe(file: string, archive: yauzl.ZipFile, entry: yauzl.Entry): Promise<ZipMember> {
  const { fileName: name, uncompressedSize: size, compressionMethod: method } = entry;
  const label = `${file} (${name})`;
  if (entry.isEncrypted()) throw new InputError(label, 'is encrypted');
  if (method !== STORED && method !== DEFLATED) throw new InputError(label, `uses zip compression method ${method}`);
  if (size > entry.compressedSize * MAX_EXPANSION) throw new InputError(label, 'claims more data than it holds');
  const { fileDataStart } = await archive.readLocalFileHeaderPromise(entry, { minimal: true });
  const inOrder = (): Promise<ByteReader> =>
    Promise.resolve(checkedReader(memberStream(file, entry, fileDataStart), entry, label));
  return { name, label, size, inOrder, atRandom: async () => spill(await inOrder(), size, label) };
}

/** The files in an archive, in its own order. */
export async function listZip(file: string): Promise<ZipMember[]> {
  let archive: yauzl.ZipFile | undefined;
  try {
    archive = await yauzl.openPromise(file, { autoClose: false });
    if (archive.entryCount > MAX_MEMBERS) throw new InputError(file, `has more than ${MAX_MEMBERS} members`);
    const members: ZipMember[] = [];
    for await (const entry of archive.eachEntry()) {
      if (!entry.fileName.endsWith('/')) members.push(await describe(file, archive, entry));
    }
    return members;
  } catch (error) {
    if (error instanceof InputError || (error as NodeJS.ErrnoException).syscall) throw asInputError(file, error);
    throw new InputError(file, `is a truncated or damaged zip archive (${messageOf(error)})`);
  } finally {
    archive?.close();
  }
}
