// The numbers of all ranks as those of one process.
import { sum } from '../../src/collections';
import type { Metrics } from '../../src/run/metrics';

const agree = (values: number[]): boolean =>
  values.every((value) => !(Math.abs(value - values[0]!) > 1e-5 * Math.abs(value)));

/**
 * The loss is `lossTimes` the ranks' mean. Any other number that differs between ranks from the start is a part of
 * something unknown, and is left out. One that comes to differ later is that of the rank farthest from the others.
 */
export function combinedMetrics(ranks: readonly Metrics[], lossTimes = 1): Metrics {
  const known = ranks.map(({ steps }) => new Set(steps));
  const steps = ranks[0]!.steps.filter((step) => known.every((own) => own.has(step)));
  const columns = [...ranks[0]!.columns.keys()].map((name): [string, Map<number, number>] => {
    const valuesAt = (step: number): number[] => ranks.flatMap((rank) => rank.columns.get(name)?.get(step) ?? []);
    const given = steps.filter((step) => valuesAt(step).length > 0);
    const combined = (values: number[]): number => {
      const mean = sum(values) / values.length;
      return name === 'loss'
        ? lossTimes * mean
        : values.reduce((x, y) => (Math.abs(y - mean) <= Math.abs(x - mean) ? x : y));
    };
    const kept = name === 'loss' || agree(valuesAt(given[0] ?? 0)) ? given : [];
    return [name, new Map(kept.map((step) => [step, combined(valuesAt(step))]))];
  });
  return { steps, columns: new Map(columns) };
}
