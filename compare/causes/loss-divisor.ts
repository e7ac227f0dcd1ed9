// Causes in what a loss is divided by, where that depends on the labels or on the micro-batches.
import { append, norm, sum } from '../../src/collections';
import { spellReduction } from '../../src/frameworks/loss-spelling';
import { samplePositions } from '../../src/tensor/fingerprint';
import { countOf } from '../model/pair';
import type { Pass } from '../model/step-tree';
import { explains, SIDES, type Diagnosis } from './evidence';
import {
  classesOf,
  commonRatio,
  divisorBound,
  FEWEST_ELEMENTS,
  isAboutLoss,
  labelCountsOf,
  lossOfB,
  median,
  scoresOf,
  sharedScoresOf,
  type SharedScores,
} from './loss-gradient';

/** `divisorBound` is taken for the count of labels if the model gives some label less than this probability. */
const LEAST_PROBABILITY = 0.2;
/** The share of the gap between two losses that other weights on the micro-batches may leave unexplained. */
const MOST_MISS = 0.15;
/** The share by which the norm of the scores' gradient may then be off. */
const NORM_ERROR = 0.02;
/** Two sums of losses in float32 agree to this share. */
const LOSS_ERROR = 1e-4;

const lossOf = ({ loss }: Pass): number => loss?.sample[0] ?? NaN;

/** What a loss may be divided by, with the words for each. */
function divisorsOf({ a, pass }: SharedScores): [number, string][] {
  const [rows, [sequences = 1, ...rest]] = [countOf(a.value) / classesOf(a), a.value.shape];
  const labels = SIDES.flatMap((side) => labelCountsOf(pass[side]));
  return [
    [1, 'nothing'],
    [sequences, `the ${sequences} samples`],
    ...(rest.length > 1 ? [rows, rows - sequences] : []).map((count): [number, string] => [
      count,
      `all ${count} positions`,
    ]),
    ...labels.map((count): [number, string] => [count, `the ${count} labels that count`]),
    [countOf(a.value), `all ${countOf(a.value)} elements, ${a.isSoftmax ? 'classes' : 'features'} included`],
  ];
}

/** A's and B's divisors, if they are in this ratio. The labels of a large batch cannot be counted, so one may be inferred. */
function divisorsIn(
  scores: SharedScores,
  ratio: number,
  noise: number,
): [[number, string], [number, string]] | undefined {
  const known = divisorsOf(scores);
  const bound = scores.a.isSoftmax ? divisorBound(scores.a) * (1 + scores.noise) : Infinity;
  const both = known.flatMap((x) =>
    known.flatMap((y): [[number, string], [number, string]][] =>
      x[0] <= bound && Math.abs(x[0] / y[0] / ratio - 1) < noise ? [[x, y]] : [],
    ),
  );
  if (both.length > 0 || !scores.a.isSoftmax) return both.sort((p, q) => q[0][0] - p[0][0])[0];
  const rows = countOf(scores.a.value) / classesOf(scores.a);
  const inferred = (count: number): [number, string] | undefined =>
    count <= rows && Math.abs(count / Math.round(count) - 1) < noise
      ? [Math.round(count), `the ${Math.round(count)} labels that count`]
      : undefined;
  for (const one of known) {
    for (const [x, y] of [
      [one, inferred(one[0] / ratio)],
      [inferred(one[0] * ratio), one],
    ]) {
      const isPadded = x && y && Math.min(x[0], y[0]) < rows && scores.a.gradient.sample.includes(0);
      if (isPadded && x[0] <= bound && x[0] > (1 - LEAST_PROBABILITY) * bound) return [x, y];
    }
  }
  return undefined;
}

export const lossDivisor: Diagnosis = (evidence) => {
  const scores = sharedScoresOf(evidence);
  const common = scores && commonRatio(scores);
  if (!scores || !common) return undefined;
  const { a, b, pass, noise } = scores;
  const ratio = lossOf(pass.b) / lossOf(pass.a);
  const isMultiple = explains(
    b.gradient.sketch,
    a.gradient.sketch.map((value) => ratio * value),
    2 * noise,
  );
  const found =
    isMultiple && Math.abs(ratio - 1) > noise
      ? divisorsIn(scores, ratio, Math.max(LOSS_ERROR, evidence.check.limit))
      : undefined;
  if (!found) return undefined;
  const [[ofA, wordsA], [ofB, wordsB]] = found;
  const [A, B] = [evidence.a.label, evidence.b.label];
  const does = (divisor: number, words: string): string =>
    divisor === 1 ? 'sums the loss' : `divides the loss by ${words}`;
  // A stock cross-entropy takes its mean over the labels, and any other loss over all elements.
  const isMean = a.isSoftmax
    ? wordsA.includes('labels') || ofA === countOf(a.value) / classesOf(a)
    : ofA === countOf(a.value);
  const isReduction = ofA === 1 || (ofB === 1 && isMean);
  return {
    id: 'loss-reduction',
    message: `${B} ${does(ofB, wordsB)}, while ${A} ${does(ofA, wordsA)}`,
    fix: `${isReduction ? spellReduction(lossOfB(evidence), ofA === 1 ? 'sum' : 'mean') : `divide the summed loss by the number of ${wordsA.replace(/^(the )?|\d+ /g, '')}`} in ${B}`,
    miss: 0,
  };
};

