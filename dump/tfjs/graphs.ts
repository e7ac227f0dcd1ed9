// Chooses the inputs of graph layers that are saved whole. The twin of dump/python/mg_align/_graphs.py.
import { isGraphLayer } from '../../src/frameworks/graph-settings';
import type { LayerEntry } from '../../src/run/manifest';
import type { Row } from '../../src/run/row';
import { elementCount } from '../../src/tensor/dtype';

/** Of an edge list, or of a tensor with a row for each edge: a million edges. */
const MOST_EDGE_ELEMENTS = 2 ** 21;
/** The largest tensor that a diagnosis reads. */
const MOST_FEATURE_ELEMENTS = 2 ** 24;

/** The numbers of the edge lists and of the edges' weights, and if `withFeatures` of the nodes' features. */
export function graphTensors(
  rows: readonly Row[],
  layers: ReadonlyMap<string, LayerEntry>,
  withFeatures: boolean,
): number[] {
  const mostIn = (slot: string): number =>
    slot !== '0' ? MOST_EDGE_ELEMENTS : withFeatures ? MOST_FEATURE_ELEMENTS : -1;
  return rows
    .filter(({ kind, name }) => kind === 'input' && isGraphLayer(layers.get(name)))
    .flatMap(({ slot, shape, tensor }) => (elementCount(shape) <= mostIn(slot) ? tensor : []));
}
