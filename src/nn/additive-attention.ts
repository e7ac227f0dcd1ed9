// Graph attention as in the paper and in PyTorch Geometric. attention.ts has tf_geometric's.
import { InputError } from '../errors';
import type { Adjacency } from '../graph/adjacency';
import { aggregate, segmentsOf, softmaxWithin, takeRows } from '../runtime/aggregate';
import tf from '../runtime/tf';
import { PROJECTION, type Projection } from './convolutions';
import { concatenate, dropped } from './edges';
import type { Scene } from './inputs';
import { activate, GraphLayer, type LayerOptions } from './layer';

export interface GATConvOptions extends Projection {
  /** Each head has `units` of its own. */
  numHeads?: number;
  /** Join the heads. If not, they are averaged. */
  concat?: boolean;
  /** Of the leaky ReLU on the scores. */
  negativeSlope?: number;
  /** Give every node exactly one loop, in place of any that it has. */
  addSelfLoop?: boolean;
  /** Of the attention weights. */
  edgeDropRate?: number;
}

const looped = new WeakMap<Adjacency, Adjacency>();

function withOneLoopEach(a: Adjacency): Adjacency {
  if (!looped.has(a)) looped.set(a, a.select(a.withoutLoops()).withLoops());
  return looped.get(a)!;
}

/** Veličković et al. (2018), with the numbers of PyTorch Geometric's GATConv. It passes over the weights of the edges. */
export class GATConv extends GraphLayer<GATConvOptions> {
  constructor(options: GATConvOptions & LayerOptions) {
    super(options, {
      ...PROJECTION,
      numHeads: 1,
      concat: true,
      negativeSlope: 0.2,
      addSelfLoop: true,
      edgeDropRate: 0,
    });
    if (!Number.isFinite(this.options.negativeSlope))
      throw new InputError("GATConv's negativeSlope", `is ${String(this.options.negativeSlope)}, not a number`);
  }

  protected override make(width: number): void {
    const { units, numHeads, concat, useBias } = this.options;
    this.addKernel('kernel', [width, numHeads * units]);
    this.addKernel('neighbor_attention', [numHeads, units]);
    this.addKernel('self_attention', [numHeads, units]);
    this.addBias('bias', [concat ? numHeads * units : units], useBias);
  }

  protected forward({ x, edges }: Scene, { training }: { training: boolean }): tf.Tensor2D {
    const { units, numHeads, concat, negativeSlope, addSelfLoop, edgeDropRate, activation } = this.options;
    const a = addSelfLoop ? withOneLoopEach(edges.a) : edges.a;
    const projected = this.dense(x, 'kernel');
    const byHead = tf.reshape(projected, [a.nodeCount, numHeads, units]);
    const scoresAt = (ends: Int32Array, weight: string): tf.Tensor2D =>
      takeRows(tf.sum<tf.Tensor2D>(tf.mul(byHead, this.weight(weight)), 2), ends);
    const scores = tf.add<tf.Tensor2D>(
      scoresAt(a.sources, 'self_attention'),
      scoresAt(a.targets, 'neighbor_attention'),
    );
    const shares = dropped(
      softmaxWithin(tf.leakyRelu(scores, negativeSlope), segmentsOf(a.sources, a.nodeCount)),
      edgeDropRate,
      training,
    );
    const heads = Array.from({ length: numHeads }, (_, head) =>
      aggregate(
        tf.slice(projected, [0, head * units], [a.nodeCount, units]),
        a.reversed,
        'sum',
        tf.slice(shares, [0, head], [a.count, 1]),
      ),
    );
    const mixed = concat ? concatenate(heads, 1) : tf.div<tf.Tensor2D>(tf.addN(heads), numHeads);
    return activate(this.biased(mixed), activation);
  }
}
