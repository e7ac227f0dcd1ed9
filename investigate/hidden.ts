// What a replay would hide: B's own weights, its own batches and its dropout rates.
import { brief } from '../compare/model/brief';
import type { Cause, Check, Finding } from '../compare/model/result';
import { andMore, sum } from '../src/collections';
import type { Manifest, Replacement } from '../src/run/manifest';

/** A copy in bfloat16 is this close. Values that were drawn separately are about 1.4 apart. */
const SAME = 0.008;
/** A copy in float32, or a batch that was computed in it, is this close. */
const EXACT = 1e-5;
/** Two sets of batches are of like data if their means and deviations are within so many standard errors. */
const DEVIATIONS = 6;
/** Neighbouring elements of real data are alike, so a batch counts for no more independent ones than this. */
const INDEPENDENT = 64;
/** Defaults of initialisation differ between frameworks by this factor or more. Chance does so only in tiny weights. */
const OTHER_SCALE = 1.5;
const LEAST_ELEMENTS = 64;

const isConstant = ({ min, max }: Replacement['own']): boolean => min === max;

export interface OwnWeights {
  /**
   * - same: B has A's weights by itself.
   * - suspect: it is meant to, but some differ.
   * - separate: each script draws its own.
   */
  kind: 'same' | 'suspect' | 'separate';
  differing: Replacement[];
}

export function ownWeights({ replaced }: Manifest): OwnWeights {
  const weights = replaced?.weights ?? [];
  const differing = weights.filter(({ error }) => error > EXACT);
  if (differing.length === 0) return { kind: 'same', differing };
  const isShared = weights.some(({ error, given }) => error <= SAME && !isConstant(given));
  // A gain or a running variance that is still 1 beside one that has been trained was never loaded.
  const isUnloaded = differing.some(({ own, given }) => isConstant(own) && own.mean === 1 && !isConstant(given));
  return { kind: isShared || isUnloaded ? 'suspect' : 'separate', differing };
}

export function separateWeights(differing: Replacement[]): Finding {
  const scaled = differing.find(({ own, given, count }) => {
    const ratio = own.deviation / given.deviation;
    return count >= LEAST_ELEMENTS && (ratio > OTHER_SCALE || ratio < 1 / OTHER_SCALE);
  });
  const scale = scaled
    ? `; ${scaled.name} starts with a deviation of ${brief(scaled.own.deviation)} in B and ${brief(scaled.given.deviation)} in A`
    : '';
  return { id: 'own-weights', message: `B draws its own initial weights, and was given A's${scale}` };
}

export interface OwnBatches {
  /** The first tensor that differs. */
  first: Replacement;
  /** If B's values are not of the same kind as A's: how. */
  unlike?: string;
  /** Whether the scripts read the same data, so that no difference is by chance. */
  isShared: boolean;
}

function unlikeness(tensors: Replacement[]): string | undefined {
  const [own, given] = (['own', 'given'] as const).map((side) => {
    const mean = sum(tensors.map((one) => one[side].mean)) / tensors.length;
    const squares = tensors.map((one) => one[side].deviation ** 2 + (one[side].mean - mean) ** 2);
    return { mean, deviation: Math.sqrt(sum(squares) / tensors.length) };
  }) as [Pick<Replacement['own'], 'mean' | 'deviation'>, Pick<Replacement['own'], 'mean' | 'deviation'>];
  const independent = sum(tensors.map(({ count }) => Math.min(count, INDEPENDENT)));
  const limit = (DEVIATIONS * Math.max(own.deviation, given.deviation)) / Math.sqrt(independent / 2);
  if (Math.max(Math.abs(own.mean - given.mean), Math.abs(own.deviation - given.deviation)) <= limit) return undefined;
  const shown = ({ mean, deviation }: typeof own): string => `${brief(mean)} ± ${brief(deviation)}`;
  return `the values of ${tensors[0]!.name} are ${shown(given)} in A and ${shown(own)} in B`;
}

