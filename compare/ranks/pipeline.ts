// Finds the pipelines among a run's ranks. Nothing records them, but they show in the data: a stage's batch is what the
// stage before it returned.
import type { Run, RunRank } from '../../src/run/reader';
import type { Row } from '../../src/run/row';
import { isFloat } from '../../src/tensor/dtype';
import { isConstant } from '../model/forms';
import { estimatePair } from '../model/pair';

/** What one stage sends and the next receives is a copy, at most cast to a type as coarse as bfloat16. */
const SAME_TENSOR = 2 ** -7;

const isReceivedFrom = (input: Row, output: Row): boolean =>
  isFloat(input.dtype) && !isConstant(input) && estimatePair(output, input).error <= SAME_TENSOR;

/** Of a step's rows: the tensors that came into each micro-batch, and those that its models returned. */
export const receivedIn = (rows: readonly Row[]): Row[] =>
  rows.filter(({ kind, name }) => kind === 'batch' && name.startsWith('input'));
const returnedIn = (rows: readonly Row[]): Row[] =>
  rows.filter(({ kind, parent }) => kind === 'output' && parent === undefined);

/** The earlier stage's tensor that `input` is a copy of. */
export function senderOf(input: Row, returned: readonly Row[]): Row | undefined {
  return returned.find((output) => output.pass === input.pass && isReceivedFrom(input, output));
}

/** Each pipeline's ranks, first stage first. Undefined unless all ranks form pipelines of one length. */
export function pipelinesOf({ ranks }: Run): RunRank[][] | undefined {
  const step = ranks[0]?.steps.find((number) => ranks.every(({ steps }) => steps.includes(number)));
  if (ranks.length < 2 || step === undefined) return undefined;
  const endsOf = (rank: RunRank): { rank: RunRank; received: Row[]; returned: Row[]; isFed: boolean } => {
    const rows = rank.rows(step).filter(({ pass }) => pass === 1);
    const isFed =
      rank.manifest.mode !== 'training' ||
      rows.some(({ kind, parent }) => kind === 'grad_input' && parent === undefined);
    return { rank, received: receivedIn(rows), returned: returnedIn(rows), isFed };
  };
  // A later stage passes a gradient back. Most large runs have no such rank at either end, and are not read further.
  if (![ranks.at(-1)!, ranks[0]!].some((rank) => endsOf(rank).isFed)) return undefined;
  const ends = ranks.map(endsOf);
  // Under tensor parallelism several ranks return the same tensor, and those go with the next stage's in order.
  const next = new Map<RunRank, RunRank>();
  for (const later of ends) {
    const feeds = ({ rank, returned, received }: (typeof ends)[number]): boolean =>
      rank !== later.rank &&
      !next.has(rank) &&
      later.received.some((input) => senderOf(input, returned) && !senderOf(input, received));
    const earlier = ends.find(feeds);
    if (earlier) next.set(earlier.rank, later.rank);
  }
  const fed = new Set(next.values());
  const from = (rank: RunRank | undefined): RunRank[] => (rank ? [rank, ...from(next.get(rank))] : []);
  const pipelines = ranks.filter((rank) => !fed.has(rank)).map(from);
  const stages = ranks.length / pipelines.length;
  return stages > 1 && pipelines.length > 0 && pipelines.every(({ length }) => length === stages)
    ? pipelines
    : undefined;
}
