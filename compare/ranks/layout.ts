// Decides what of one run is compared with what of the other: rank with rank, or all ranks as one.
import { sum } from '../../src/collections';
import type { Run, RunRank } from '../../src/run/reader';
import type { Row } from '../../src/run/row';
import { elementCount } from '../../src/tensor/dtype';
import type { RankView } from '../model/rank-view';
import { CombinedRanks } from './combined';
import { areReplicas } from './pieces';
import { missingRanks, ranksLeftOut, worldOf } from './world';

const parametersOf = (rank: RunRank): Row[] =>
  rank.steps[0] ? rank.rows(rank.steps[0]).filter(({ kind }) => kind === 'param') : [];

/** Whether a rank holds about as much of the model in both. */
function holdAlike(a: Run, b: Run, number: number): boolean {
  const [x, y] = [a, b].map(({ ranks }) => parametersOf(ranks.find(({ rank }) => rank === number)!)) as [Row[], Row[]];
  const [p, q] = [x, y].map((rows) => sum(rows.map(({ shard, shape }) => elementCount(shard?.shape ?? shape))));
  const isPlaced = (rows: Row[]): boolean => rows.some(({ shard }) => shard);
  const filtered = a.manifest.include.length + b.manifest.include.length > 0;
  return !p || !q || (isPlaced(x) === isPlaced(y) && (filtered || Math.abs(p / q - 1) < 0.1));
}

/** Whether it can be combined without a guide: its weights are replicas, or shards in known places. */
const isDataParallel = ({ ranks }: Run): boolean => areReplicas(ranks.map(parametersOf));

/** "ranks" is rank with rank. Otherwise it is the two parties, or why there are none. */
export function layoutOf(a: Run, b: Run): 'ranks' | { a: RankView; b: RankView } | { reason: string } {
  if (a.ranks.length === 0 || b.ranks.length === 0) return 'ranks';
  const common = a.ranks.find(({ rank }) => b.ranks.some((other) => other.rank === rank));
  if (worldOf(a) === worldOf(b) && common && holdAlike(a, b, common.rank)) return 'ranks';
  const reason = missingRanks(a) ?? missingRanks(b);
  if (reason) return { reason };
  const partial = ranksLeftOut(a) ?? ranksLeftOut(b);
  if (partial) {
    const remedy =
      worldOf(a) === worldOf(b) && !common
        ? 'the runs have no rank in common; record both with the same --ranks'
        : 'runs that are split differently can only be compared whole; record all ranks';
    return { reason: `${partial.message}, and ${remedy}` };
  }
  const guide = [a, b].find((run) => run.ranks.length === 1) ?? [a, b].find(isDataParallel);
  if (!guide) return { reason: 'both runs split their weights, in different ways; compare each with a single process' };
  const partyOf = (run: Run): RankView =>
    run.ranks.length === 1 ? run.ranks[0]! : new CombinedRanks(run, run !== guide);
  return { a: partyOf(a), b: partyOf(b) };
}
