// A lazy, repeatable sequence of samples. Each pass over it is an epoch, and what is random follows from a seed and that.
import seedrandom from 'seedrandom';
import { sum } from '../collections';
import { checkCount, InputError } from '../errors';
import { nodeIds } from '../graph/adjacency';
import { range } from '../graph/links';
import { checkSeed, shuffle } from '../runtime/seed';
import { checkChoice, checkOptions } from '../suggest';
import {
  bucketed,
  checkBuckets,
  collate,
  groupsOf,
  type Batched,
  type BatchOptions,
  type BucketOptions,
} from './batching';
import { countClasses, fieldsOf } from './describe';
import { random as randomOrder, type Sampler } from './samplers';
import { save, type Saved, type SaveOptions } from './save';
import { stepsOf, withSteps, type Step } from './steps';
import { numbersOf, toArray, type Schema, type ValueLike } from './values';
import { Vocabulary, type VocabularyOptions } from './vocabulary';
import { locator } from './window';

const DEFAULT_BUFFER = 10_000;

export interface Seeded {
  /** Default: drawn once from Math.random, which `seedAll` fixes. */
  seed?: number;
}

/** An epoch's name: its number, and that of the round for each `repeat` below. */
type Epoch = string;

interface Plan<T> {
  rows: (epoch: Epoch) => Iterable<T>;
  size?: number;
  schema?: Schema;
  /** Only where the order is the same in every epoch. */
  at?: (index: number, epoch: Epoch) => T;
}

const seedOf = ({ seed = Math.floor(Math.random() * 2 ** 32) }: Seeded): number => seed;

function randomFor(seed: number): (key: string) => () => number {
  checkSeed(seed);
  return (key) => {
    let generator: seedrandom.PRNG | undefined;
    return () => (generator ??= seedrandom.alea(`${seed} ${key}`)).double();
  };
}

function* each<T, U>(items: Iterable<T>, change: (item: T, index: number) => Iterable<U>): Generator<U, void> {
  let index = 0;
  for (const item of items) yield* change(item, index++);
}

export class Pipeline<T> implements Iterable<T> {
  private epochs = 0;

  constructor(private readonly plan: Plan<T>) {}

  /** Of a list, or of a function that gives the samples again for each epoch. */
  static from<T>(items: readonly T[] | (() => Iterable<T>)): Pipeline<T> {
    const steps: Step[] = [{ step: 'from', samples: items }];
    if (typeof items === 'function') return withSteps(new Pipeline({ rows: () => items() }), steps);
    if (!Array.isArray(items))
      throw new InputError('Pipeline.from', 'takes a list, or a function that gives the samples');
    const plan: Plan<T> = { rows: () => items as T[], size: items.length, at: (index) => items[index] as T };
    return withSteps(new Pipeline(plan), steps);
  }

  /** This pipeline with one more step, which `plan` carries out. */
  private extended<U>(step: Step, plan: Plan<U>): Pipeline<U> {
    return withSteps(new Pipeline(plan), [...stepsOf(this), step]);
  }

  /** The number of samples in an epoch, if that is known without reading them. */
  get size(): number | undefined {
    return this.plan.size;
  }

  get schema(): Schema | undefined {
    return this.plan.schema;
  }

  /** That of the last `batch`, or 1. */
  get batchSize(): number {
    return (stepsOf(this).findLast(({ step }) => step === 'batch')?.size as number | undefined) ?? 1;
  }

  /** That of the last `repeat`, or 1. */
  get repeatCount(): number {
    return (stepsOf(this).findLast(({ step }) => step === 'repeat')?.count as number | undefined) ?? 1;
  }

  /** The name, type and shape of each column in the first sample. */
  fields(): Schema {
    const [first] = this.epoch(0);
    return first === undefined ? (this.schema ?? {}) : fieldsOf(first, this.schema);
  }

  /** The classes of the CIFAR set or image folder that it starts with. For other data, or a column, it counts the values. */
  classCount(column?: string): number {
    const steps = stepsOf(this);
    const isOwn = column === undefined && !steps.some(({ step }) => step === 'concat');
    const declared = isOwn ? (steps[0]?.classCount as number | undefined) : undefined;
    return declared ?? countClasses(this.finite('classCount').epoch(0), column);
  }

  /** Of the texts in the first epoch. */
  vocabulary(options?: VocabularyOptions): Vocabulary {
    return Vocabulary.fromSamples(this.finite('vocabulary').epoch(0), options);
  }

  [Symbol.iterator](): Iterator<T> {
    return this.epoch(this.epochs++)[Symbol.iterator]();
  }

