// The spectrogram, and Griffin and Lim's way back from it. Time is the last axis of a waveform.
import { norm } from '../collections';
import { checkCount, InputError } from '../errors';
import { randomSource } from '../runtime/seed';
import { checkChoice, checkOptions } from '../suggest';
import { elementCount, shapeText } from '../tensor/dtype';
import { fourier } from './fourier';
import { numbersOf, toArray, type NDArray, type ValueLike } from './values';

function bessel(x: number): number {
  let total = 1;
  for (let k = 1, term = 1; term > 1e-17 * total; k++) total += term *= (x / (2 * k)) ** 2;
  return total;
}

/** Periodic, of a place from 0 up to 1. */
const WINDOWS = {
  hann: (t: number) => 0.5 - 0.5 * Math.cos(2 * Math.PI * t),
  hamming: (t: number) => 0.54 - 0.46 * Math.cos(2 * Math.PI * t),
  blackman: (t: number) => 0.42 - 0.5 * Math.cos(2 * Math.PI * t) + 0.08 * Math.cos(4 * Math.PI * t),
  bartlett: (t: number) => 1 - Math.abs(2 * t - 1),
  kaiser: (t: number) => bessel(12 * Math.sqrt(1 - (2 * t - 1) ** 2)) / bessel(12),
};

/** Which of `count` samples stands at a place outside them; −1 is a zero. */
const BORDERS = {
  reflect: (at: number, count: number) => (at < 0 ? -at : 2 * count - 2 - at),
  symmetric: (at: number, count: number) => (at < 0 ? -at - 1 : 2 * count - 1 - at),
  edge: (at: number, count: number) => (at < 0 ? 0 : count - 1),
  constant: () => -1,
};

export interface FrameOptions {
  /** Default: 400. */
  nFft?: number;
  /** Defaults: `nFft`, and half the window. */
  winLength?: number;
  hopLength?: number;
  window?: keyof typeof WINDOWS;
  /** The exponent of the magnitude. Default: 2. */
  power?: number;
}

const FRAME_OPTIONS = ['nFft', 'winLength', 'hopLength', 'window', 'power'] as const;

class Frames {
  readonly size: number;
  readonly hop: number;
  readonly window: Float64Array;
  private readonly transform: (values: Float64Array) => Float64Array;

  constructor({ nFft = 400, winLength = nFft, hopLength = winLength >> 1, window = 'hann' }: FrameOptions) {
    const shape = WINDOWS[checkChoice('window', window, Object.keys(WINDOWS) as (typeof window)[])];
    [this.size, this.hop] = [
      checkCount('nFft', nFft, checkCount('winLength', winLength, 2)),
      checkCount('hopLength', hopLength, 1),
    ];
    this.window = new Float64Array(nFft);
    this.window.set(
      new Float64Array(winLength).map((_, at) => shape(at / winLength)),
      (nFft - winLength) >> 1,
    );
    this.transform = fourier(nFft);
  }

  /** Each frame's whole spectrum. With a border, frames are centred on their times. */
  analyse(wave: ArrayLike<number>, border?: keyof typeof BORDERS): Float64Array[] {
    const [{ size, hop, window }, margin] = [this, border ? this.size >> 1 : 0];
    if (wave.length + 2 * margin < size || (border === 'reflect' && wave.length <= margin))
      throw new InputError('waveform', `has ${wave.length} samples, too few for frames of ${size}`);
    const sample = (at: number): number =>
      wave[at >= 0 && at < wave.length ? at : BORDERS[border!](at, wave.length)] ?? 0;
    return Array.from({ length: Math.floor((wave.length + 2 * margin - size) / hop) + 1 }, (_, frame) => {
      const values = new Float64Array(2 * size);
      for (let at = 0; at < size; at++) values[2 * at] = window[at]! * sample(frame * hop + at - margin);
      return this.transform(values);
    });
  }

  /** The least-squares waveform of centred frames, of which only the lower half counts. */
  synthesise(spectra: Float64Array[], length = this.hop * (spectra.length - 1) + (this.size % 2)): Float64Array {
    const [{ size, hop, window }, wave, weights] = [this, new Float64Array(length), new Float64Array(length)];
    spectra.forEach((half, frame) => {
      // The transform of the conjugate is the inverse, times the size.
      const values = this.transform(
        new Float64Array(2 * size).map((_, at) =>
          at >> 1 <= size / 2 ? (at % 2 ? -half[at]! : half[at]!) : half[2 * (size - (at >> 1)) + (at % 2)]!,
        ),
      );
      for (let at = 0, time = frame * hop - (size >> 1); at < size && time < length; at++, time++) {
        if (time < 0) continue;
        wave[time]! += (window[at]! * values[2 * at]!) / size;
        weights[time]! += window[at]! ** 2;
      }
    });
    return wave.map((value, time) => (weights[time]! > 1e-11 ? value / weights[time]! : 0));
  }
}

