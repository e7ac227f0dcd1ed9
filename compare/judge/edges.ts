// Edge lists in a batch. Pairing has undone their order, direction and loops, so what still differs is another graph.
import { isGraphLayer } from '../../src/frameworks/graph-settings';
import type { Row } from '../../src/run/row';
import { countOf, type Pair } from '../model/pair';
import type { PassPair } from '../model/step-pair';
import { isEdgeList, type Pass } from '../model/step-tree';

const isTakenIn = ({ calls }: Pass, { tensor }: Row): boolean =>
  calls.some((call) => isGraphLayer(call) && call.rows.input.some((row) => row.tensor === tensor));

/** Whether both are lists of edges that graph layers take as they are. */
export const areEdges = (pass: PassPair, { a, b }: Pair): boolean =>
  isEdgeList(a) && isEdgeList(b) && isTakenIn(pass.a, a) && isTakenIn(pass.b, b);

/**
 * Whether a difference in these is a fault even if the loss does not depend on the edges that differ. It is not if the
 * lists were too long to be kept, if the nodes may be in another order, or if one may list each edge both ways.
 */
export function edgesMustAgree(pass: PassPair, pair: Pair): boolean {
  const { a, b } = pair;
  const isDoubled = countOf(a) === 2 * countOf(b) || countOf(b) === 2 * countOf(a);
  return Boolean(a.file && b.file) && pass.batch[0]?.error === 0 && !isDoubled && areEdges(pass, pair);
}
