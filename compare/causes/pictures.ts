// Causes in how a batch of pictures was made. Those that read the neighbours or the other channels of a sampled pixel
// need A's batch whole.
import { norm } from '../../src/collections';
import { elementCount } from '../../src/tensor/dtype';
import { samplePositions } from '../../src/tensor/fingerprint';
import { brief } from '../model/brief';
import { countOf, deviationOf, type Pair } from '../model/pair';
import { affineFits, channelAxisOf } from './data';
import { bestFactor, elementsOf, gapsOf, missOf, type Diagnosis, type Evidence } from './evidence';
import { cheapest } from './search';
import { valuesOf } from './site';

/** Pictures that are further apart than this share of their deviation may be other pictures. */
const SAME_PICTURES = 0.6;
/**
 * The full-size picture is not recorded, so a filter of the small one explains only a part of the difference.
 * With this many sampled pixels, an unrelated difference leaves more than 0.9.
 */
const [RESAMPLING_MISS, FEWEST_PIXELS] = [0.85, 100];

/** Detail averages out: it moves the mean by less than this share of its size. */
const SAME_MEAN = 0.1;
/** A sample gives the square of the difference only roughly, so this share of it in the variance is enough. */
const LEAST_ADDED = 0.5;

const rmsGapOf = (pair: Pair): number => norm(gapsOf(pair)) / Math.sqrt(pair.a.sample.length);

interface Pictures {
  pair: Pair;
  values: ArrayLike<number>;
  channelAxis: number;
}

function picturesOf(evidence: Evidence): Pictures | undefined {
  const pair = evidence.check.stage === 'data' ? elementsOf(evidence) : undefined;
  if (pair?.a.shape.length !== 4) return undefined;
  const [values, channelAxis] = [valuesOf(evidence, pair.a), channelAxisOf(pair.a.shape)];
  return values && channelAxis ? { pair, values, channelAxis } : undefined;
}

/** For each sampled pixel, a value from its index along an axis and from A's values along that axis. */
function along({ pair, values }: Pictures, axis: number, read: (at: (k: number) => number, k: number) => number) {
  const [size, stride] = [pair.a.shape[axis]!, elementCount(pair.a.shape.slice(axis + 1))];
  return samplePositions(countOf(pair.a)).map((place) => {
    const own = Math.floor(place / stride) % size;
    return read((k) => values[place + (Math.min(Math.max(k, 0), size - 1) - own) * stride]!, own);
  });
}

/** RGB against BGR. Each channel may have been normalised afterwards. */
export const channelOrder: Diagnosis = (evidence) => {
  const [pictures, { a, b }] = [picturesOf(evidence), evidence];
  if (pictures?.pair.a.shape[pictures.channelAxis] !== 3) return undefined;
  const { pair, channelAxis } = pictures;
  const reversed = Float64Array.from(along(pictures, channelAxis, (at, k) => at(2 - k)));
  // Grey pictures are the same in either order.
  if (affineFits(pair, channelAxis) || !affineFits(pair, channelAxis, reversed)) return undefined;
  return {
    id: 'preprocessing',
    miss: 0,
    message: `${b.label} has the colour channels of ${a.label} in reverse order, as BGR is to RGB`,
    fix: `reverse the channels in ${b.label} right after decoding`,
  };
};

/** Whether the sides hold the same pictures, and differ by more than the brightness or contrast of a channel or a picture. */
const differInDetail = (pair: Pair): boolean =>
  pair.a.sample.length >= FEWEST_PIXELS &&
  rmsGapOf(pair) < SAME_PICTURES * deviationOf(pair.a) &&
  ![undefined, 0, channelAxisOf(pair.a.shape)].some((axis) => affineFits(pair, axis));

/**
 * From the fingerprints alone. Detail that one side has filtered out leaves the mean as it is, and adds at least its
 * own square to the variance. A shift or a crop adds nothing to it.
 */
export const addedDetail: Diagnosis = (evidence) => {
  const [pair, { check, a, b }] = [elementsOf(evidence), evidence];
  if (check.stage !== 'data' || pair?.a.shape.length !== 4 || !channelAxisOf(pair.a.shape)) return undefined;
  if (!differInDetail(pair)) return undefined;
  const [gap, added] = [rmsGapOf(pair), deviationOf(pair.b) ** 2 - deviationOf(pair.a) ** 2];
  if (Math.abs(pair.b.mean - pair.a.mean) > SAME_MEAN * gap || Math.abs(added) < LEAST_ADDED * gap ** 2)
    return undefined;
  return {
    id: 'preprocessing',
    // It predicts no pixel, so a filter that does comes first.
    miss: RESAMPLING_MISS,
    message: `the pictures are the same, but with more fine detail in ${(added > 0 ? b : a).label}, as when it resizes in another way, such as without antialiasing, or adds noise`,
    fix: `use the same antialiasing, interpolation, align_corners and augmentation in ${b.label}`,
  };
};

/** One side's pictures are a sharper or a slightly stretched copy of the other's, as two ways to resize make them. */
export const resampling: Diagnosis = (evidence) => {
  const [pictures, { a, b }] = [picturesOf(evidence), evidence];
  if (!pictures || !differInDetail(pictures.pair)) return undefined;
  const { pair, channelAxis } = pictures;
  const gaps = gapsOf(pair);
  const overBothAxes = (read: (at: (k: number) => number, k: number, size: number) => number): number[] => {
    const [down, across] = [1, 2, 3]
      .filter((axis) => axis !== channelAxis)
      .map((axis) => along(pictures, axis, (at, k) => read(at, k, pair.a.shape[axis]!)));
    return down!.map((value, i) => value + across![i]!);
  };
  const detail = overBothAxes((at, k) => 2 * at(k) - at(k - 1) - at(k + 1));
  const shift = overBothAxes((at, k) => (at(k + 1) - at(k - 1)) / 2);
  const stretch = overBothAxes((at, k, size) => ((at(k + 1) - at(k - 1)) / 2) * ((2 * k + 1) / size - 1));
  const { option, cost } = cheapest([detail, shift, stretch], (change) => {
    const factor = bestFactor(change, gaps);
    return missOf(
      gaps,
      change.map((value) => factor * value),
    );
  });
  if (!(cost < RESAMPLING_MISS)) return undefined;
  const factor = bestFactor(option, gaps);
  const pixels = `about ${brief(Math.abs(factor), 1)} pixels`;
  const [how, setting] =
    option === detail
      ? [
          `with more fine detail in ${(factor > 0 ? b : a).label}, as when it resizes without antialiasing or with a sharper interpolation`,
          'antialiasing and interpolation',
        ]
      : option === shift
        ? [`moved by ${pixels}, as when one resizes without half-pixel centres`, 'pixel centres and crop']
        : [`stretched by ${pixels} at the edges, as when one resizes with align_corners`, 'align_corners and size'];
  return {
    id: 'preprocessing',
    miss: cost,
    message: `the pictures are the same, but ${how}`,
    fix: `resize in ${b.label} with the ${setting} that ${a.label} uses`,
  };
};
