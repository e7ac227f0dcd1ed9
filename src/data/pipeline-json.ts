// A pipeline's steps as JSON, and back. The file holds no code and no samples: a function or list of the user's is
// written as a name, and whoever loads the file supplies it under that name.
import path from 'node:path';
import * as v from 'valibot';
import { InputError } from '../errors';
import { refuseExisting, writeWhole } from '../files';
import { parsePythonJson } from '../formats/python-json';
import { parseAs } from '../formats/schema';
import { readText } from '../formats/text';
import { checkOptions } from '../suggest';
import { openData } from './data-set';
import { Pipeline } from './pipeline';
import * as samplers from './samplers';
import { samplerCalls, stepsOf, type Step } from './steps';
import type { Row } from './values';

const [FORMAT, VERSION] = ['mg-align-pipeline', 1];
/** Room for a sampler's weights for several million rows. */
const MAX_BYTES = 256 << 20;
/** Each step is a generator inside the next, and each joined pipeline a level of recursion, so the stack sets these limits. */
const [MAX_STEPS, MAX_DEPTH] = [500, 64];

export interface PipelineJson {
  format: string;
  version: number;
  steps: object[];
}

/** Gives each function and list one name: a function's own if it has one, else the step's, numbered if that is taken. */
class Names {
  private readonly given = new Map<unknown, string>();

  of(value: unknown, fallback: string): { supply: string } {
    if (!this.given.has(value)) {
      const [base, taken] = [(typeof value === 'function' && value.name) || fallback, new Set(this.given.values())];
      let name = base;
      for (let number = 2; taken.has(name); number++) name = `${base}${number}`;
      this.given.set(value, name);
    }
    return { supply: this.given.get(value)! };
  }
}

/** JSON has no typed arrays, and its numbers are finite. */
function plain(value: unknown): unknown {
  if (typeof value === 'number') return Number.isFinite(value) ? value : String(value);
  if (typeof value === 'bigint') return String(value);
  if (Array.isArray(value) || ArrayBuffer.isView(value)) return Array.from(value as ArrayLike<unknown>, plain);
  if (typeof value !== 'object' || value === null) return value;
  const entries = Object.entries(value).filter(([, one]) => one !== undefined);
  return Object.fromEntries(entries.map(([key, one]) => [key, plain(one)]));
}

function written(pipeline: object, names: Names, depth: number): object[] {
  const steps = stepsOf(pipeline);
  if (steps[0]?.step !== 'openData' && steps[0]?.step !== 'from')
    throw new InputError('pipeline', 'can only be saved if it starts with openData or Pipeline.from');
  if (steps.length > MAX_STEPS || depth > MAX_DEPTH)
    throw new InputError('pipeline', `has over ${MAX_STEPS} steps, or joins pipelines over ${MAX_DEPTH} deep`);
  const argument = (step: Step, key: string): unknown => {
    const value = step[key];
    if (key === 'others') return (value as object[]).map((other) => written(other, names, depth + 1));
    if (key === 'sampler' && samplerCalls.has(value as object)) return plain(samplerCalls.get(value as object));
    if (key === 'samples') return names.of(value, 'samples');
    return typeof value === 'function' ? names.of(value, step.step) : plain(value);
  };
  // The count of classes comes from the data set again.
  const keysOf = (step: Step): string[] =>
    Object.keys(step).filter((key) => step[key] !== undefined && key !== 'classCount');
  return steps.map((step) => Object.fromEntries(keysOf(step).map((key) => [key, argument(step, key)])));
}

/** The pipeline's steps, with their seeds. With `file`, they are also written there. */
export function savePipeline<T>(
  pipeline: Pipeline<T>,
  file?: string,
  options: { overwrite?: boolean } = {},
): PipelineJson {
  const { overwrite } = checkOptions('savePipeline', options, ['overwrite']);
  const json = { format: FORMAT, version: VERSION, steps: written(pipeline, new Names(), 0) };
  if (file === undefined) return json;
  if (!overwrite) refuseExisting(file);
  const text = `${JSON.stringify(json, null, 2)}\n`;
  if (Buffer.byteLength(text) > MAX_BYTES) throw new InputError(file, `would be over ${MAX_BYTES} bytes long`);
  writeWhole(file, text);
  return json;
}

