// Says how a column differs, from the first samples in which it does. A cause must explain all of them.
import { numbersOf } from '../../src/data/values';
import { flip } from '../../src/data/vision';
import { shapeText } from '../../src/tensor/dtype';
import { bestFactors } from '../causes/evidence';
import { brief } from '../model/brief';
import type { Cause } from '../model/result';
import { firstGap, haveOneShape, relativeError, type Cell } from './cells';

type Samples = [Cell, Cell][];
type DataCause = (samples: Samples, name: string, limit: number) => Cause | undefined;

/** What a JPEG's loss or its decoder may make of an image. */
export const JPEG_ERROR = 0.1;
export const isLossy = (cells: Cell[]): boolean => cells.some(({ stored }) => stored === 'JPEG');

const isImage = ([a, b]: [Cell, Cell]): boolean =>
  a.array.shape.length === 3 && String(a.array.shape) === String(b.array.shape);
const isSequence = (cells: Cell[]): boolean =>
  cells.every(
    ({ array, text, values }) =>
      array.shape.length === 1 && text === undefined && Array.from(values).every(Number.isInteger),
  );
const same = (x: readonly number[], y: readonly number[]): boolean =>
  x.length === y.length && x.every((value, at) => value === y[at]);

/** For each channel, B as scale · A + shift, if that leaves only rounding. */
function affine(samples: Samples, channels: number): [number, number][] | undefined {
  const fits = Array.from({ length: channels }, (_, channel) => {
    const [x, y] = [0, 1].map((side) =>
      samples.flatMap((cells) =>
        Array.from(cells[side]!.values)
          .filter((__, at) => at % channels === channel)
          .slice(0, 20_000),
      ),
    ) as [number[], number[]];
    const [scale, shift] = bestFactors(
      x,
      x.map(() => 1),
      y,
    );
    const mean = y.reduce((total, value) => total + value, 0) / y.length;
    const [left, spread] = [
      (at: number): number => y[at]! - scale * x[at]! - shift,
      (at: number): number => y[at]! - mean,
    ].map((gap) => y.reduce((total, __, at) => total + gap(at) ** 2, 0));
    const allowed = isLossy(samples[0]!) ? 2 * JPEG_ERROR : 0.01;
    return new Set(x).size >= 3 && spread! > 0 && left! <= allowed ** 2 * spread!
      ? ([scale, Math.abs(shift) < allowed ** 2 * Math.sqrt(spread! / y.length) ? 0 : shift] as [number, number])
      : undefined;
  });
  return fits.includes(undefined) ? undefined : (fits as [number, number][]);
}

function scaling(samples: Samples, name: string): Cause | undefined {
  if (!samples.every(([a, b]) => haveOneShape(a, b) && a.text === undefined)) return undefined;
  const channels = isImage(samples[0]!) ? samples[0]![0].array.shape[2]! : 1;
  const fits = (channels <= 4 && affine(samples, channels)) || affine(samples, 1);
  const allowed = isLossy(samples[0]!) ? JPEG_ERROR : 1e-3;
  if (!fits || (isLossy(samples[0]!) && fits.every(([scale]) => Math.abs(scale - 1) < allowed))) return undefined;
  const [scales, shifts] = [0, 1]
    .map((part) => [...new Set(fits.map((fit) => brief(fit[part]!)))])
    .map((texts, part) => (texts.length > 1 ? `[${fits.map((fit) => brief(fit[part]!)).join(', ')}]` : texts[0]!));
  const near = (factor: number): boolean =>
    fits.every(
      ([scale, shift]) =>
        Math.abs(scale / factor - 1) < allowed && Math.abs(shift) < allowed * 255 * Math.min(factor, 1),
    );
  if (near(255) || near(1 / 255))
    return {
      id: 'value-range',
      message: `${name} is ${near(255) ? '0–1 in A and 0–255' : '0–255 in A and 0–1'} in B`,
      fix: `${near(255) ? 'divide' : 'multiply'} it by 255 in B`,
    };
  if (scales === '1' && isSequence(samples[0]!))
    return {
      id: 'offset',
      message: `${name} in B is that of A + ${shifts}`,
      fix: 'number the classes or tokens in B as A does',
    };
  return {
    id: 'normalization',
    message: `${name} is normalised differently: B is ${scales} × A + ${shifts}`,
    fix: "use A's scale, mean and std in B",
  };
}

const FLIPS = {
  channels: ['channel-order', 'has its channels reversed, as RGB against BGR', 'reverse the channels'],
  horizontal: ['flip', 'is mirrored left to right', 'flip the same images'],
  vertical: ['flip', 'is upside down', 'flip the same images'],
} as const;

