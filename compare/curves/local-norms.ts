// Compares each weight's gradient norm at the first step that both sides have.
import { norm } from '../../src/collections';
import type { Log } from '../../src/logs/log';
import type { Series } from '../../src/logs/series';
import type { CompareSettings } from '../model/options';
import type { Check, Coverage } from '../model/result';
import { coverageOf } from '../verdict/summary';
import { FLOORS } from './detect';
import { pairWeights } from './weight-names';

/** A gradient this much smaller than the whole is mathematically zero, and all noise. */
const NEGLIGIBLE = 1e-3;

/** The checks are in the order of their errors, worst first. */
export function compareLocalNorms(
  a: Log,
  b: Log,
  { map, rtol }: CompareSettings,
): { checks: Check[]; coverage: Coverage } {
  const pairs = pairWeights([...a.localNorms.keys()], [...b.localNorms.keys()], map);
  const stepsOf = (series: Series | undefined): number[] => Array.from(series?.steps ?? []);
  const step = stepsOf(a.localNorms.get(pairs[0]?.[0][0] ?? '')).find((one) =>
    stepsOf(b.localNorms.get(pairs[0]![1][0]!)).includes(one),
  );
  const read = (log: Log, names: string[]): { value: number; rounding: number } | undefined => {
    const series = names.map((name) => log.localNorms.get(name)!);
    const values = series.map((one) => one.values[stepsOf(one).indexOf(step!)]);
    return values.includes(undefined)
      ? undefined
      : { value: norm(values as number[]), rounding: norm(series.map((one, at) => one.rounding(values[at]!))) };
  };
  const found = pairs.flatMap(([x, y]) => {
    const [own, other] = [read(a, x), read(b, y)];
    return own && other ? { x, y, own, other } : [];
  });
  const whole = norm(found.map(({ own }) => own.value || 0));
  const checks = found.map(({ x, y, own, other }): Check => {
    const scale = Math.max(own.value, NEGLIGIBLE * whole) || other.value || 1;
    const finite = Number.isFinite(own.value) === Number.isFinite(other.value);
    const error = finite ? Math.abs(other.value - own.value) / scale || 0 : null;
    // Later, the weights themselves have drifted apart.
    const limit =
      (rtol ?? (step! <= 2 ? 2 * FLOORS.globalNorm.early : 0.25)) + ((own.rounding + other.rounding) / scale || 0);
    const place = {
      step: step!,
      rank: 0,
      stage: 'backward',
      a: x.join(' + '),
      b: y.join(' + '),
      kind: 'metric',
      slot: 'local norm',
    } as const;
    return {
      ...place,
      error,
      limit,
      inputError: null,
      status: (error ?? Infinity) > limit ? 'diverged' : 'ok',
      values: [own.value, other.value],
      ...(!finite && { mismatch: 'non-finite' }),
    };
  });
  const unpaired = (log: Log, side: 0 | 1): string[] => {
    const paired = new Set(pairs.flatMap((pair) => pair[side]));
    return [...log.localNorms.keys()].filter((name) => !paired.has(name));
  };
  return {
    checks: checks.sort((x, y) => (y.error ?? Infinity) - (x.error ?? Infinity)),
    coverage: coverageOf(checks.length, unpaired(a, 0), unpaired(b, 1)),
  };
}
