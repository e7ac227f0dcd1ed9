// Causes in the weights that a run starts from.
import { squeezed } from '../../src/tensor/dtype';
import { SAMPLE_SIZE } from '../../src/tensor/fingerprint';
import { statisticsError } from '../measure';
import { explains, type Diagnosis } from './evidence';

export const transposed: Diagnosis = ({ check, entry, b }) => {
  const [side, other, ...rest] = squeezed(entry?.pair.a.shape ?? []);
  if (check.stage !== 'weights' || !entry || entry.pair.mismatch || !side || side !== other || rest.length > 0)
    return undefined;
  // A small matrix is sampled whole; a large square one at mirrored positions.
  const mirror = (i: number): number =>
    side * side <= SAMPLE_SIZE ? (i % side) * side + Math.floor(i / side) : (i + SAMPLE_SIZE / 2) % SAMPLE_SIZE;
  const mirrored = [...entry.pair.b.sample].map((_, i, sample) => sample[mirror(i)]!);
  if (!explains(entry.pair.a.sample, mirrored, 0.02)) return undefined;
  return {
    id: 'transposed',
    message: `${b.label} holds the transpose of this matrix`,
    fix: `transpose ${check.b} when loading it in ${b.label}`,
  };
};

export const weightsNotLoaded: Diagnosis = ({ check, entry, a, b }) => {
  if (
    check.stage !== 'weights' ||
    check.step !== 1 ||
    !entry ||
    entry.pair.mismatch ||
    entry.pair.statistical ||
    entry.pair.error < 0.7
  )
    return undefined;
  const { pair } = entry;
  if (statisticsError(pair) <= check.limit) {
    return {
      id: 'permuted',
      message: 'the two tensors hold the same values in another order',
      fix: `check the order of the axes when loading ${check.b} in ${b.label}`,
    };
  }
  const cosine = (pair.a.l2 ** 2 + pair.b.l2 ** 2 - pair.distance ** 2) / (2 * pair.a.l2 * pair.b.l2);
  if (Math.abs(cosine) > 0.6 && pair.b.max !== pair.b.min) return undefined;
  return {
    id: 'weights-not-loaded',
    message: 'the runs start from unrelated values',
    fix: `load the initial weights of ${a.label} in ${b.label}${a.framework === b.framework ? ', or record both with the same --seed' : ''}`,
  };
};
