// The classic image sets: CIFAR-10 and CIFAR-100, MNIST, and folders with a subfolder for each class.
import fs from 'node:fs';
import path from 'node:path';
import { andMore } from '../../collections';
import { blaming, InputError } from '../../errors';
import { readBytes, sizeOf } from '../../formats/checkpoint';
import { inflated, isGzip, linesOf } from '../../formats/delimited';
import { arrayIn, bytesIn, readPickle } from '../../formats/pickled-arrays';
import { parsePythonJson } from '../../formats/python-json';
import { readText } from '../../formats/text';
import { fromBytes, gathered, indexed, type Row, type Source } from '../values';
import { IMAGE_FILE, isFile, MNIST_IMAGES } from '../recognise';
import { FileWindow, lastOf, locator } from '../window';

export type Split = 'train' | 'test' | 'all';

const PIXELS = 3 * 32 * 32;
const MAX_IMAGE_BYTES = 256 << 20;

/** Training files come first. Without a split: those, or else what there is. */
function chosen(files: string[], split: Split | undefined): string[] {
  const isTest = (file: string): boolean => /test|t10k/.test(path.basename(file));
  const [train, test] = [files.filter((file) => !isTest(file)), files.filter(isTest)];
  const wanted = { train, test, all: [...train, ...test] }[split ?? (train.length > 0 ? 'train' : 'test')];
  if (wanted.length === 0) throw new InputError(path.dirname(files[0]!), `has no files of the ${split} split`);
  return wanted;
}

interface Part {
  size: number;
  at: (index: number) => Row;
}

function inSequence(format: string, schema: Source['schema'], parts: Part[], classCount?: number): Source {
  const { size, find } = locator(parts.map((part) => part.size));
  const at = (index: number): Row => {
    const [part, own] = find(index);
    return parts[part]!.at(own);
  };
  return indexed({ format, schema, size, at, classCount });
}

const labelsOf = (names: string[]): Source['schema'] =>
  Object.fromEntries(names.map((name) => [name, { type: 'int32' }]));

/** It is stored channel by channel. */
const cifarImage = (data: Uint8Array): Row[string] =>
  gathered({ dtype: 'uint8', shape: [PIXELS], data }, [32, 32, 3], [32, 1, 1024]);

function binaryCifar(file: string, labels: string[]): Part {
  const [window, length] = [new FileWindow(file), labels.length + PIXELS];
  const record = (index: number): Buffer => window.read(index * length, length, `record ${index}`);
  if (window.size % length > 0) record(Math.floor(window.size / length));
  return {
    size: window.size / length,
    at: (index) => ({
      image: cifarImage(record(index).subarray(labels.length)),
      ...Object.fromEntries(labels.map((name, at) => [name, record(index)[at]!])),
    }),
  };
}

function pickledCifar(file: string, labels: string[]): Part {
  const content = readPickle(file);
  const entries = new Map(
    [...(content instanceof Map ? content : [])].map(([key, value]) => [
      Buffer.from(bytesIn(key) ?? []).toString(),
      value,
    ]),
  );
  const { data, shape } = arrayIn(entries.get('data'), file);
  const lists = labels.map((name) => entries.get(`${name}s`));
  if (
    shape[1] !== PIXELS ||
    !lists.every((list) => Array.isArray(list) && list.length === shape[0] && list.every(Number.isInteger))
  )
    throw new InputError(file, `does not hold images of 32 × 32 with their ${labels.join('s and ')}s`);
  return {
    size: shape[0]!,
    at: (index) => ({
      image: cifarImage(data.subarray(index * PIXELS, (index + 1) * PIXELS) as Uint8Array),
      ...Object.fromEntries(labels.map((name, at) => [name, (lists[at] as number[])[index]!])),
    }),
  };
}

export function openCifar(files: string[], split?: Split): Source {
  const isTen = path.basename(files[0]!).includes('batch');
  const labels = isTen ? ['label'] : ['coarse_label', 'fine_label'];
  const parts = chosen(files, split).map((file) => (file.endsWith('.bin') ? binaryCifar : pickledCifar)(file, labels));
  return inSequence(
    isTen ? 'CIFAR-10' : 'CIFAR-100',
    { image: { type: 'uint8', shape: [32, 32, 3] }, ...labelsOf(labels) },
    parts,
    isTen ? 10 : 100,
  );
}

