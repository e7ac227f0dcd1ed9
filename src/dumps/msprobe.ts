// The dumps of msprobe (mindstudio-probe), from PyTorch and MindSpore, at every level.
import fs from 'node:fs';
import path from 'node:path';
import { append } from '../collections';
import { blaming, InputError } from '../errors';
import { resolveInside } from '../files';
import { isShape } from '../formats/checkpoint';
import { isObject, parsePythonJson, type JsonObject } from '../formats/python-json';
import { readText } from '../formats/text';
import { parseValue } from '../logs/numbers';
import type { LayerEntry } from '../run/manifest';
import type { Row, RowKind } from '../run/row';
import type { Fingerprint } from '../tensor/fingerprint';
import type { TensorSource } from '../tensor/source';
import { dtypeNamed, fromStatistics, TensorNumbers, type Dump, type DumpStep, type Values } from './dump';
import { TensorFiles, tensorInFile } from './tensor-files';

const MAX_BYTES = 500 << 20;
const TENSOR_FOLDER = 'dump_tensor_data';
const MAX_NESTING = 8;
const MODULE =
  /^(?:Module|Cell)\.(?:\d+\.(?=.+\..+\.(?:for|back|param)))?(?:(.+)\.)?([^.]+)\.(forward|backward|parameters_grad)(?:\.(\d+))?$/;
const API = /^(\w+\.(?:.+\.)?([^.]+)\.\d+)\.(forward|backward)$/;
/** The words that differ between the frameworks' names for one operation. */
const API_CLASSES: Record<string, string> = {
  dense: 'linear',
  npu_rms_norm: 'rmsnorm',
  npu_fusion_attention: 'flash_attention_score',
  or: 'logical_or',
};

const readJson = (file: string): JsonObject =>
  fs.existsSync(file) ? (Object(parsePythonJson(readText(file, MAX_BYTES), file)) as JsonObject) : {};

interface Key {
  /** The same for a call's forward and backward records. */
  id: string;
  name: string;
  class: string;
  direction: string;
  isModule: boolean;
}

function parseKey(key: string): Key | undefined {
  const [, layer, kind, direction, count = '0'] = MODULE.exec(key) ?? [];
  if (kind)
    return { id: `${layer}.${kind}.${count}`, name: layer ?? kind, class: kind, direction: direction!, isModule: true };
  const [, name, api, way] = API.exec(key) ?? [];
  const bare = api?.replace(/^__|__$/g, '') ?? '';
  return name
    ? {
        id: name,
        name,
        class: Object.hasOwn(API_CLASSES, bare) ? API_CLASSES[bare]! : bare,
        direction: way!,
        isModule: false,
      }
    : undefined;
}

function* tensorsIn(value: unknown, slot: string[] = []): Generator<[string, JsonObject]> {
  if (isObject(value) && isShape(value.shape) && typeof value.dtype === 'string') yield [slot.join('.') || '0', value];
  else if (typeof value === 'object' && value && slot.length < MAX_NESTING)
    for (const [key, part] of Object.entries(value)) yield* tensorsIn(part, [...slot, key]);
}

