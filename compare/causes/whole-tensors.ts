// Reads the whole tensors that diagnoses may use, if the runs kept them (mg-dump --level tensors), or kept their batches.
import type { Row } from '../../src/run/row';
import { readValues, type TensorSource } from '../../src/tensor/source';
import { countOf } from '../model/pair';
import { SIDES, type Evidence } from './evidence';
import { graphSiteOf, rowsOfSite } from './graph-site';
import { passOf, scoresOf } from './loss-gradient';
import { makerOf } from './site';

/** The most elements of one tensor that a diagnosis gets: 128 MiB as float64, a 4096 × 4096 weight. */
export const MAX_WHOLE_ELEMENTS = 2 ** 24;
/** The most for one divergence, over all of its tensors. */
const MAX_ELEMENTS_IN_ALL = 2 * MAX_WHOLE_ELEMENTS;

type Opener = (side: 'a' | 'b', row: Row) => Promise<TensorSource | undefined>;

/** The differing tensors first, then what A's module was given and what its layers returned, or the scores of a loss. */
function wantedRows(evidence: Evidence): (readonly ['a' | 'b', Row])[] {
  const { entry, others = [] } = evidence;
  if (!entry) return [];
  const maker = makerOf(evidence)?.a;
  const around = maker && [
    ...maker.rows.input,
    ...others.flatMap(({ check, pair }) => (check.kind === 'batch' ? pair.a : [])),
    ...maker.children.flatMap(({ rows }) => rows.output),
    ...(maker.traits?.group === 'recurrent' || maker.children.length > 0
      ? [...maker.state.values()].map(({ value }) => value)
      : []),
    ...(entry.from ? [entry.from.a] : []),
  ];
  const graph = graphSiteOf(evidence);
  const pass = passOf(evidence);
  const scores = pass && scoresOf(pass.a);
  return [
    ...SIDES.map((side) => [side, entry.pair[side]] as const),
    ...[...(graph ? rowsOfSite(graph) : []), ...(around ?? []), ...(scores ? [scores.value, scores.gradient] : [])].map(
      (row) => ['a', row] as const,
    ),
  ];
}

export async function withWholeTensors(evidence: Evidence, open: Opener): Promise<Evidence> {
  const whole = new Map(evidence.whole);
  let room = MAX_ELEMENTS_IN_ALL;
  for (const [side, row] of wantedRows(evidence)) {
    const mayBeKept = Boolean(row.file) || row.kind === 'batch';
    if (!mayBeKept || row.shard || whole.has(row) || countOf(row) > Math.min(room, MAX_WHOLE_ELEMENTS)) continue;
    const tensor = await open(side, row);
    if (!tensor) continue;
    whole.set(row, await readValues(tensor));
    room -= countOf(row);
  }
  return { ...evidence, whole };
}
