// Decisions that are taken graph by graph, and putting together the labels of graphs that went different ways.
import { takeRows } from '../../runtime/aggregate';
import { largestMagnitude, viewOf } from '../../runtime/heap';
import tf from '../../runtime/tf';
import type { CompilerConfig } from '../config';
import type { Frame } from '../frame';
import { typeOf, type Label } from '../labels';

/** For each graph, whether every entry of `guard` is true. */
export function holdsIn(guard: Label, { starts, graphCount }: Frame): boolean[] {
  const [values, width] = [viewOf(guard), guard.shape[1]];
  return Array.from(
    { length: graphCount },
    (_, graph) => !values.subarray(starts[graph]! * width, starts[graph + 1]! * width).includes(0),
  );
}

/** For each graph, whether a round left it as it was; or else the first node that holds a NaN. */
export function settledIn(
  before: Label[],
  after: Label[],
  { starts, graphCount }: Frame,
  config: CompilerConfig,
): boolean[] | number {
  const settled = Array<boolean>(graphCount).fill(true);
  for (const [member, label] of after.entries()) {
    const { dtype, width } = typeOf(label);
    if (dtype === 'float32' && Number.isNaN(largestMagnitude(label)))
      return Math.floor(viewOf(label).findIndex(Number.isNaN) / width);
    if (label === before[member]) continue;
    const [old, now] = [viewOf(before[member]!), viewOf(label)];
    const tolerance = config.toleranceFor(dtype);
    for (let graph = 0; graph < graphCount; graph++) {
      const end = starts[graph + 1]! * width;
      let at = starts[graph]! * width;
      while (at < end && (now[at] === old[at] || Math.abs(now[at]! - old[at]!) <= tolerance)) at++;
      if (at < end) settled[graph] = false;
    }
  }
  return settled;
}

export interface Share {
  nodes: Int32Array;
  labels: Label[];
}

export const rowsOf = (labels: Label[], nodes: Int32Array): Label[] => labels.map((label) => takeRows(label, nodes));

/** The labels of all nodes, from shares that hold each node once. */
export function merged(shares: Share[], nodeCount: number): Label[] {
  const places = new Int32Array(nodeCount);
  let next = 0;
  for (const { nodes } of shares) for (const node of nodes) places[node] = next++;
  return tf.tidy(() =>
    shares[0]!.labels.map((_, member) => takeRows(tf.concat(shares.map(({ labels }) => labels[member]!)), places)),
  );
}
