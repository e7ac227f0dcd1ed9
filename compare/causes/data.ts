// Causes in the data.
import { unravel } from '../../src/tensor/dtype';
import { samplePositions } from '../../src/tensor/fingerprint';
import { isLabel } from '../judge/observation';
import { brief } from '../model/brief';
import { countOf, rms, statisticsError, type Pair } from '../model/pair';
import { bestFactors, elementsOf, explains, gapsOf, type Diagnosis } from './evidence';

const MAX_CHANNELS = 8;
/** The miss of a cause that says only what kind of fault it is, so that any fit comes before it. */
const UNEXPLAINED = 1;
/** Labels show that the samples are in one order if there are this many, or if a shuffle would rarely leave them so. */
const [MANY_LABELS, RARE] = [8, 0.1];

function chanceOfSameOrder(labels: ArrayLike<number>): number {
  const all = Array.from(labels);
  return all.reduce(
    (chance, label, at) => (chance * all.slice(at).filter((one) => one === label).length) / (all.length - at),
    1,
  );
}

/** The second axis or the last, if it is short enough to hold channels. */
export const channelAxisOf = (shape: readonly number[]): number | undefined =>
  shape.length > 2 ? [1, shape.length - 1].find((axis) => shape[axis]! <= MAX_CHANNELS) : undefined;

type Affine = [scale: number, shift: number];

/** B as scale·source + shift, over all sampled values or for each channel along an axis. */
export function affineFits(pair: Pair, axis?: number, source = pair.a.sample): Affine[] | undefined {
  const { shape } = pair.a;
  const channels = samplePositions(countOf(pair.a)).map((position) =>
    axis === undefined ? 0 : unravel(position, shape)[axis]!,
  );
  const fits = Array.from({ length: axis === undefined ? 1 : shape[axis]! }, (_, channel) => {
    const [x, y] = [source, pair.b.sample].map((sample) => [...sample].filter((__, i) => channels[i] === channel)) as [
      number[],
      number[],
    ];
    return bestFactors(
      x,
      x.map(() => 1),
      y,
    );
  });
  const predicted = Array.from(
    pair.a.sample,
    (value, i) => fits[channels[i]!]![0] * source[i]! + fits[channels[i]!]![1] - value,
  );
  return channels.length >= 4 * fits.length &&
    explains(gapsOf(pair), predicted, 0.02) &&
    fits.every(([scale]) => Math.abs(scale) > 1e-6)
    ? fits
    : undefined;
}

/** Maps that should undo each other may be off by this share of what they change. */
const INVERSE_ERROR = 0.01;

/** If red and blue are normalised with each other's statistics, green is as it was and their maps undo each other. */
function areStatisticsReversed(fits: Affine[]): boolean {
  const effect = Math.max(...fits.map(([scale, shift]) => Math.hypot(scale - 1, shift)));
  return (
    fits.length === 3 &&
    fits.every(([scale, shift], channel) => {
      const [otherScale, otherShift] = fits[2 - channel]!;
      return scale > 0 && Math.hypot(scale * otherScale - 1, otherScale * shift + otherShift) < INVERSE_ERROR * effect;
    })
  );
}

export const preprocessing: Diagnosis = (evidence) => {
  const [pair, { check, others = [], a, b }] = [elementsOf(evidence), evidence];
  if (check.stage !== 'data' || !pair) return undefined;
  const fits = affineFits(pair) ?? affineFits(pair, channelAxisOf(pair.a.shape));
  if (fits && areStatisticsReversed(fits))
    return {
      id: 'preprocessing',
      message: `${b.label} normalises the channels with the means and deviations of ${a.label} in reverse order, as BGR is to RGB`,
      fix: `reverse the lists of means and deviations in ${b.label}`,
    };
  if (fits) {
    const [scales, shifts] = [0, 1].map((part) =>
      fits.map((fit) => brief(part && Math.abs(fit[1]) < 1e-4 * rms(pair.b) ? 0 : fit[part]!)).join(', '),
    );
    const range = fits.every(([scale]) => Math.abs(Math.max(scale, 1 / scale) / 255 - 1) < 0.01)
      ? ', as 0–255 is to 0–1'
      : '';
    const perChannel = fits.length > 1 ? ', as with another mean and deviation for each channel' : '';
    const bracketed = (text: string | undefined): string => (fits.length > 1 ? `[${text}]` : text!);
    return {
      id: 'preprocessing',
      message: `the values of ${b.label} are ${bracketed(scales)} × those of ${a.label} + ${bracketed(shifts)}${range || perChannel}`,
      fix: `rescale and normalise in ${b.label} as ${a.label} does`,
    };
  }
  // The same labels mean the same samples, in the same order.
  const labels = others.filter(
    (other) =>
      other.check.stage === 'data' &&
      other.check.a.startsWith('target') &&
      other.pair.a.max > other.pair.a.min &&
      (countOf(other.pair.a) >= MANY_LABELS || chanceOfSameOrder(other.pair.a.sample) < RARE),
  );
  if (!check.a.startsWith('input') || labels.length === 0 || labels.some(({ within }) => !within)) return undefined;
  const reordered = statisticsError(pair) <= check.limit;
  const how = reordered ? 'hold their values in another order, as RGB and BGR or a flip do' : 'differ';
  return {
    id: 'preprocessing',
    miss: UNEXPLAINED,
    message: `the labels agree, but the inputs ${how}`,
    fix: `use the same ${reordered ? 'channel order and flips' : 'decoding, resizing and augmentation'} in ${b.label}`,
  };
};

export const dataOrder: Diagnosis = ({ check, entry, others = [], a, b }) => {
  if (check.stage !== 'data' || !entry || entry.pair.mismatch || entry.pair.error < 0.1) return undefined;
  const { pair } = entry;
  // Other samples would have other inputs too.
  const inputs = others.filter((one) => one.check.kind === 'batch' && one.pair.a.pass === pair.a.pass && !isLabel(one));
  if (isLabel(entry) && inputs.length > 0 && inputs.every(({ within }) => within)) return undefined;
  const fix = `feed ${b.label} the same batches in the same order, as mg-dump --replay ${a.label} does; shuffling differs between frameworks even with one seed`;
  if (statisticsError(pair) <= check.limit)
    return { id: 'data-order', miss: UNEXPLAINED, message: 'the batches hold the same values in another order', fix };
  const alike =
    Math.abs(rms(pair.a) - rms(pair.b)) < 0.2 * rms(pair.a) && Math.abs(pair.a.mean - pair.b.mean) < 0.2 * rms(pair.a);
  return alike && pair.error > 0.4
    ? { id: 'data-order', miss: UNEXPLAINED, message: 'the batches are different samples of like data', fix }
    : undefined;
};