/** The innermost frame outside the frameworks, by key. */
function sourcesIn(stacks: JsonObject): Map<string, string> {
  const sources = new Map<string, string>();
  for (const [key, entry] of Object.entries(stacks)) {
    const [keys, frames] =
      Array.isArray(entry) && Array.isArray(entry[0]) ? (entry as unknown[][]) : [[key], [entry].flat()];
    const places = [frames].flat().map((frame) => /^File (.+?), line (\d+)/.exec(String(frame)));
    const own = places.find((place) => place && !/\/(torch|torch_npu|mindspore|msprobe)\//.test(place[1]!));
    for (const one of own ? keys! : []) sources.set(String(one), `${own![1]}:${own![2]}`);
  }
  return sources;
}

class StepReader {
  readonly rows: Row[] = [];
  readonly layers = new Map<string, LayerEntry>();
  private readonly numbers = new TensorNumbers();
  private readonly calls = new Map<string, Partial<Row>>();
  private prints: ReadonlyMap<string, Fingerprint | undefined> = new Map();
  private readonly folder: string;

  constructor(private readonly file: string) {
    this.folder = path.dirname(file);
  }

  pathOf(name: unknown): string | undefined {
    const folder = path.join(this.folder, TENSOR_FOLDER);
    const exists = typeof name === 'string' && name && fs.existsSync(path.join(folder, path.basename(name)));
    return exists ? resolveInside(folder, name) : undefined;
  }

  async tensor(name: string): Promise<TensorSource | undefined> {
    const file = this.pathOf(name);
    return file === undefined ? undefined : tensorInFile(file);
  }

  private valuesOf(entry: JsonObject): Values | undefined {
    const dtype = dtypeNamed(String(entry.dtype));
    const print = this.prints.get(this.pathOf(entry.data_name) ?? '');
    // The file may hold a wider type than the tensor had.
    if (dtype && print) return { ...print, dtype, file: entry.data_name as string };
    const [max, min, mean, l2] = [entry.Max, entry.Min, entry.Mean, entry.Norm].map((value) =>
      typeof value === 'string' ? parseValue(value) : value === null || value === undefined ? undefined : Number(value),
    );
    return dtype && (max ?? l2) !== undefined
      ? fromStatistics(dtype, entry.shape as number[], { max, min, mean, l2 })
      : undefined;
  }

  private add(
    kind: RowKind,
    place: Partial<Row> & Pick<Row, 'name'>,
    content: unknown,
    nameOf?: (slot: string) => string,
  ): void {
    for (const [slot, entry] of tensorsIn(content)) {
      const values = this.valuesOf(entry);
      if (values)
        this.rows.push(this.numbers.row({ ...place, kind, ...(nameOf ? { name: nameOf(slot) } : { slot }) }, values));
    }
  }

  async read(layersOnly: boolean, tensorFiles: TensorFiles): Promise<void> {
    const { file } = this;
    const { data } = readJson(file);
    if (!isObject(data)) throw new InputError(file, 'has no "data"; msprobe completes it at stop()');
    const [parents, sources] = [
      readJson(path.join(this.folder, 'construct.json')),
      sourcesIn(readJson(path.join(this.folder, 'stack.json'))),
    ];
    const all = Object.entries(data).flatMap(([text, record]) => {
      const key = parseKey(text);
      return key && isObject(record) && !record.is_recompute ? { text, key, record } : [];
    });
    const records = layersOnly && all.some(({ key }) => key.isModule) ? all.filter(({ key }) => key.isModule) : all;
    const entries = records.flatMap(({ record }) => Object.values(record).flatMap((part) => [...tensorsIn(part)]));
    const files = entries.flatMap(
      ([, entry]) => (dtypeNamed(String(entry.dtype)) && this.pathOf(entry.data_name)) ?? [],
    );
    this.prints = await tensorFiles.fingerprints([...new Set(files)]);
    const forward = records.filter(({ key }) => key.direction === 'forward');
    type Entry = (typeof forward)[number];
    // A record is written when its call returns, but our rows begin with the caller's.
    const children = new Map<string | undefined, Entry[]>(forward.map(({ text }) => [text, []]));
    const roots: Entry[] = [];
    for (const entry of forward) {
      let parent = [parents[entry.text]].flat()[0];
      for (let depth = 0; typeof parent === 'string' && !children.has(parent) && depth < 200; depth++)
        parent = [parents[parent]].flat()[0];
      (children.get(parent as string) ?? roots).push(entry);
    }
    const visit = ({ text, key, record }: Entry, parent?: Partial<Row>): void => {
      const place = {
        name: key.name,
        class: key.class,
        call: this.calls.size + 1,
        parent: parent?.call,
        source: sources.get(text) ?? '',
      };
      this.calls.set(key.id, place);
      if (!this.layers.has(key.name)) {
        const parameters = Object.fromEntries(
          Object.keys(Object(record.parameters) as object).map((local) => [local, `${key.name}.${local}`]),
        );
        this.layers.set(key.name, {
          name: key.name,
          class: key.class,
          base: key.class,
          parent: parent?.name ?? null,
          source: place.source,
          settings: {},
          parameters,
          buffers: {},
        });
        this.add('param', { name: '', class: key.class }, record.parameters, (local) => `${key.name}.${local}`);
      }
      const before = this.rows.length;
      this.add('input', place, { ...(record.input_args as object), ...(record.input_kwargs as object) });
      for (const child of children.get(text)!) visit(child, this.rows.length > before ? place : parent);
      this.add('output', place, record.output);
    };
    for (const root of roots) visit(root);
    for (const { key, record } of records) {
      const place = this.calls.get(key.id) as Row | undefined;
      if (key.direction === 'parameters_grad')
        this.add('grad', { name: '', class: key.class }, record, (slot) => `${key.name}.${slot.replace(/\.0$/, '')}`);
      if (key.direction !== 'backward' || !place) continue;
      this.add('grad_output', place, record.input);
      this.add('grad_input', place, record.output);
    }
  }
}

function subfolders(folder: string, pattern: RegExp): [number, string][] {
  const names = blaming(folder, () => fs.readdirSync(folder));
  return names
    .flatMap((name): [number, string][] =>
      pattern.test(name) ? [[Number(pattern.exec(name)![1] ?? 0), path.join(folder, name)]] : [],
    )
    .sort(([x], [y]) => x - y);
}

const hasDump = (folder: string): boolean => fs.existsSync(path.join(folder, 'dump.json'));

/** `folder` may be the dump's root, a step's folder or a rank's. */
export function openMsprobe(given: string): Dump | undefined {
  const folder = fs.existsSync(path.join(given, 'pynative')) ? path.join(given, 'pynative') : given;
  const ranksIn = (step: string): [number, string][] =>
    hasDump(step) ? [[0, step]] : subfolders(step, /^(?:rank(\d+)?|proc\d+)$/).filter(([, one]) => hasDump(one));
  const steps = subfolders(folder, /^step(\d+)$/);
  const own = Number(/(?:^|[\\/])step(\d+)(?:[\\/][^\\/]+)?$/.exec(path.resolve(folder))?.[1] ?? 0);
  const places = (steps.length > 0 ? steps : [[own, folder] as const]).flatMap(([step, stepFolder]) =>
    ranksIn(stepFolder).map(([rank, one]): Place => [rank, step + 1, path.join(one, 'dump.json')]),
  );
  return places[0] && /"data"\s*:/.test(readText(places[0][2], MAX_BYTES)) ? msprobeAt(places) : undefined;
}

type Place = [rank: number, step: number, file: string];

export function msprobeAt(places: Place[]): Dump {
  const [files, steps] = [new Map<string, string>(), new Map<number, number[]>()];
  for (const [rank, step, file] of places) {
    if (files.has(`${rank} ${step}`))
      throw new InputError(
        path.dirname(path.dirname(file)),
        'holds the dumps of several processes without ranks; name one of their folders',
      );
    files.set(`${rank} ${step}`, file);
    append(steps, rank, step);
  }
  return {
    tool: 'msprobe',
    framework: /"mindspore(\.Tensor)?"/.test(readText(places[0]![2], MAX_BYTES)) ? 'mindspore' : 'pytorch',
    steps,
    tensorFolder: (rank, step) => path.join(path.dirname(files.get(`${rank} ${step}`)!), TENSOR_FOLDER),
    async read(rank, step, layersOnly, tensorFiles = new TensorFiles()): Promise<DumpStep> {
      const reader = new StepReader(files.get(`${rank} ${step}`)!);
      await reader.read(layersOnly, tensorFiles);
      return {
        rows: reader.rows,
        layers: [...reader.layers.values()],
        tensor: (row) => reader.tensor(row.file),
        fileOf: (row) => reader.pathOf(row.file),
      };
    },
  };
}