  /** The samples of one epoch, counted from 0, whatever has been read before. */
  epoch(number: number): Iterable<T> {
    return this.plan.rows(String(number));
  }

  count(): number {
    let count = 0;
    if (this.size === undefined)
      for (const iterator = this.epoch(0)[Symbol.iterator](); !iterator.next().done;) count++;
    return this.size ?? count;
  }

  private finite(what: string): this {
    if (this.size === Infinity) throw new InputError(what, 'needs an end; give repeat a count, or use take');
    return this;
  }

  toArray(): T[] {
    return [...this.finite('toArray')];
  }

  /** Adds the steps that a function of the whole pipeline makes. */
  apply<U>(change: (pipeline: this) => Pipeline<U>): Pipeline<U> {
    const changed = change(this);
    if (changed instanceof Pipeline) return changed;
    throw new InputError('apply', 'needs a function that returns a pipeline; map changes each sample');
  }

  /** `random` is the sample's own, for augmentation: it does not depend on what else is read. */
  map<U>(
    change: (sample: T, context: { index: number; random: () => number }) => U,
    options: Seeded = {},
  ): Pipeline<U> {
    const seed = seedOf(options);
    const [{ rows, size, at }, random] = [this.plan, randomFor(seed)];
    const changed = (sample: T, index: number, epoch: Epoch): U =>
      change(sample, { index, random: random(`${epoch} ${index}`) });
    return this.extended(
      { step: 'map', function: change, seed },
      {
        size,
        rows: (epoch) => each(rows(epoch), (sample, index) => [changed(sample, index, epoch)]),
        at: at && ((index, epoch) => changed(at(index, epoch), index, epoch)),
      },
    );
  }

  flatMap<U>(change: (sample: T, index: number) => Iterable<U>): Pipeline<U> {
    return this.extended(
      { step: 'flatMap', function: change },
      { rows: (epoch) => each(this.plan.rows(epoch), change) },
    );
  }

  filter(keeps: (sample: T, index: number) => unknown): Pipeline<T> {
    return this.extended(
      { step: 'filter', function: keeps },
      {
        ...this.flatMap((sample, index) => (keeps(sample, index) ? [sample] : [])).plan,
        schema: this.schema,
      },
    );
  }

  batch(size: number, options: BatchOptions = {}): Pipeline<Batched<T>> {
    const { dropRemainder } = checkOptions('batch', options, ['dropRemainder', 'pad']);
    checkCount('batch size', size, 1);
    const { rows, schema, size: count } = this.plan;
    return this.extended(
      { step: 'batch', size, ...options },
      {
        size: count && (dropRemainder ? Math.floor : Math.ceil)(count / size),
        rows: (epoch) => each(groupsOf(rows(epoch), size, dropRemainder), (group) => [collate(group, options, schema)]),
      },
    );
  }

  bucketByLength(options: BucketOptions<T>): Pipeline<Batched<T>> {
    checkBuckets(
      checkOptions('bucketByLength', options, [
        'length',
        'boundaries',
        'batchSizes',
        'padToBoundary',
        'pad',
        'dropRemainder',
      ]),
    );
    return this.extended(
      { step: 'bucketByLength', ...options },
      { rows: (epoch) => bucketed(this.plan.rows(epoch), options, this.schema) },
    );
  }

  /** Anew in each epoch. Without `buffer` it is a whole permutation if rows can be read by position, else one of 10,000. */
  shuffle(options: Seeded & { buffer?: number } = {}): Pipeline<T> {
    const [{ buffer }, seed] = [checkOptions('shuffle', options, ['buffer', 'seed']), seedOf(options)];
    const step: Step = { step: 'shuffle', buffer, seed };
    if (this.plan.at && buffer === undefined) return this.extended(step, this.sample(randomOrder(), { seed }).plan);
    const [{ rows, size, schema }, randomOf, room] = [
      this.plan,
      randomFor(seed),
      checkCount('buffer', buffer ?? DEFAULT_BUFFER, 1),
    ];
    function* shuffled(epoch: Epoch): Generator<T, void> {
      const [held, random] = [[] as T[], randomOf(epoch)];
      const drawn = (): T => {
        const at = Math.floor(random() * held.length);
        [held[at], held[held.length - 1]] = [held.at(-1)!, held[at]!];
        return held.pop()!;
      };
      for (const sample of rows(epoch)) if (held.push(sample) === room) yield drawn();
      while (held.length > 0) yield drawn();
    }
    return this.extended(step, { size, schema, rows: shuffled });
  }