/** Applies `change` to each piece that the last `rank` axes make up. */
function eachPiece(
  given: ValueLike,
  rank: number,
  change: (values: ArrayLike<number>, shape: number[]) => { shape: number[]; data: Float64Array },
): NDArray {
  const array = toArray(given);
  const [outer, inner] = [array.shape.slice(0, -rank), array.shape.slice(-rank)];
  if (inner.length < rank || array.data.length === 0)
    throw new InputError('audio', `has the shape ${shapeText(array.shape)}, but needs ${rank} axes with values`);
  const [values, size] = [numbersOf(array), elementCount(inner)];
  const pieces = Array.from({ length: elementCount(outer) }, (_, at) =>
    change(values.subarray(at * size, (at + 1) * size), inner),
  );
  const dtype = array.dtype === 'float64' ? 'float64' : 'float32';
  const data = new (dtype === 'float64' ? Float64Array : Float32Array)(pieces.length * pieces[0]!.data.length);
  pieces.forEach((piece, at) => data.set(piece.data, at * piece.data.length));
  return { dtype, shape: [...outer, ...pieces[0]!.shape], data };
}

export interface SpectrogramOptions extends FrameOptions {
  /** Zeros on both sides. */
  pad?: number;
  /** Divide by the window's norm. */
  normalized?: boolean;
  /** Default: true, with the `padMode` "reflect". */
  center?: boolean;
  padMode?: keyof typeof BORDERS;
  /** Default: true. */
  onesided?: boolean;
}

/** […, frequency, time]. With `power` 0, a last axis holds the real and the imaginary part. */
export function spectrogram(waveform: ValueLike, options: SpectrogramOptions = {}): NDArray {
  const {
    power = 2,
    pad = 0,
    normalized,
    center = true,
    padMode = 'reflect',
    onesided = true,
  } = checkOptions('spectrogram', options, [...FRAME_OPTIONS, 'pad', 'normalized', 'center', 'padMode', 'onesided']);
  const frames = new Frames(options);
  const [bins, scale] = [onesided ? (frames.size >> 1) + 1 : frames.size, normalized ? norm(frames.window) : 1];
  checkChoice('padMode', padMode, Object.keys(BORDERS));
  return eachPiece(waveform, 1, (values) => {
    const padded = new Float64Array(values.length + 2 * checkCount('pad', pad));
    padded.set(values, pad);
    const spectra = frames.analyse(padded, center ? padMode : undefined);
    const part = (cell: number, which: number): number =>
      spectra[cell % spectra.length]![2 * Math.floor(cell / spectra.length) + which]! / scale;
    const shape = [bins, spectra.length, ...(power ? [] : [2])];
    return {
      shape,
      data: new Float64Array(elementCount(shape)).map((_, at) =>
        power ? Math.hypot(part(at, 0), part(at, 1)) ** power : part(at >> 1, at % 2),
      ),
    };
  });
}

export interface GriffinLimOptions extends FrameOptions {
  /** Defaults: 32 and 0.99. */
  nIter?: number;
  momentum?: number;
  /** Of the waveform. */
  length?: number;
  /** Start from random phases, and not from 0. Default: true. */
  randInit?: boolean;
  seed?: number;
  /** torchaudio and librosa weigh the last round by m / (1 + m). MindSpore, the default, does so twice: m / (1 + 2m). */
  convention?: 'mindspore' | 'torchaudio';
}

/** The waveform of a spectrogram […, frequency, time]. */
export function griffinLim(given: ValueLike, options: GriffinLimOptions = {}): NDArray {
  const {
    power = 2,
    nIter = 32,
    momentum = 0.99,
    length,
    randInit = true,
    seed,
    convention = 'mindspore',
  } = checkOptions('griffinLim', options, [
    ...FRAME_OPTIONS,
    'nIter',
    'momentum',
    'length',
    'randInit',
    'seed',
    'convention',
  ]);
  if (!(momentum >= 0 && momentum < 1 && power > 0))
    throw new InputError('griffinLim', 'needs a momentum from 0 up to 1, and a power above 0');
  const [frames, random] = [new Frames(options), randomSource(seed)];
  const pull =
    momentum /
    (1 + (checkChoice('convention', convention, ['mindspore', 'torchaudio']) === 'mindspore' ? 2 : 1) * momentum);
  return eachPiece(given, 2, (values, [bins, count]) => {
    if (bins !== (frames.size >> 1) + 1)
      throw new InputError(
        'spectrogram',
        `has ${bins} frequencies, but nFft ${frames.size} gives ${(frames.size >> 1) + 1}`,
      );
    const waveWith = (phase: (frame: number, at: number) => number): Float64Array => {
      const spectra = Array.from({ length: count! }, (_, frame) => {
        const spectrum = new Float64Array(2 * bins);
        for (let bin = 0; bin < bins; bin++) {
          const [size, angle] = [values[bin * count! + frame]! ** (1 / power), phase(frame, 2 * bin)];
          [spectrum[2 * bin], spectrum[2 * bin + 1]] = [size * Math.cos(angle), size * Math.sin(angle)];
        }
        return spectrum;
      });
      return frames.synthesise(spectra, length === undefined ? undefined : checkCount('length', length, 1));
    };
    let [wave, before]: [Float64Array, Float64Array[]] = [waveWith(() => (randInit ? 2 * Math.PI * random() : 0)), []];
    for (let round = 0; round < checkCount('nIter', nIter); round++) {
      const [now, last] = [frames.analyse(wave, 'reflect'), before];
      const pulled = (frame: number, at: number): number => (now[frame]?.[at] ?? 0) - pull * (last[frame]?.[at] ?? 0);
      [wave, before] = [waveWith((frame, at) => Math.atan2(pulled(frame, at + 1), pulled(frame, at))), now];
    }
    return { shape: [wave.length], data: wave };
  });
}
