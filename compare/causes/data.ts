// Causes in the data.
import { rms, statisticsError } from '../measure';
import type { Diagnosis } from './evidence';

export const dataOrder: Diagnosis = ({ check, entry, b }) => {
  if (check.stage !== 'data' || !entry || entry.pair.mismatch || entry.pair.error < 0.1) return undefined;
  const { pair } = entry;
  const fix = `feed ${b.label} the same batches in the same order; shuffling differs between frameworks even with one seed`;
  if (statisticsError(pair) <= check.limit)
    return { id: 'data-order', message: 'the batches hold the same values in another order', fix };
  const alike =
    Math.abs(rms(pair.a) - rms(pair.b)) < 0.2 * rms(pair.a) && Math.abs(pair.a.mean - pair.b.mean) < 0.2 * rms(pair.a);
  return alike && pair.error > 0.4
    ? { id: 'data-order', message: 'the batches are different samples of like data', fix }
    : undefined;
};