  sample(sampler: Sampler, options: Seeded = {}): Pipeline<T> {
    const seed = seedOf(options);
    const [{ at, size, schema }, random] = [this.plan, randomFor(seed)];
    if (!at)
      throw new InputError(
        'sample',
        'needs rows that can be read by position; put it first, or use Pipeline.from(data.toArray())',
      );
    const indices = (epoch: Epoch): Iterable<number> & ArrayLike<number> =>
      nodeIds(sampler(size!, random(epoch)), size!, 'sampler');
    return this.extended(
      { step: 'sample', sampler, seed },
      {
        schema,
        size: indices('0').length,
        rows: (epoch) => each(indices(epoch), (index) => [at(index, epoch)]),
      },
    );
  }

  /** Without a count it never ends. */
  repeat(count = Infinity): Pipeline<T> {
    if (count !== Infinity) checkCount('count', count);
    const { rows, size, schema } = this.plan;
    function* rounds(epoch: Epoch): Generator<T, void> {
      for (let round = 0, any = true; round < count && any; round++) {
        any = false;
        for (const sample of rows(`${epoch}.${round}`)) yield ((any = true), sample);
      }
    }
    return this.extended(
      { step: 'repeat', count },
      {
        schema,
        rows: rounds,
        size: size === 0 || count === 0 ? 0 : count === Infinity ? count : size && size * count,
      },
    );
  }

  /** Every `step`th sample from `start` up to `end`. */
  private slice(start: number, end: number, step: number): Plan<T> {
    const { rows, size: whole, schema, at } = this.plan;
    const size = whole === undefined ? undefined : Math.max(Math.ceil((Math.min(end, whole) - start) / step), 0);
    const own = at && ((index: number, epoch: Epoch): T => at(start + index * step, epoch));
    function* sliced(epoch: Epoch): Generator<T, void> {
      let index = 0;
      if (own) for (; index < size!; index++) yield own(index, epoch);
      else if (end > 0)
        for (const sample of rows(epoch)) {
          if (index >= start && (index - start) % step === 0) yield sample;
          if (++index >= end) return;
        }
    }
    return { size, schema, at: own, rows: sliced };
  }

  skip(count: number): Pipeline<T> {
    return this.extended({ step: 'skip', count }, this.slice(checkCount('count', count), Infinity, 1));
  }

  take(count: number): Pipeline<T> {
    return this.extended({ step: 'take', count }, this.slice(0, checkCount('count', count), 1));
  }

  /** Every `count`th sample from `id` on. */
  shard(count: number, id: number): Pipeline<T> {
    if (checkCount('id', id) >= checkCount('count', count, 1))
      throw new InputError('id', `is ${id}, but there are ${count} shards`);
    return this.extended({ step: 'shard', count, id }, this.slice(id, Infinity, count));
  }

  /** By counts, or by shares that add up to 1. No sample is ever in two parts, and each part keeps the order. */
  split(sizes: readonly number[], options: Seeded & { shuffle?: boolean } = {}): Pipeline<T>[] {
    const [total, { rows, at, schema }, asked] = [this.finite('split').count(), this.plan, sum(sizes)];
    const isShares = Math.abs(asked - 1) < 1e-6;
    if (sizes.some((size) => !(size >= 0 && (isShares || Number.isInteger(size)))) || (!isShares && asked !== total))
      throw new InputError('sizes', `add up to ${asked}, which is neither 1 nor the ${total} samples`);
    const seed = seedOf(checkOptions('split', options, ['seed', 'shuffle']));
    const order = shuffle(range(total), randomFor(seed)(''), (options.shuffle ?? true) ? total : 0);
    const end = (part: number): number => Math.round(sum(sizes.slice(0, part)) * (isShares ? total : 1));
    return sizes.map((_, part) => {
      const own = order.slice(end(part), end(part + 1)).sort();
      const step: Step = { step: 'split', sizes, part, shuffle: options.shuffle, seed };
      if (at)
        return this.extended(step, {
          schema,
          size: own.length,
          at: (index, epoch) => at(own[index]!, epoch),
          rows: (epoch) => each(own, (index) => [at(index, epoch)]),
        });
      // What comes before may shuffle, so it is always read as in its first epoch.
      const members = new Set(own);
      return this.extended(step, {
        schema,
        size: own.length,
        rows: () => each(rows('0'), (sample, index) => (members.has(index) ? [sample] : [])),
      });
    });
  }

