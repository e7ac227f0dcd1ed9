// Finds ranks of one run that should hold the same weights and do not. Two ranks are replicas of a parameter if its
// values, or the gradients that its optimizer gets, are the same on both; shards have neither in common.
import { append, largest } from '../../src/collections';
import type { Run } from '../../src/run/reader';
import type { Row } from '../../src/run/row';
import type { Cause, Check } from '../model/result';

/** A few numbers of a sketch, which is all that is kept of each rank. */
const DIGEST = 8;
const SAME = 1e-6;
const APART = 0.01;
/** A gradient this much smaller than the largest may be noise, which an optimizer can turn into any update. */
const NOISE = 1e-4;
const PARTS = new Map(Object.entries({ param: 0, grad: 1, applied_grad: 1, update: 2 }));

export interface Digest {
  rank: number;
  step: number;
  names: string[];
  /** Those whose elements are all equal, as are the shards of a bias that starts as zeros. */
  constant: Uint8Array;
  /** For each name, of its value, its gradient and its update. */
  values: Float64Array;
  /** The norm of each of those. */
  sizes: Float64Array;
}

export function digestOf(rows: readonly Row[], rank: number, step: number): Digest {
  const parameters = rows.filter(({ kind }) => kind === 'param');
  const places = new Map(parameters.map(({ name }, at) => [name, at]));
  const values = new Float64Array(3 * DIGEST * parameters.length);
  for (const { kind, name, sketch } of rows) {
    const part = PARTS.get(kind);
    if (part === undefined || !places.has(name)) continue;
    const start = DIGEST * (3 * places.get(name)! + part);
    for (let k = 0; k < Math.min(DIGEST, sketch.length); k++) values[start + k] = sketch[k]!;
  }
  const constant = Uint8Array.from(parameters, ({ min, max }) => Number(min === max));
  const sizes = new Float64Array(3 * parameters.length).map((_, place) => sizeOf({ values }, 0, place));
  return { rank, step, names: [...places.keys()], constant, values, sizes };
}

/** Of every rank, in the steps that it has in detail, or only in those among `wanted`. */
export function digestsOf({ ranks }: Run, wanted?: readonly number[]): Digest[] {
  return ranks.flatMap((one) =>
    one.steps.filter((step) => wanted?.includes(step) ?? true).map((step) => digestOf(one.rows(step), one.rank, step)),
  );
}

export interface Disagreement {
  check: Check;
  /** The rank that it should equal. */
  replica: number;
}

function sizeOf({ values }: Pick<Digest, 'values'>, at: number, part: number, other?: Digest): number {
  let squares = 0;
  for (let k = DIGEST * (3 * at + part), end = k + DIGEST; k < end; k++)
    squares += (values[k]! - (other?.values[k] ?? 0)) ** 2;
  return Math.sqrt(squares);
}

const gap = (x: Digest, y: Digest, at: number, part: number): number =>
  sizeOf(x, at, part, y) / Math.max(sizeOf(x, at, part), sizeOf(y, at, part)) || 0;

/** `gap` within `SAME`. Ranks that all differ are asked this millions of times, and mostly one number tells. */
function isSame(x: Digest, y: Digest, at: number, part: number): boolean {
  const place = 3 * at + part;
  const first = Math.abs(x.values[DIGEST * place]! - y.values[DIGEST * place]!);
  return !(first > SAME * Math.max(x.sizes[place]!, y.sizes[place]!)) && gap(x, y, at, part) <= SAME;
}

function disagreement(own: Digest, earlier: Digest[]): Disagreement | undefined {
  const indices = [...own.names.keys()].reverse();
  const floor = NOISE * largest(indices.map((at) => sizeOf(own, at, 1)));
  const copies = earlier.filter((other) => indices.every((at) => isSame(own, other, at, 0)));
  for (const at of indices.filter((index) => sizeOf(own, index, 1) > floor)) {
    const replica = (own.constant[at] ? copies : earlier).find(
      (other) => isSame(own, other, at, 0) || isSame(own, other, at, 1),
    );
    const [value = 0, grad = 0, update = 0] = replica ? [0, 1, 2].map((part) => gap(own, replica, at, part)) : [];
    if (!replica || Math.max(value, update) <= APART) continue;
    const [stage, kind, error] =
      value > APART
        ? (['weights', 'param', value] as const)
        : grad > APART
          ? (['backward', 'grad', grad] as const)
          : (['optimizer', 'update', update] as const);
    const { step, rank } = own;
    const name = own.names[at]!;
    return {
      replica: replica.rank,
      check: {
        step,
        rank,
        stage,
        a: name,
        b: name,
        kind,
        slot: '',
        error,
        limit: APART,
        inputError: null,
        status: 'diverged',
      },
    };
  }
  return undefined;
}

/** The first, and how many parameters have a replica at all. */
export function checkReplicas(digests: readonly Digest[]): { first?: Disagreement; replicated: number } {
  const groups = new Map<string, Digest[]>();
  for (const digest of digests.toSorted((x, y) => x.step - y.step || x.rank - y.rank))
    append(groups, `${digest.step} ${digest.names.join()}`, digest);
  let replicated = 0;
  for (const group of groups.values()) {
    const [head, ...others] = group as [Digest, ...Digest[]];
    const shared = head.names.filter(
      (_, at) => !head.constant[at] && sizeOf(head, at, 0) > 0 && others.some((other) => isSame(head, other, at, 0)),
    );
    replicated = Math.max(replicated, shared.length);
    for (const [index, own] of others.entries()) {
      const first = disagreement(own, group.slice(0, index + 1));
      if (first) return { first, replicated };
    }
  }
  return { replicated };
}

export function describe({ check: { a, step, rank, stage }, replica }: Disagreement): string {
  const what =
    {
      weights: 'get the same gradient but hold different values of',
      backward: 'hold the same weights but apply different gradients to',
    }[stage as string] ?? 'get the same gradient but make different updates to';
  return `ranks ${replica} and ${rank} ${what} ${a} in step ${step}`;
}

/** The cause of a disagreement between replicas, in the run called `label`. */
export function unsynchronised(found: Disagreement, label: string): Cause {
  const fix = {
    weights: `broadcast rank 0's weights before training in ${label}`,
    backward: `all-reduce the gradients before the optimizer in ${label}; look for no_sync() and for calls of model.module`,
  }[found.check.stage as string];
  return {
    id: found.check.stage === 'backward' ? 'missing-all-reduce' : 'replicas-differ',
    message: describe(found),
    fix: fix ?? `give every rank's optimizer the same settings in ${label}`,
  };
}
