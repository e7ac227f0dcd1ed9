// Padding and pooling: from the layers' settings under each framework's conventions, or else from the values.
import { unravel } from '../../src/tensor/dtype';
import { samplePositions } from '../../src/tensor/fingerprint';
import { countOf, rms } from '../model/pair';
import type { Call } from '../model/step-tree';
import { elementsOf, gapsOf, inputOf, SIDES, spellingOf, type Diagnosis, type Evidence } from './evidence';

/** Along the last axis. */
interface Window {
  size: number;
  stride: number;
  before: number;
  after: number;
  fill: string;
}

const last = (...values: unknown[]): number | undefined =>
  values.map((value) => [value].flat().at(-1)).find((value) => typeof value === 'number');

function windowOf({ settings, rows, traits }: Call): Window | undefined {
  const [size, width] = [
    last(settings.kernel_size, settings.kernelSize, settings.poolSize),
    rows.input[0]?.shape.at(-1),
  ];
  if (!size || !width) return undefined;
  const stride = last(settings.stride, settings.strides) ?? (traits?.group === 'pool' ? size : 1);
  const reach = (size - 1) * (last(settings.dilation, settings.dilationRate) ?? 1) + 1;
  const fill = typeof settings.padding_mode === 'string' ? settings.padding_mode : 'zeros';
  const mode = [settings.pad_mode, settings.padding].find((value) => typeof value === 'string')?.toLowerCase();
  // "same" puts an odd surplus at the end, so with a stride it shifts the windows.
  const total = Math.max((Math.ceil(width / stride) - 1) * stride + reach - width, 0);
  const pads =
    Array.isArray(settings.padding) && settings.padding.length === 4
      ? (settings.padding.slice(2) as number[])
      : [0, 0].map(() => last(settings.padding) ?? 0);
  const [before = 0, after = 0] = mode === 'same' ? [total >> 1, total - (total >> 1)] : mode === 'valid' ? [] : pads;
  return { size, stride, before, after, fill };
}

function layersOf({ check, entry }: Evidence): [Call, Call] | undefined {
  const call = check.kind === 'output' && !check.between ? entry?.call : undefined;
  return call?.a.traits?.spatial && call.b.traits?.spatial ? [call.a, call.b] : undefined;
}

export const padding: Diagnosis = (evidence) => {
  const { a, b, check } = evidence;
  const [x, y] = layersOf(evidence)?.map(windowOf) ?? [];
  if (
    x &&
    y &&
    x.size === y.size &&
    x.stride === y.stride &&
    (x.before !== y.before || x.fill !== y.fill || (check.mismatch && x.after !== y.after))
  ) {
    const described = ({ before, after, fill }: Window): string =>
      `${before} before and ${after} after${fill === 'zeros' ? '' : ` (${fill})`}`;
    return {
      id: 'padding',
      message: `${a.label} pads ${described(x)}, ${b.label} ${described(y)}`,
      fix: `${spellingOf(evidence).padding(x)} for ${check.b} in ${b.label}`,
    };
  }
  const pair = elementsOf(evidence);
  const [height = 0, width = 0] = pair?.a.shape.length === 4 ? pair.a.shape.slice(2) : [];
  if (!pair || check.stage !== 'forward' || Math.min(height, width) < 6) return undefined;
  const depths = samplePositions(countOf(pair.a))
    .map((position) => unravel(position, pair.a.shape).slice(2) as [number, number])
    .map(([row, column]) => Math.min(row, column, height - 1 - row, width - 1 - column));
  const gaps = gapsOf(pair);
  const off = depths.filter((_, i) => Math.abs(gaps[i]!) > 8 * check.limit * rms(pair.a));
  const inner = depths.filter((depth) => depth > Math.max(...off)).length;
  if (off.length < 6 || inner < 32) return undefined;
  return {
    id: 'padding',
    message: 'the images differ only along their borders',
    fix: `pad with the same values in ${b.label}; for average pooling, count the padding as ${a.label} does`,
  };
};

export const pooling: Diagnosis = (evidence) => {
  const { a, b, check } = evidence;
  const layers = layersOf(evidence);
  const [input, output] = [inputOf(evidence), evidence.entry?.pair];
  const shrinks = input && output && countOf(output.a) < countOf(input.a) && countOf(output.b) < countOf(input.b);
  // A mean over whole windows keeps the mean, and a maximum keeps the maximum.
  const kinds = SIDES.map((side, index) => {
    const kind = layers?.[index]!.kind?.match(/max|avg/i)?.[0].toLowerCase();
    if (kind ?? !shrinks) return kind;
    const near = (x: number, y: number): boolean => Math.abs(x - y) <= Math.max(check.limit, 1e-5) * rms(input[side]);
    return near(input[side].mean, output[side].mean)
      ? 'avg'
      : near(input[side].max, output[side].max)
        ? 'max'
        : undefined;
  });
  const noun = (kind: string | undefined): string => (kind === 'max' ? 'maximum' : 'mean');
  if (kinds[0] && kinds[1] && kinds[0] !== kinds[1])
    return {
      id: 'pooling',
      message: `${a.label} takes the ${noun(kinds[0])} here, ${b.label} the ${noun(kinds[1])}`,
      fix: `pool by the ${noun(kinds[0])} in ${b.label}`,
    };
  const [x, y] = layers?.[0].traits?.group === 'pool' ? layers.map(windowOf) : [];
  if (!layers || !x || !y) return undefined;
  if (x.size !== y.size || x.stride !== y.stride) {
    return {
      id: 'pooling',
      message: `the window is ${x.size} with a stride of ${x.stride} in ${a.label}, and ${y.size} with ${y.stride} in ${b.label}`,
      fix: `${spellingOf(evidence).poolWindow(x.size, x.stride)} for ${check.b} in ${b.label}`,
    };
  }
  const key = ['ceil_mode', 'count_include_pad'].find(
    (name) => layers.every(({ settings }) => name in settings) && layers[0].settings[name] !== layers[1].settings[name],
  );
  return key === undefined
    ? undefined
    : {
        id: 'pooling',
        message: `the layers differ in ${key}`,
        fix: `${key}=${layers[0].settings[key] ? 'True' : 'False'} for ${check.b} in ${b.label}`,
      };
};