  concat(...others: Pipeline<T>[]): Pipeline<T> {
    const plans = [this, ...others].map(({ plan }) => plan);
    const { size, find } = locator(plans.map((plan) => plan.size ?? NaN));
    const at = (index: number, epoch: Epoch): T => plans[find(index)[0]]!.at!(find(index)[1], epoch);
    return this.extended(
      { step: 'concat', others },
      {
        size: Number.isNaN(size) ? undefined : size,
        schema: plans.every(({ schema }) => JSON.stringify(schema) === JSON.stringify(this.schema))
          ? this.schema
          : undefined,
        at: plans.every((plan) => plan.at) ? at : undefined,
        rows: (epoch) => each(plans, ({ rows }) => rows(epoch)),
      },
    );
  }

  /** Joins the columns of both, and ends with the shorter. */
  zip<U>(other: Pipeline<U>): Pipeline<T & U> {
    const [x, y] = [this.plan, other.plan];
    function* zipped(epoch: Epoch): Generator<T & U, void> {
      const second = y.rows(epoch)[Symbol.iterator]();
      try {
        for (const first of x.rows(epoch)) {
          const next = second.next();
          if (next.done) return;
          const twice = Object.keys(first as object).find((name) => Object.hasOwn(next.value as object, name));
          if (twice !== undefined) throw new InputError('zip', `both sides have a column "${twice}"; rename one`);
          yield { ...first, ...next.value };
        }
      } finally {
        second.return?.();
      }
    }
    return this.extended(
      { step: 'zip', others: [other] },
      {
        rows: zipped,
        size: x.size === undefined || y.size === undefined ? undefined : Math.min(x.size, y.size),
        schema: x.schema && y.schema && { ...x.schema, ...y.schema },
      },
    );
  }

  private columns<U>(step: Step, change: <Value>(row: Record<string, Value>) => Record<string, Value>): Pipeline<U> {
    const { plan } = this.map((row) => change(row as Record<string, unknown>) as U, { seed: 0 });
    return this.extended(step, { ...plan, schema: this.schema && change(this.schema) });
  }

  project<Key extends keyof T & string>(names: readonly Key[]): Pipeline<Pick<T, Key>> {
    return this.columns({ step: 'project', names }, (row) =>
      Object.fromEntries(names.map((name) => [name, row[checkChoice('column', name as string, Object.keys(row))]!])),
    );
  }

  /** From old names to new. */
  rename(names: Readonly<Record<string, string>>): Pipeline<Record<string, T[keyof T]>> {
    return this.columns({ step: 'rename', names }, (row) => {
      for (const name of Object.keys(names)) checkChoice('column', name, Object.keys(row));
      const renamed = Object.fromEntries(
        Object.entries(row).map(([name, value]) => [Object.hasOwn(names, name) ? names[name]! : name, value]),
      );
      if (Object.keys(renamed).length < Object.keys(row).length)
        throw new InputError('rename', 'would give two columns one name');
      return renamed;
    });
  }

  /** What TF.js's `fitDataset` takes, with these columns as float32 tensors. `tf` is the script's own TF.js. */
  forTfjs<Tensor>(
    tf: { tensor(values: Float32Array, shape: number[]): Tensor },
    columns: Record<'xs' | 'ys', string | readonly string[]>,
  ): {
    size: number | null;
    iterator(): Promise<{ next(): Promise<IteratorResult<Record<'xs' | 'ys', Tensor | Tensor[]>>> }>;
  } {
    const tensor = (row: T, name: string): Tensor => {
      const array = toArray(
        (row as Record<string, ValueLike>)[checkChoice('column', name, Object.keys(row as object))]!,
        undefined,
        name,
      );
      return tf.tensor(new Float32Array(numbersOf(array)), [...array.shape]);
    };
    const part = (row: T, names: string | readonly string[]): Tensor | Tensor[] =>
      typeof names === 'string' ? tensor(row, names) : names.map((name) => tensor(row, name));
    const tensors = this.map((row) => ({ xs: part(row, columns.xs), ys: part(row, columns.ys) }), { seed: 0 });
    return {
      size: this.size ?? null,
      iterator() {
        const iterator = tensors[Symbol.iterator]();
        return Promise.resolve({ next: () => Promise.resolve().then(() => iterator.next()) });
      },
    };
  }

  /** Writes the first epoch as MindRecord, or with `batchSize` as batch folders. */
  async save(destination: string, options: SaveOptions = {}): Promise<Saved> {
    this.finite('save');
    return save(
      { rows: this.epoch(0) as Iterable<Record<string, ValueLike>>, schema: this.schema, count: () => this.count() },
      destination,
      options,
    );
  }
}