const number = v.union([v.number(), v.pipe(v.picklist(['Infinity', '-Infinity', 'NaN']), v.transform(Number))]);
const [numbers, flag, seed] = [v.array(number), v.optional(v.boolean()), v.number()];
const supplied = v.strictObject({ supply: v.string() });
const padding = v.strictObject({ value: v.optional(number), shape: v.optional(numbers) });
const batching = { dropRemainder: flag, pad: v.optional(v.union([number, v.record(v.string(), padding)])) };
const drawing = v.optional(v.strictObject({ replacement: flag, count: v.optional(number) }));
const shuffling = v.optional(v.strictObject({ shuffle: flag }));

const call = <Name extends string, Items extends v.TupleItems>(name: Name, ...items: Items) =>
  v.strictObject({ name: v.literal(name), arguments: v.strictTuple(items) });
const samplerCall = v.variant('name', [
  call('sequential', v.optional(v.strictObject({ start: v.optional(number), count: v.optional(number) }))),
  call('random', drawing),
  call('subset', numbers, shuffling),
  call('weighted', numbers, drawing),
  call('distributed', number, number, shuffling),
  call('perClass', v.array(v.union([v.number(), v.string()])), number, shuffling),
]);

const step = <Name extends Step['step'], Entries extends v.ObjectEntries>(name: Name, entries: Entries) =>
  v.strictObject({ step: v.literal(name), ...entries });
const firstStep = v.variant('step', [
  step('openData', {
    path: v.string(),
    split: v.optional(v.picklist(['train', 'test', 'all'])),
    labelMap: v.optional(v.union([v.string(), v.record(v.string(), v.number())])),
    rank: v.optional(v.number()),
  }),
  step('from', { samples: supplied }),
]);
const laterStep = v.variant(
  'step',
  [
    step('map', { function: supplied, seed }),
    step('flatMap', { function: supplied }),
    step('filter', { function: supplied }),
    step('batch', { size: number, ...batching }),
    step('bucketByLength', {
      length: v.union([v.string(), supplied]),
      boundaries: numbers,
      batchSizes: numbers,
      padToBoundary: flag,
      ...batching,
    }),
    step('shuffle', { buffer: v.optional(number), seed }),
    step('sample', { sampler: v.union([supplied, samplerCall]), seed }),
    step('repeat', { count: number }),
    step('skip', { count: number }),
    step('take', { count: number }),
    step('shard', { count: number, id: number }),
    step('split', { sizes: numbers, part: v.number(), shuffle: flag, seed }),
    step('concat', { others: v.array(v.unknown()) }),
    step('zip', { others: v.strictTuple([v.unknown()]) }),
    step('project', { names: v.array(v.string()) }),
    step('rename', { names: v.record(v.string(), v.string()) }),
  ],
  ({ received }) => `${received} is not a step that can follow another`,
);
const stepList = v.pipe(v.array(v.unknown()), v.maxLength(MAX_STEPS), v.tupleWithRest([firstStep], laterStep));

type Loaded = Pipeline<Record<string, unknown>>;

export interface LoadPipelineOptions {
  /** The functions and lists that the file names. */
  supply?: Readonly<Record<string, unknown>>;
}

class Loader {
  constructor(
    private readonly label: string,
    private readonly folder: string,
    private readonly supply: Readonly<Record<string, unknown>>,
  ) {}

  private supplied<T>(name: string, stepName: string): T {
    const value = Object.hasOwn(this.supply, name) ? this.supply[name] : undefined;
    if (typeof value === 'function' || (stepName === 'from' && Array.isArray(value))) return value as T;
    const what = stepName === 'from' ? 'list or function' : 'function';
    throw new InputError(this.label, `the step ${stepName} needs your ${what} "${name}"; pass it in the option supply`);
  }

