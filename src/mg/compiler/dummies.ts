// A small made-up graph. Running the host's functions on it shows their types and builds their weights.
import { Adjacency } from '../../graph/adjacency';
import tf from '../../runtime/tf';
import type { CompilerConfig } from '../config';
import { Frame } from '../frame';
import type { Label, LabelType } from '../labels';

// The counts of nodes, edges and graphs all differ, so that a function that confuses them is caught.
const EDGES = Adjacency.from({ sources: [0, 0, 1, 1, 2], targets: [0, 1, 0, 1, 2] });

export function dummyLabel({ dtype, width }: LabelType, rows = EDGES.nodeCount): Label {
  return dtype === 'float32' ? tf.ones([rows, width]) : tf.zeros([rows, width], dtype);
}

export function dummyFrame({ edgeConfig, useMultipleLoader: batched }: CompilerConfig): Frame {
  const e = edgeConfig ? dummyLabel(edgeConfig.carrier, EDGES.count) : undefined;
  return new Frame(EDGES, e, Int32Array.of(0, 0, batched ? 1 : 0), batched ? 2 : 1, batched);
}
