// How many ranks a run's job had, and whether the folder holds them all.
import type { Run } from '../../src/run/reader';

export const worldOf = ({ ranks, manifest }: Run): number =>
  Math.max(manifest.ranks ?? 1, (ranks.at(-1)?.rank ?? 0) + 1);

/** Says which ranks a run should have and does not, if any. */
export function missingRanks(run: Run): string | undefined {
  const [present, world] = [new Set(run.ranks.map(({ rank }) => rank)), worldOf(run)];
  let first = 0;
  while (present.has(first)) first++;
  if (first >= world || present.size === 0) return undefined;
  const others = world - present.size - 1;
  return `${run.path} lacks rank_${first}${others ? ` and ${others} more` : ''} of its ${world} ranks`;
}