/** B's gradient over A's in each sampled sequence, if that is one number throughout a sequence. */
function factorsBySequence({ a, b, noise }: SharedScores, sequences: number): number[] | undefined {
  const [ratios, count] = [new Map<number, number[]>(), countOf(a.value)];
  for (const [i, position] of samplePositions(count).entries()) {
    const [x, y] = [a.gradient.sample[i]!, b.gradient.sample[i]!];
    if (x !== 0 || y !== 0) append(ratios, Math.floor((position * sequences) / count), y / x);
  }
  const lists = [...ratios.values()];
  const isEven = lists.every((list) => list.every((ratio) => Math.abs(ratio / list[0]! - 1) < noise));
  return isEven && lists.flat().length - lists.length >= FEWEST_ELEMENTS ? lists.map(median) : undefined;
}

/**
 * A mean of S sequences' means weighs a sequence with n of the N labels N / (S·n) times as much as one mean does.
 * So the factors must give whole numbers of labels, which add up to N.
 */
export const sequenceMeans: Diagnosis = (evidence) => {
  const scores = sharedScoresOf(evidence);
  if (!scores?.a.isSoftmax) return undefined;
  const { a, pass, noise } = scores;
  const rows = countOf(a.value) / classesOf(a);
  const sequences = (a.value.shape.length > 2 ? a.value : pass.a.batch[0])?.shape[0] ?? rows;
  const factors = factorsBySequence(scores, sequences);
  if (!factors || !(Math.max(...factors) / Math.min(...factors) > 1 + 4 * noise)) return undefined;
  const seesAll = factors.length === sequences;
  const totals = seesAll ? Array.from({ length: rows }, (_, k) => k + 1) : labelCountsOf(pass.a);
  const averaging = SIDES.find((side) =>
    totals.some((total) => {
      const counts = factors.map((factor) => (total / sequences) * (side === 'a' ? factor : 1 / factor));
      const areCounts = counts.every((n) => Math.abs(n / Math.round(n) - 1) < noise && n < rows / sequences + 0.5);
      return areCounts && (!seesAll || sum(counts.map(Math.round)) === total);
    }),
  );
  if (!averaging) return undefined;
  const [own, other] = averaging === 'a' ? [evidence.a, evidence.b] : [evidence.b, evidence.a];
  return {
    id: 'loss-reduction',
    message: `${own.label} takes the mean of its ${sequences} sequences' means, though they hold different numbers of labels, while ${other.label} takes one mean over all labels`,
    fix: `${averaging === 'a' ? "take the mean of each sequence's labels, and then that of the sequences" : 'divide the summed loss by the number of labels'} in ${evidence.b.label}`,
    miss: 0,
  };
};

/** For each way to count labels, the count in each micro-batch. */
function countsByPass(passes: readonly Pass[]): number[][] {
  const all = passes.map((pass) => {
    const scores = scoresOf(pass);
    return [scores?.isSoftmax ? divisorBound(scores) : NaN, pass.batch[0]?.shape[0] ?? NaN, ...labelCountsOf(pass)];
  });
  return all[0]!.map((_, way) => all.map((counts) => counts[way] ?? NaN));
}

export const microBatchMeans: Diagnosis = (evidence) => {
  const pairs = isAboutLoss(evidence) && evidence.check.stage !== 'data' ? evidence.training?.pairs : undefined;
  if (!pairs) return undefined;
  for (const [side, other] of [SIDES.toReversed(), SIDES] as ['a' | 'b', 'a' | 'b'][]) {
    const { passes } = pairs[side];
    if (passes.length < 2) continue;
    const [losses, wanted] = [passes.map(lossOf), sum(pairs[other].passes.map(lossOf))];
    const [{ label }, whole] = [evidence[side], evidence[other].label];
    const normsOf = (some: readonly Pass[]): number[] => some.map((pass) => scoresOf(pass)?.gradient.l2 ?? NaN);
    const [norms, wantedNorm] = [normsOf(passes), norm(normsOf(pairs[other].passes))];
    const missWith = (factors: number[]): number => {
      if (Math.abs(norm(norms.map((one, at) => one * factors[at]!)) / wantedNorm - 1) > NORM_ERROR) return Infinity;
      return Math.abs((sum(losses.map((loss, at) => loss * factors[at]!)) - wanted) / (sum(losses) - wanted));
    };
    const unaveraged = missWith(passes.map(() => 1 / passes.length));
    if (unaveraged < NORM_ERROR)
      return {
        id: 'loss-reduction',
        message: `${label} adds up the losses of its ${passes.length} micro-batches, where ${whole} takes their mean`,
        fix: `divide each micro-batch's loss by ${passes.length} in ${label}`,
        miss: unaveraged,
      };
    const misses = countsByPass(passes).map((counts) =>
      missWith(counts.map((count) => (passes.length * count) / sum(counts))),
    );
    const miss = Math.min(...misses.filter((one) => one < MOST_MISS));
    if (miss < MOST_MISS)
      return {
        id: 'loss-reduction',
        message: `${label} takes the mean of its ${passes.length} micro-batches' means, though they hold different numbers of labels, while ${whole} takes one mean over all labels`,
        fix: `sum the loss in each micro-batch, and divide it by the number of labels in the whole step, in ${label}`,
        miss,
      };
  }
  return undefined;
};
