// Causes that show in the two tensors alone.
import { nonFiniteCount } from '../../src/tensor/statistics';
import { bestFactor, brief, explains, type Diagnosis } from './evidence';

export const overflow: Diagnosis = ({ check, entry, a, b }) => {
  const counts = entry
    ? [entry.pair.a, entry.pair.b].map(nonFiniteCount)
    : check.values?.map((value) => Number(!Number.isFinite(value)));
  if (
    check.mismatch !== 'non-finite' ||
    !counts ||
    (counts[0]! > 0 && counts[1]! > 0) ||
    check.stage === 'data' ||
    check.stage === 'weights'
  )
    return undefined;
  const { label } = counts[0] ? a : b;
  return {
    id: 'overflow',
    message: `NaN or Inf first appears here, in ${label} only`,
    fix: `check the dtype and the loss scale, and for division by zero, in ${label}`,
  };
};

export const scaled: Diagnosis = ({ check, entry, a, b }) => {
  if (!entry || entry.pair.mismatch || entry.pair.statistical || entry.pair.a.sample.length < 8) return undefined;
  const [x, y] = [entry.pair.a.sketch, entry.pair.b.sketch];
  const factor = bestFactor(x, y);
  const gaps = [...y].map((value, i) => value - x[i]!);
  if (
    factor === 0 ||
    Math.abs(factor - 1) < 1e-3 ||
    !explains(
      gaps,
      [...x].map((value) => (factor - 1) * value),
      0.02,
    )
  )
    return undefined;
  const what = check.stage === 'backward' ? 'gradient' : check.stage === 'optimizer' ? 'update' : 'tensor';
  return {
    id: 'scaled',
    message: `this ${what} is ${brief(factor)} times as large in ${b.label} as in ${a.label}`,
    fix: `look for that factor here in ${b.label}`,
  };
};