/** An IDX file of bytes with so many axes. */
function idx(file: string, rank: number): { sizes: number[]; entry: (index: number) => Buffer } {
  const bytes = isGzip(file) ? inflated(file) : undefined;
  const [head, start] = [bytes ?? readBytes(file, 0, 16), 4 + 4 * rank];
  if (head.length < start || head.readUInt32BE() !== 0x800 + rank)
    throw new InputError(file, `is not an IDX file of bytes with ${rank} axes`);
  const sizes = Array.from({ length: rank }, (_, axis) => head.readUInt32BE(4 + 4 * axis));
  const [length, size] = [(sizes[1] ?? 1) * (sizes[2] ?? 1), bytes?.length ?? sizeOf(file)];
  if (start + sizes[0]! * length > size)
    throw new InputError(
      file,
      `record ${Math.floor((size - start) / length)} of ${sizes[0]} is cut short: the file ends at byte ${size}`,
    );
  const window = new FileWindow(file);
  return {
    sizes,
    entry: (index) =>
      bytes?.subarray(start + index * length, start + (index + 1) * length) ??
      window.read(start + index * length, length, `record ${index}`),
  };
}

export function openMnist(files: string[], split?: Split): Source {
  let shape: number[] = [];
  const parts = chosen(
    files.filter((file) => !files.includes(file.replace(/\.gz$/, '')) || !file.endsWith('.gz')),
    split,
  ).map((file): Part => {
    const name = path.join(path.dirname(file), MNIST_IMAGES.exec(path.basename(file))![1]!);
    const labelFile = ['-', '.']
      .flatMap((mark) => ['', '.gz'].map((end) => `${name}labels${mark}idx1-ubyte${end}`))
      .find(isFile);
    if (!labelFile) throw new InputError(`${name}labels-idx1-ubyte`, 'is missing');
    const [images, labels] = [idx(file, 3), idx(labelFile, 1)];
    if (images.sizes[0] !== labels.sizes[0])
      throw new InputError(labelFile, `has ${labels.sizes[0]} labels, for ${images.sizes[0]} images`);
    const own = (shape = [...images.sizes.slice(1), 1]);
    return {
      size: images.sizes[0]!,
      at: (index) => ({ image: fromBytes(images.entry(index), 'uint8', own), label: labels.entry(index)[0]! }),
    };
  });
  return inSequence('MNIST', { image: { type: 'uint8', shape }, ...labelsOf(['label']) }, parts);
}

export type LabelMap = string | Readonly<Record<string, number>>;

function classesIn(map: LabelMap): [string, number][] {
  const isJson = typeof map === 'string' && /^\s*\{/.test(readText(map, 16 << 20));
  const entries =
    typeof map !== 'string'
      ? Object.entries(map)
      : isJson
        ? Object.entries(parsePythonJson(readText(map, 16 << 20), map) as object)
        : [...linesOf(map)].map(({ cells }) => cells);
  const isLabel = (value: unknown): boolean => /^-?\d+$/.test(String(value));
  // A first line without a number is a header.
  const rows =
    entries.length > 1 && !isLabel(entries[0]![1]) && typeof map === 'string' && !isJson ? entries.slice(1) : entries;
  if (rows.length === 0) throw new InputError(typeof map === 'string' ? map : 'labelMap', 'names no folder');
  const odd = rows.find(([, label]) => !isLabel(label));
  if (odd)
    throw new InputError(typeof map === 'string' ? map : 'labelMap', `gives "${odd[0]}" no whole number as its label`);
  return rows.map(([name, label]) => [String(name), Number(label)]);
}

/** Classes and files are in the order of their names' code points, as torchvision has them. */
export function openImageFolder(folder: string, map?: LabelMap): Source {
  const list = (place: string): string[] => blaming(place, () => fs.readdirSync(place)).sort();
  const present = list(folder).filter(
    (name) => !name.startsWith('.') && name !== '__MACOSX' && !isFile(path.join(folder, name)),
  );
  const classes = map === undefined ? present.map((name, label): [string, number] => [name, label]) : classesIn(map);
  const absent = classes.find(([name]) => !present.includes(name));
  if (absent) throw new InputError(folder, `has no folder "${absent[0]}", which the label map names`);
  const filesOf = lastOf((at) => list(path.join(folder, classes[at]![0])).filter((name) => IMAGE_FILE.test(name)));
  const parts = classes.map(([name, label], at): Part => ({
    size: filesOf(at).length,
    at(index) {
      const file = path.join(folder, name, filesOf(at)[index]!);
      if (sizeOf(file) > MAX_IMAGE_BYTES) throw new InputError(file, `is over ${MAX_IMAGE_BYTES} bytes long`);
      return { image: readBytes(file, 0, sizeOf(file)), label, file_name: `${name}/${path.basename(file)}` };
    },
  }));
  const left = present.filter((name) => !classes.some(([one]) => one === name));
  const source = inSequence(
    'image folder',
    { image: { type: 'bytes' }, ...labelsOf(['label']), file_name: { type: 'string' } },
    parts,
    new Set(classes.map(([, label]) => label)).size,
  );
  return {
    ...source,
    classes: Object.fromEntries(classes),
    warnings: left.length > 0 ? [`${folder}: ${andMore(left)} left out, as the label map has no label for it`] : [],
  };
}
