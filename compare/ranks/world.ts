// How many ranks a run's job had, which of them were to be recorded, and whether the folder holds all those.
import { sum } from '../../src/collections';
import type { Run } from '../../src/run/reader';
import type { Gap } from '../model/result';
import { leftOut } from '../verdict/account';

export const worldOf = ({ ranks, manifest }: Run): number =>
  Math.max(manifest.ranks ?? 1, (ranks.at(-1)?.rank ?? 0) + 1);

type Range = [first: number, last: number];

/** The ranks that were to be recorded, as ranges in order that do not overlap. A manifest may claim any number. */
function chosenRanges(run: Run): Range[] {
  const end = worldOf(run) - 1;
  const ranges: Range[] = [];
  for (const [first, last] of (run.manifest.chosen_ranks ?? [[0, end]]).toSorted(([x], [y]) => x - y)) {
    const range: Range = [Math.max(first, (ranges.at(-1)?.[1] ?? -1) + 1), Math.min(last, end)];
    if (range[0] <= range[1]) ranges.push(range);
  }
  return ranges;
}

/** Says which ranks a run should have and does not, if any. */
export function missingRanks(run: Run): string | undefined {
  const present = run.ranks.map(({ rank }) => rank);
  const missing = chosenRanges(run).flatMap((range) =>
    without(
      range,
      present.map((rank): Range => [rank, rank]),
    ),
  );
  if (missing.length === 0 || present.length === 0) return undefined;
  const others = sum(missing.map(([first, last]) => last - first + 1)) - 1;
  return `${run.path} lacks rank_${missing[0]![0]}${others ? ` and ${others} more` : ''} of its ${worldOf(run)} ranks`;
}

/** What is left of a range once `holes`, which are in order, are taken out. */
function without([first, last]: Range, holes: Range[]): Range[] {
  const starts = [first, ...holes.map(([, end]) => Math.max(first, end + 1))];
  return starts
    .map((start, at): Range => [start, Math.min(last, (holes[at]?.[0] ?? Infinity) - 1)])
    .filter(([x, y]) => x <= y);
}

/** The gap for the ranks that mg-dump --ranks left out of a run, if it left out any. */
export function ranksLeftOut(run: Run): Gap | undefined {
  const ranges = without([0, worldOf(run) - 1], chosenRanges(run));
  const names = ranges.map(([first, last]) => (first === last ? `${first}` : `${first}-${last}`));
  const count = sum(ranges.map(([first, last]) => last - first + 1));
  const message = `--ranks left rank${count > 1 ? 's' : ''} ${names.join(', ')} out of ${run.path}`;
  return count > 0 ? { ...leftOut('rank', names, message), count } : undefined;
}