const flipped: DataCause = (samples, name, limit) => {
  if (!samples.every(isImage)) return undefined;
  for (const [direction, [id, how, fix]] of Object.entries(FLIPS)) {
    const turned = samples.map(([a, b]): [Cell, Cell] => [
      { ...a, values: numbersOf(flip(a.array, direction as keyof typeof FLIPS)) },
      b,
    ]);
    const fits = turned.every(([a, b], at) =>
      isLossy([a, b])
        ? relativeError(a, b) < Math.min(JPEG_ERROR, relativeError(...samples[at]!) / 2)
        : firstGap(a, b, limit) < 0,
    );
    // Grey images fit a scaling whichever way their channels go.
    const also = !fits && !scaling(samples, name) && scaling(turned, name);
    if (fits || also)
      return {
        id,
        message: `${name} in B ${how}${also ? `, and ${also.message}` : ''}`,
        fix: `${fix} in B${also ? `, and ${also.fix}` : ''}`,
      };
  }
  return undefined;
};

/** Without the padding at its end. */
function unpadded(values: number[]): number[] {
  return values.slice(0, values.findLastIndex((value) => value !== values.at(-1)) + 1);
}

const shifted: DataCause = (samples, name) => {
  if (!samples.every(isSequence)) return undefined;
  // Where a sequence ends, either side may have a token more, or padding of its own.
  const leads = (x: number[], y: number[]): boolean => {
    const count = Math.min(unpadded(x).length - 1, unpadded(y).length);
    return (
      Math.abs(unpadded(x).length - unpadded(y).length) <= 2 &&
      same(x.slice(1, count + 1), y.slice(0, Math.max(count, 0)))
    );
  };
  const lists = samples.map((cells) => cells.map(({ values }) => Array.from(values)) as [number[], number[]]);
  const side = [0, 1].find((first) => lists.every((both) => leads(both[first]!, both[1 - first]!)));
  if (side !== undefined && lists.reduce((count, [x]) => count + Math.max(unpadded(x).length - 1, 0), 0) >= 2)
    return {
      id: 'token-shift',
      message: `${name} is shifted by one token: B's position i holds A's position i ${side ? '−' : '+'} 1`,
      fix: "shift once: Megatron's batches are shifted already, while MindFormers and Hugging Face shift inside the model",
    };
  const longer = [0, 1].find((first) => lists.every((both) => same(both[first]!.slice(0, -1), both[1 - first]!)));
  return longer === undefined
    ? undefined
    : {
        id: 'token-shift',
        message: `${name} has one token more at its end in ${longer ? 'B' : 'A'}`,
        fix: 'append the end token on both sides, or cut off the one that the model shifts out',
      };
};

const padding: DataCause = (samples, name) => {
  if (!samples.every(isSequence)) return undefined;
  const [ids, atEnds] = [
    new Set<string>(),
    [true, false].find((atEnd) => samples.every((cells) => explain(cells, atEnd))),
  ];
  function explain(cells: Cell[], atEnd: boolean): boolean {
    const [x, y] = cells.map(({ values }) => (atEnd ? Array.from(values) : Array.from(values).reverse())) as [
      number[],
      number[],
    ];
    const start = Array.from({ length: Math.max(x.length, y.length) }, (_, at) => x[at] !== y[at]).indexOf(true);
    return start > 0 && [x, y].every((values) => new Set(values.slice(start)).size <= 1);
  }
  if (atEnds === undefined) return undefined;
  let padded = 0;
  for (const [{ values: x }, { values: y }] of samples) {
    const [p, q] = [x, y].map((values) => Array.from(values).at(atEnds ? -1 : 0));
    if (x.length === y.length) ids.add(`${p} in A and ${q} in B`);
    else ids.add(x.length > y.length ? `${p} in A, and further than in B` : `${q} in B, and further than in A`);
    padded +=
      Math.abs(x.length - y.length) + Array.from(x).filter((value, at) => at < y.length && value !== y[at]).length;
  }
  return ids.size === 1 && padded >= 2
    ? { id: 'padding-id', message: `${name} is padded with ${[...ids][0]}`, fix: "use A's padding id and length in B" }
    : undefined;
};

const resized: DataCause = (samples, name) => {
  const [[a, b]] = samples as [[Cell, Cell]];
  const isAlways = samples.every(
    ([x, y]) => x.array.shape.length === 3 && y.array.shape.length === 3 && !haveOneShape(x, y),
  );
  return isAlways
    ? {
        id: 'image-size',
        message: `${name} is ${shapeText(a.array.shape)} in A and ${shapeText(b.array.shape)} in B`,
        fix: 'resize and crop in B as A does',
      }
    : undefined;
};

const CAUSES: readonly DataCause[] = [flipped, padding, shifted, scaling, resized];

export function causeIn(samples: Samples, name: string, limit: number): Cause | undefined {
  for (const cause of CAUSES) {
    const found = cause(samples, name, limit);
    if (found) return found;
  }
  return undefined;
}
