// Causes that only runs on several ranks have.
import { profileOf } from '../../src/frameworks/profiles';
import { explains, SIDES, type Diagnosis } from './evidence';

export const gradientReduction: Diagnosis = (evidence) => {
  const { check, entry } = evidence;
  if (!entry || (check.kind !== 'grad' && check.kind !== 'applied_grad')) return undefined;
  const { pair } = entry;
  for (const [side, other] of [SIDES.toReversed(), SIDES] as ['a' | 'b', 'a' | 'b'][]) {
    const { label, ranks = 1 } = evidence[side];
    const [ratio, near] = [pair[side].l2 / pair[other].l2, Math.min(Math.max(check.limit, 1e-3), 0.05)];
    const sums = Math.abs(ratio / ranks - 1) < near;
    const isParallel =
      pair.statistical ??
      explains(
        pair[side].sketch,
        pair[other].sketch.map((value) => ratio * value),
      );
    if (ranks === 1 || !isParallel || !(sums || Math.abs(ratio * ranks - 1) < near)) continue;
    const mean = profileOf(evidence[side].framework).spelling.meanOverRanks(ranks);
    return {
      id: 'gradient-reduction',
      message: `${label}'s gradients are ${sums ? '' : '1/'}${ranks} times ${evidence[other].label}'s, as if they were ${sums ? 'summed over its ranks and not averaged' : 'averaged over its ranks once too often'}`,
      fix: `${sums ? mean : `multiply them by ${ranks}`} in ${label}`,
    };
  }
  return undefined;
};

export const localBatchNorm: Diagnosis = ({ check, entry, a, b }) => {
  const [spread, whole] = (b.ranks ?? 1) > (a.ranks ?? 1) ? (['b', 'a'] as const) : (['a', 'b'] as const);
  const call = entry?.call;
  const { label, ranks = 1 } = { a, b }[spread];
  const isLocal =
    call?.[spread].kind === 'batchNorm' &&
    !/sync/i.test(call[spread].class) &&
    call[spread].rows.buffer_update.length > 0;
  return isLocal && check.stage === 'forward' && !check.between && ranks > ({ a, b }[whole].ranks ?? 1)
    ? {
        id: 'local-batch-norm',
        message: `each of ${label}'s ${ranks} ranks normalises by the statistics of its own part of the batch`,
        fix: `use SyncBatchNorm in ${label}, or compare runs with as many ranks`,
      }
    : undefined;
};
