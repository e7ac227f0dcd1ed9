// Ways to pick and order the rows of a data set, for `Pipeline.sample`.
import { append } from '../collections';
import { checkCount, InputError } from '../errors';
import { nodeIds } from '../graph/adjacency';
import { range } from '../graph/links';
import { shuffle } from '../runtime/seed';
import { remembered } from './steps';
import { locator } from './window';

/** The indices for one epoch. It must give the same number of them in each. */
export type Sampler = (size: number, random: () => number) => ArrayLike<number>;

export const sequential = remembered(
  'sequential',
  ({ start = 0, count = Infinity } = {}): Sampler =>
    (size) =>
      range(size).subarray(checkCount('start', start), start + count),
);

export const random = remembered(
  'random',
  ({ replacement = false, count }: { replacement?: boolean; count?: number } = {}): Sampler =>
    (size, draw) =>
      replacement
        ? range(size && checkCount('count', count ?? size)).map(() => draw() * size)
        : shuffle(range(size), draw).subarray(0, checkCount('count', count ?? size)),
);

export const subset = remembered(
  'subset',
  (indices: ArrayLike<number>, { shuffle: shuffles = false } = {}): Sampler =>
    (size, draw) =>
      shuffle(nodeIds(indices, size, 'indices'), draw, shuffles ? indices.length : 0),
);

export const weighted = remembered(
  'weighted',
  (weights: ArrayLike<number>, { replacement = true, count = weights.length } = {}): Sampler =>
    (size, draw) => {
      const all = Float64Array.from(weights);
      const usable = range(all.length).filter((at) => all[at]! > 0);
      if (all.length !== size || all.some((weight) => !(weight >= 0 && weight < Infinity)))
        throw new InputError('weights', `must be ${size} numbers from 0 up`);
      if (usable.length < (replacement ? 1 : checkCount('count', count)))
        throw new InputError('weights', `has only ${usable.length} above 0`);
      if (!replacement) {
        // Each row's clock rings after an exponential time at the rate of its weight.
        const times = all.map((weight) => -Math.log(1 - draw()) / weight);
        return usable.sort((x, y) => times[x]! - times[y]!).subarray(0, count);
      }
      const { size: total, find } = locator([...all]);
      return range(count).map(() => find(draw() * total)[0]);
    },
);

/** Every `shards`th row from `id` on. The first rows come again where that makes all shards equally long. */
export const distributed = remembered(
  'distributed',
  (shards: number, id: number, { shuffle: shuffles = true } = {}): Sampler =>
    (size, draw) => {
      if (checkCount('id', id) >= checkCount('shards', shards, 1))
        throw new InputError('id', `is ${id}, but there are ${shards} shards`);
      const order = shuffle(range(size), draw, shuffles ? size : 0);
      return range(Math.ceil(size / shards)).map((at) => order[(at * shards + id) % size]!);
    },
);

/** Up to `count` rows of each class, class by class. */
export const perClass = remembered(
  'perClass',
  (labels: ArrayLike<number | string>, count: number, { shuffle: shuffles = false } = {}): Sampler =>
    (size, draw) => {
      if (labels.length !== size) throw new InputError('labels', `has ${labels.length} entries, for ${size} rows`);
      const classes = new Map<number | string, number[]>();
      for (let at = 0; at < size; at++) append(classes, labels[at]!, at);
      return [...classes]
        .sort(([x], [y]) => (x < y ? -1 : 1))
        .flatMap(([, rows]) => [
          ...shuffle(Int32Array.from(rows), draw, shuffles ? rows.length : 0).subarray(
            0,
            checkCount('count', count, 1),
          ),
        ]);
    },
);
