// Reference preprocessing of images, which are [height, width, channels] or [height, width].
import { checkCount, InputError } from '../errors';
import { checkChoice, checkOptions } from '../suggest';
import { shapeText } from '../tensor/dtype';
import { blank, filled, gathered, isArray, numbersOf, paste, stridesOf, transposed, type NDArray } from './values';

export { decodeImage as decode } from './decode';

/** One number stands for both. */
export type Size = number | readonly [height: number, width: number];

function sizesOf(image: NDArray): [height: number, width: number, channels: number] {
  if (!isArray(image) || image.shape.length < 2 || image.shape.length > 3)
    throw new InputError(
      'image',
      isArray(image)
        ? `has the shape ${shapeText(image.shape)}, not [height, width, channels]`
        : 'is not an array; decode it first',
    );
  return [image.shape[0]!, image.shape[1]!, image.shape[2] ?? 1];
}

const both = (size: Size): [number, number] =>
  (typeof size === 'number' ? [size, size] : size).map((one) => checkCount('size', one, 1)) as [number, number];

export function crop(image: NDArray, [top, left]: readonly [number, number], size: Size): NDArray {
  const [[height, width], [rows, columns], strides] = [sizesOf(image), both(size), stridesOf(image.shape)];
  if (checkCount('top', top) + rows > height || checkCount('left', left) + columns > width)
    throw new InputError('crop', `${rows} × ${columns} from (${top}, ${left}) does not fit into ${height} × ${width}`);
  return gathered(image, [rows, columns, ...image.shape.slice(2)], strides, top * strides[0]! + left * strides[1]!);
}

/** Half of an odd margin is rounded down by MindSpore, and to the even number by torchvision. */
export function centerCrop(
  image: NDArray,
  size: Size,
  { rounding = 'down' }: { rounding?: 'down' | 'even' } = {},
): NDArray {
  const toEven = checkChoice('rounding', rounding, ['down', 'even']) === 'even';
  const [top, left] = both(size)
    .map((wanted, axis) => Math.max(sizesOf(image)[axis]! - wanted, 0))
    .map((margin) => (margin >> 1) + Number(toEven && margin % 4 === 3));
  return crop(image, [top!, left!], size);
}

export function pad(image: NDArray, margin: number, value = 0): NDArray {
  const [height, width, channels] = sizesOf(image);
  const result = filled(
    image.dtype,
    [height + 2 * checkCount('margin', margin), width + 2 * margin, ...image.shape.slice(2)],
    value,
    'padding',
  );
  paste(result, image, margin * (width + 2 * margin + 1) * channels);
  return result;
}

/** `random` is the one that `map` passes. */
export function randomCrop(image: NDArray, size: Size, random: () => number): NDArray {
  const [top, left] = both(size).map((wanted, axis) =>
    Math.floor(random() * Math.max(sizesOf(image)[axis]! - wanted + 1, 0)),
  );
  return crop(image, [top!, left!], size);
}

/** Flipping the channels turns RGB into BGR. */
export function flip(image: NDArray, direction: 'horizontal' | 'vertical' | 'channels' = 'horizontal'): NDArray {
  const axes = ['vertical', 'horizontal', 'channels'] as const;
  const [axis, strides] = [axes.indexOf(checkChoice('direction', direction, axes)), stridesOf(image.shape)];
  return gathered(
    image,
    image.shape,
    strides.map((stride, at) => (at === axis ? -stride : stride)),
    (sizesOf(image)[axis]! - 1) * (strides[axis] ?? 0),
  );
}

export interface ResizeOptions {
  /** Default: "bilinear". */
  method?: 'bilinear' | 'bicubic' | 'nearest';
  /**
   * Where output pixel i lies in the input. "half-pixel": (i + ½) · scale − ½. "corners": the first and last pixels
   * coincide. "origin": i · scale. Default: "origin" for nearest, otherwise "half-pixel".
   */
  align?: 'half-pixel' | 'corners' | 'origin';
  /** Widen the filter when shrinking, as Pillow and torchvision do. */
  antialias?: boolean;
}

const cubic =
  (a: number) =>
  (x: number): number =>
    x <= 1 ? ((a + 2) * x - (a + 3)) * x * x + 1 : x < 2 ? a * (((x - 5) * x + 8) * x - 4) : 0;