/** Masks, positions and the statistics of one-hot labels are equal in any two scripts, but also in all their steps. */
function readSameData(batches: Replacement[]): boolean {
  const largest = Math.max(...batches.map(({ count }) => count));
  const isGraph = batches.some(({ name }) => name === 'edges');
  return batches.some(({ name, count, error, own, given }) => {
    // A graph is the same in every step, and its features may be whole numbers.
    if (isGraph && name !== 'target' && error <= EXACT && count >= LEAST_ELEMENTS && !isConstant(given)) return true;
    const steps = batches.filter((one) => one.name === name);
    const varies = steps.length > 1 && steps.some((one) => one.given.mean !== given.mean);
    const isData = !isConstant(given) && (varies || (count === largest && !Number.isInteger(given.max)));
    const gap = Math.abs(own.mean - given.mean) + Math.abs(own.deviation - given.deviation);
    // A few labels have equal statistics by chance.
    return isData && count >= LEAST_ELEMENTS && gap <= EXACT * given.deviation;
  });
}

/** A script that has no data yet feeds ones, with the same labels in every step. Data that is broken still has labels that change. */
export function feedsPlaceholders({ replaced }: Manifest): boolean {
  const batches = replaced?.batches ?? [];
  const inStep = (step: number): string =>
    JSON.stringify(batches.filter((one) => one.step === step).map(({ own }) => own));
  const steps = [...new Set(batches.map(({ step = 1 }) => step))];
  const repeats = steps.length > 1 && new Set(steps.map(inStep)).size === 1;
  const largest = Math.max(...batches.map(({ count }) => count));
  return repeats && batches.every(({ count, own }) => count < largest || isConstant(own));
}

export function ownBatches({ replaced }: Manifest): OwnBatches | undefined {
  const batches = replaced?.batches ?? [];
  const differing = batches.filter(({ error }) => error > EXACT);
  if (!differing[0]) return undefined;
  const isShared = readSameData(batches);
  for (const name of new Set(differing.map((one) => one.name))) {
    const unlike = unlikeness(batches.filter((one) => one.name === name));
    if (unlike) return { first: differing.find((one) => one.name === name)!, unlike, isShared };
  }
  return { first: differing[0], isShared };
}

/** For a fault that no comparison of two runs has shown. */
export function checkOf(place: Pick<Check, 'stage' | 'kind' | 'a'> & Partial<Check>): Check {
  return {
    step: 1,
    rank: 0,
    b: place.a,
    slot: '',
    error: null,
    limit: 0,
    inputError: null,
    status: 'diverged',
    ...place,
  };
}

export function otherBatches({ first, unlike }: OwnBatches): { check: Check; causes: Cause[] } {
  const check = checkOf({ stage: 'data', kind: 'batch', a: first.name, step: first.step ?? 1, error: first.error });
  const cause = unlike
    ? { id: 'preprocessing', message: unlike, fix: 'scale and normalise the data in B as A does' }
    : {
        id: 'data-order',
        message: `B's own ${first.name} is not A's`,
        fix: 'read the same samples in the same order in B',
      };
  return { check, causes: [cause] };
}

export function otherDropout(a: Manifest, b: Manifest): { check: Check; causes: Cause[] } | undefined {
  // Dropout inside compiled code is not seen.
  const isSeen = [a, b].every(({ dropout, notes }) => dropout && !notes.some(({ code }) => code === 'compiled'));
  if (!isSeen || String(a.dropout) === String(b.dropout)) return undefined;
  const settings = [a, b].map(({ dropout = [] }) => andMore(dropout.map(String)) || 'off') as [string, string];
  const fix = b.dropout!.length > 0 ? "use A's rates in B" : 'add the dropout to B, and put B in training mode';
  return {
    check: checkOf({ stage: 'forward', kind: 'setting', a: 'dropout', settings }),
    causes: [{ id: 'dropout-rate', message: `dropout is ${settings[0]} in A and ${settings[1]} in B`, fix }],
  };
}

export function otherWeight({ name, error }: Replacement): { check: Check; causes: Cause[] } {
  const cause = { id: 'weights-not-loaded', message: `B's own ${name} is not A's`, fix: 'load it in B' };
  return { check: checkOf({ stage: 'weights', kind: 'param', a: name, error }), causes: [cause] };
}