  private start(first: v.InferOutput<typeof firstStep>): Loaded {
    if (first.step === 'from') return Pipeline.from(this.supplied<Row[]>(first.samples.supply, first.step));
    const { split, rank } = first;
    const labelMap = typeof first.labelMap === 'string' ? path.resolve(this.folder, first.labelMap) : first.labelMap;
    return openData(path.resolve(this.folder, first.path), { split, labelMap, rank });
  }

  private sampler(given: v.InferOutput<typeof supplied | typeof samplerCall>): samplers.Sampler {
    if ('supply' in given) return this.supplied(given.supply, 'sample');
    return (samplers[given.name] as (...values: unknown[]) => samplers.Sampler)(...given.arguments);
  }

  private next(data: Loaded, one: v.InferOutput<typeof laterStep>, depth: number): Loaded {
    switch (one.step) {
      case 'map':
        return data.map(this.supplied(one.function.supply, one.step), { seed: one.seed });
      case 'flatMap':
        return data.flatMap(this.supplied(one.function.supply, one.step));
      case 'filter':
        return data.filter(this.supplied(one.function.supply, one.step));
      case 'batch':
        return data.batch(one.size, { dropRemainder: one.dropRemainder, pad: one.pad });
      case 'bucketByLength': {
        const { step: name, length, ...options } = one;
        const measure = typeof length === 'string' ? length : this.supplied<() => number>(length.supply, name);
        return data.bucketByLength({ ...options, length: measure });
      }
      case 'shuffle':
        return data.shuffle({ buffer: one.buffer, seed: one.seed });
      case 'sample':
        return data.sample(this.sampler(one.sampler), { seed: one.seed });
      case 'repeat':
      case 'skip':
      case 'take':
        return data[one.step](one.count);
      case 'shard':
        return data.shard(one.count, one.id);
      case 'split': {
        const part = data.split(one.sizes, { shuffle: one.shuffle, seed: one.seed })[one.part];
        if (!part) throw new InputError('part', `is ${one.part}, but there are ${one.sizes.length}, counted from 0`);
        return part;
      }
      case 'concat':
        return data.concat(...one.others.map((other) => this.load(other, depth + 1)));
      case 'zip':
        return data.zip(this.load(one.others[0], depth + 1));
      case 'project':
        return data.project(one.names);
      case 'rename':
        return data.rename(one.names);
    }
  }

  load(steps: unknown, depth = 0): Loaded {
    if (depth > MAX_DEPTH) throw new InputError(this.label, `joins pipelines over ${MAX_DEPTH} deep`);
    const [first, ...later] = parseAs(stepList, steps, this.label);
    return later.reduce((data, one) => this.next(data, one, depth), this.start(first));
  }
}

/** From a file, or from what `savePipeline` returned. It starts at epoch 0. A relative path in a file counts from its folder. */
export function loadPipeline<T = Row>(saved: string | PipelineJson, options: LoadPipelineOptions = {}): Pipeline<T> {
  const { supply = {} } = checkOptions('loadPipeline', options, ['supply']);
  const isFile = typeof saved === 'string';
  const label = isFile ? saved : 'pipeline';
  const content = isFile ? parsePythonJson(readText(saved, MAX_BYTES), saved) : saved;
  const { format, version, steps } = Object(content) as Partial<PipelineJson>;
  if (format !== FORMAT) throw new InputError(label, `is not a saved pipeline: its "format" is not "${FORMAT}"`);
  if (version !== VERSION)
    throw new InputError(label, `is pipeline format ${version}; this mg-align reads ${VERSION}, so upgrade it`);
  try {
    return new Loader(label, isFile ? path.dirname(saved) : '.', supply).load(steps) as unknown as Pipeline<T>;
  } catch (error) {
    throw error instanceof InputError && error.subject !== label ? new InputError(label, error.message) : error;
  }
}
