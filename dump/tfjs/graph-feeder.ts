// Gives a Network the graphs of a replayed run, and the losses of `tf.losses` their labels.
import type { Replacement } from '../../src/run/manifest';
import type { GraphData, ReplayedGraph } from '../../src/runtime/observer';
import { fits, readBatch, tensorLike, type BatchArray } from './batch-files';
import { graphIn, isSameGraph, replacedParts } from './replay-graph';
import { replacement } from './replaced';
import type { Core, Tensor } from './types';

/** A graph object holds its labels among the model's inputs. */
const LABELS = /^y$|label|target/;

export interface FeedingReport {
  list(key: 'fed' | 'not_fed', names: string[]): void;
  note(code: string, message: string): void;
  replace(own: Replacement, step: number): void;
}

export class GraphFeeder {
  /** Whether every replayed graph so far was the script's own anyway. */
  private wasOwn = true;
  /** Of the running pass, once its graph has been exchanged. */
  private pass?: { step: number; labels: BatchArray[]; isOwn: boolean; hasLabels: boolean };

  constructor(
    private readonly folder: string,
    private readonly isForeign: boolean,
    private readonly report: FeedingReport,
  ) {}

  /** Undefined if the script keeps its own. "ended" if there are no more, and its own will not do. */
  graph(step: number, pass: number, own: GraphData): ReplayedGraph | 'ended' | undefined {
    const arrays = readBatch(this.folder, step, pass);
    if (!arrays && !this.wasOwn) return 'ended';
    const graph = arrays && graphIn(arrays, own, this.isForeign);
    const parts = ['x', 'edges', ...(own.weights ? ['edge_weights'] : []), ...(own.graphIndex ? ['graph_index'] : [])];
    this.report.list(graph ? 'fed' : 'not_fed', parts);
    if (arrays && !graph)
      this.report.note(
        'replay-batch',
        `the replayed batch has no graph that fits one of ${own.nodeCount} nodes with ${own.width} features, which is left as it is`,
      );
    if (!graph) return undefined;
    const labels = arrays.filter(({ isTarget, name }) => isTarget || LABELS.test(name));
    for (const part of replacedParts(own, graph)) this.report.replace(part, step);
    this.pass = { step, labels, isOwn: isSameGraph(own, graph), hasLabels: false };
    this.wasOwn &&= this.pass.isOwn;
    return graph;
  }

  /** The labels for predictions that have all of the Network's rows. Those of a selection belong to the script's selection. */
  labels(tf: Core, own: Tensor, predictions: Tensor): Tensor {
    const shape = own.shape.with(0, predictions.shape[0]!);
    const found = this.pass?.labels.find((array) => fits(array, shape, true));
    if (!found || !this.pass) return own;
    this.pass.labels = this.pass.labels.filter((array) => array !== found);
    this.pass.hasLabels = true;
    const given = tensorLike(tf, found, { shape, dtype: own.dtype });
    this.report.replace(replacement('target', own.dataSync(), given.dataSync()), this.pass.step);
    return given;
  }

  /** After a pass that had a loss. */
  endPass(): void {
    if (!this.pass) return;
    const { hasLabels, isOwn } = this.pass;
    this.pass = undefined;
    this.report.list(hasLabels ? 'fed' : 'not_fed', ['target']);
    if (!hasLabels && !isOwn)
      this.report.note(
        'replay-targets',
        'the Network was given another graph, but the script kept its own labels; they are exchanged only in tf.losses, for all rows and without weights',
      );
  }
}
