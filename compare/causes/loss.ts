// Causes in how the loss is computed.
import { spellReduction } from '../../src/frameworks/loss-spelling';
import { elementCount } from '../../src/tensor/dtype';
import { countOf } from '../model/pair';
import { SIDES, type Diagnosis } from './evidence';
import { lossOfB } from './loss-gradient';

export const lossReduction: Diagnosis = (evidence) => {
  const { check, entry, others = [], a, b } = evidence;
  const isLoss = check.kind === 'loss' || (check.kind === 'output' && entry?.call?.a.traits?.group === 'loss');
  if (!entry || !isLoss) return undefined;
  const [x, y] = SIDES.map((side) => entry.pair[side].mean * countOf(entry.pair[side])) as [number, number];
  const shapes = others
    .filter(({ check: { kind } }) => kind === 'batch')
    .concat(others.filter(({ check: { kind } }) => kind === 'output').slice(-2))
    .map(({ pair }) => pair.a.shape);
  const countsFrom = (shape: readonly number[], start: number): number[] =>
    shape.slice(start).map((_, length) => elementCount(shape.slice(start, start + length + 1)));
  const withBatch = shapes.flatMap((shape) => countsFrom(shape, 0));
  const counts = [...withBatch, ...shapes.flatMap((shape) => shape.flatMap((_, start) => countsFrom(shape, start)))];
  const ratio = Math.max(x / y, y / x);
  const count = counts.find(
    (one) => one > 1 && Math.abs(ratio / one - 1) < Math.min(Math.max(4 * check.limit, 1e-4), 0.02),
  );
  if (!count) return undefined;
  const [wanted, summed] = y > x ? (['mean', b] as const) : (['sum', a] as const);
  // A loss's `reduction` takes in the batch, so it cannot mend a sum over the classes or the positions alone.
  const change = withBatch.includes(count)
    ? spellReduction(lossOfB(evidence), wanted)
    : `take the ${wanted} over the ${count} values of each sample`;
  return {
    id: 'loss-reduction',
    message: `${summed.label} sums the loss over ${count} values, which ${(summed === a ? b : a).label} averages`,
    fix: `${change} in ${b.label}`,
  };
};
