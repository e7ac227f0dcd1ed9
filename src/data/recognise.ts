// Tells which data format a path holds. It stays light, as mg-compare asks it about every input.
import fs from 'node:fs';
import path from 'node:path';
import { blaming } from '../errors';
import { readBytes } from '../formats/checkpoint';
import { BATCH_FOLDER } from '../run/replay';

export type DataFormat = 'MindRecord' | 'CIFAR' | 'MNIST' | 'Megatron' | 'TFRecord' | 'images' | 'batches' | 'CSV';

const CIFAR_FILE = /^(data_batch_\d+|test_batch|train|test)(\.bin)?$/;
export const MNIST_IMAGES = /^(.*)images[-.]idx3-ubyte(\.gz)?$/;
export const IMAGE_FILE = /^[^.].*\.(jpe?g|png|bmp|gif|webp|tiff?|ppm)$/i;

export const isMindRecord = (head: Buffer): boolean =>
  head.length > 12 &&
  head.readUInt32LE(4) === 0 &&
  /^\{"(header_size|blob|compression_size|index_fields)/.test(head.toString('latin1', 8, 40));

/** The first record is a tf.train.Example, whose first field holds a map. */
const isExamples = (head: Buffer): boolean =>
  head.length > 16 &&
  head.readUInt32LE(4) === 0 &&
  head.readUInt32LE(0) > 0 &&
  head[12] === 0x0a &&
  head.subarray(14, 19).includes(0x0a);

/** The path without ".idx" or ".bin", if that names a Megatron data set. */
export function megatronPrefix(given: string): string | undefined {
  const prefix = given.replace(/\.(idx|bin)$/, '');
  return isFile(`${prefix}.idx`) && readBytes(`${prefix}.idx`, 0, 7).toString() === 'MMIDIDX' ? prefix : undefined;
}

export const isFile = (file: string): boolean => fs.existsSync(file) && fs.statSync(file).isFile();

export const namesIn = (folder: string): string[] =>
  blaming(folder, () => fs.readdirSync(folder))
    .filter((name) => !name.startsWith('.'))
    .sort(new Intl.Collator('en', { numeric: true }).compare);

function formatOfFile(file: string): DataFormat | undefined {
  const [name, head] = [path.basename(file), readBytes(file, 0, 64)];
  if (isMindRecord(head) || isFile(`${file}.db`)) return 'MindRecord';
  if (isExamples(head)) return 'TFRecord';
  if (MNIST_IMAGES.test(name)) return 'MNIST';
  const fitsCifar = name.endsWith('.bin')
    ? name.includes('batch') || fs.statSync(file).size % 3074 === 0
    : head[0] === 0x80;
  if (CIFAR_FILE.test(name) && fitsCifar) return 'CIFAR';
  return /\.[ct]sv(\.gz)?$/i.test(name) ? 'CSV' : undefined;
}

export interface Found {
  format: DataFormat;
  /** What its reader opens. */
  paths: string[];
}

function inFolder(folder: string): Found | undefined {
  const inside = (name: string): string => path.join(folder, name);
  if (fs.existsSync(inside('manifest.json')))
    return fs.existsSync(inside(BATCH_FOLDER)) ? { format: 'batches', paths: [inside(BATCH_FOLDER)] } : undefined;
  const names = namesIn(folder);
  const has = (name: string, pattern: RegExp): boolean =>
    fs.existsSync(inside(name)) &&
    !isFile(inside(name)) &&
    fs.readdirSync(inside(name)).some((one) => pattern.test(one));
  const step = names.find((name) => /^step_\d+$/.test(name));
  if (step && has(`${step}/rank_0`, /\.npy$/)) return { format: 'batches', paths: [folder] };
  const files = names
    .filter((name) => !/\.(np[yz]|db)$/.test(name))
    .slice(0, 4096)
    .map(inside)
    .filter(isFile);
  const found = files.map((file) => (file.endsWith('.idx') && megatronPrefix(file) ? 'Megatron' : formatOfFile(file)));
  const format = found.find((one) => one && one !== 'CSV');
  if (format) return { format, paths: files.filter((_, at) => found[at] === format) };
  const unpacked = names.find((name) => /^(cifar-10+-(batches-py|batches-bin|python|binary)|raw)$/.test(name));
  if (unpacked) return inFolder(inside(unpacked));
  const isClasses = !names.some((name) =>
    /\.(np[yz]|safetensors|ckpt|pth)$|tfevents|^(trainer_state|config)\.json$/.test(name),
  );
  return isClasses && names.slice(0, 8).some((name) => has(name, IMAGE_FILE))
    ? { format: 'images', paths: [folder] }
    : undefined;
}

export function findData(given: string): Found | undefined {
  if (megatronPrefix(given)) return { format: 'Megatron', paths: [given] };
  if (!fs.existsSync(given)) {
    const shard = ['0', '00', '000'].map((number) => given + number).find(isFile);
    return shard !== undefined && formatOfFile(shard) === 'MindRecord'
      ? { format: 'MindRecord', paths: [shard] }
      : undefined;
  }
  if (fs.statSync(given).isDirectory()) return inFolder(given);
  const format = isFile(given) ? formatOfFile(given) : undefined;
  return format && { format, paths: [given] };
}