/** For each output position, the input positions that it is made of and their weights. */
function tapsFor(
  from: number,
  to: number,
  { method, align, antialias }: Required<ResizeOptions>,
): [number, number][][] {
  const scale = align === 'corners' ? (from - 1) / Math.max(to - 1, 1) : from / to;
  const inside = (at: number): number => Math.min(Math.max(at, 0), from - 1);
  const filter = method === 'bicubic' ? cubic(antialias ? -0.5 : -0.75) : (x: number): number => Math.max(1 - x, 0);
  const stretch = antialias ? Math.max(scale, 1) : 1;
  return Array.from({ length: to }, (_, at) => {
    const centre = align === 'half-pixel' ? (at + 0.5) * scale - 0.5 : at * scale;
    if (method === 'nearest') return [[inside(Math.floor(centre + (align === 'origin' ? 0 : 0.5) + 1e-9)), 1]];
    const [reach, taps] = [(method === 'bicubic' ? 2 : 1) * stretch, [] as [number, number][]];
    // Past the edge, antialiasing leaves pixels out, and plain filters repeat the last one.
    for (let source = Math.ceil(centre - reach); source <= centre + reach; source++)
      if (!antialias || inside(source) === source)
        taps.push([inside(source), filter(Math.abs(source - centre) / stretch)]);
    const total = taps.reduce((sum, [, weight]) => sum + weight, 0);
    return taps.flatMap(([source, weight]): [number, number][] => (weight === 0 ? [] : [[source, weight / total]]));
  });
}

function along(values: ArrayLike<number>, outer: number, inner: number, taps: [number, number][][]): Float64Array {
  const [result, size] = [new Float64Array(outer * taps.length * inner), values.length / outer / inner];
  for (let block = 0, to = 0; block < outer; block++)
    for (let at = 0; at < taps.length; at++, to += inner)
      for (const tap of taps[at]!)
        for (let k = 0, from = (block * size + tap[0]) * inner; k < inner; k++)
          result[to + k]! += tap[1] * values[from + k]!;
  return result;
}

/** One number is the size of the shorter side. uint8 stays uint8, rounded; all else becomes float32. */
export function resize(image: NDArray, size: Size, options: ResizeOptions = {}): NDArray {
  const {
    method = 'bilinear',
    align = method === 'nearest' ? 'origin' : 'half-pixel',
    antialias = false,
  } = checkOptions('resize', options, ['method', 'align', 'antialias']);
  const full = {
    method: checkChoice('method', method, ['bilinear', 'bicubic', 'nearest']),
    align: checkChoice('align', align, ['half-pixel', 'corners', 'origin']),
    antialias,
  };
  const [height, width, channels] = sizesOf(image);
  const scaled = (side: number): number => Math.floor(((size as number) * side) / Math.min(height, width));
  const [rows, columns] = both(typeof size === 'number' ? [scaled(height), scaled(width)] : size);
  const wide = along(numbersOf(image), height, channels, tapsFor(width, columns, full));
  const values = along(wide, 1, columns * channels, tapsFor(height, rows, full));
  const shape = [rows, columns, ...image.shape.slice(2)];
  return image.dtype === 'uint8'
    ? { dtype: 'uint8', shape, data: new Uint8Array(new Uint8ClampedArray(values).buffer) }
    : { dtype: 'float32', shape, data: new Float32Array(values) };
}

function floats(image: NDArray, change: (value: number, at: number) => number): NDArray {
  const [values, result] = [numbersOf(image), blank('float32', image.shape)];
  for (let at = 0; at < values.length; at++) (result.data as Float32Array)[at] = change(values[at]!, at);
  return result;
}

/** x · scale + shift, as float32. */
export const rescale = (image: NDArray, scale: number, shift = 0): NDArray => (
  sizesOf(image),
  floats(image, (value) => value * scale + shift)
);

/** (x − mean) / std for each channel, as float32. */
export function normalize(
  image: NDArray,
  mean: readonly number[],
  std: readonly number[],
  { layout = 'hwc' }: { layout?: 'hwc' | 'chw' } = {},
): NDArray {
  const [first, second, third] = sizesOf(image);
  const [channels, stride] =
    checkChoice('layout', layout, ['hwc', 'chw']) === 'chw' && image.shape.length === 3
      ? [first, second * third]
      : [third, 1];
  if (mean.length !== std.length || (mean.length !== 1 && mean.length !== channels) || std.includes(0))
    throw new InputError('normalize', `needs a mean and a std other than 0 for each of ${channels} channels`);
  return floats(
    image,
    (value, at) => (value - mean[Math.floor(at / stride) % mean.length]!) / std[Math.floor(at / stride) % std.length]!,
  );
}

export const hwcToChw = (image: NDArray): NDArray => (
  sizesOf(image),
  image.shape.length === 2 ? image : transposed(image, [2, 0, 1])
);
export const chwToHwc = (image: NDArray): NDArray => (
  sizesOf(image),
  image.shape.length === 2 ? image : transposed(image, [1, 2, 0])
);
