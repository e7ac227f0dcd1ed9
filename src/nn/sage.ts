// GraphSAGE (Hamilton et al., 2017), with each of its ways to sum up a node's neighbours.
import { largest } from '../collections';
import { InputError } from '../errors';
import { range } from '../graph/links';
import { takeRows } from '../runtime/aggregate';
import tf from '../runtime/tf';
import { PROJECTION, type Projection } from './convolutions';
import { concatenate, normalised } from './edges';
import type { Scene } from './inputs';
import { activate, GraphLayer, type LayerOptions } from './layer';
import { lstmStep, lstmWeights, restingState } from './recurrent';

type Rows = tf.Tensor2D;

export interface SageOptions extends Projection {
  /** Join the node's half and the neighbours' half. If not, they are added. */
  concat?: boolean;
  /** Give each row the length 1. */
  normalize?: boolean;
}

function finished(h: Rows, { activation, normalize }: SageOptions): Rows {
  const rows = activate(h, activation);
  return normalize ? tf.mul(rows, tf.rsqrt(tf.maximum(tf.sum(tf.square(rows), 1, true), 1e-12))) : rows;
}

abstract class Sage extends GraphLayer<SageOptions> {
  protected readonly share: number;
  protected readonly neighborKernel: string = 'neighbor_kernel';

  constructor(options: SageOptions & LayerOptions) {
    super(options, { ...PROJECTION, activation: 'relu', concat: true, normalize: false });
    const { units, concat } = this.options;
    if (concat && units % 2) throw new InputError(new.target.name, `has ${units} units, which concat cannot halve`);
    this.share = concat ? units / 2 : units;
  }

  /** Makes the weights of `summary`, and returns its width. */
  protected makeSummary(width: number): number {
    return width;
  }

  protected abstract summary(scene: Scene): Rows;

  protected override make(width: number): void {
    this.addKernel('self_kernel', [width, this.share]);
    this.addKernel(this.neighborKernel, [this.makeSummary(width), this.share]);
    this.addBias('bias', [this.options.units], this.options.useBias);
  }

  protected forward(scene: Scene): Rows {
    const halves = [this.dense(scene.x, 'self_kernel'), this.dense(this.summary(scene), this.neighborKernel)];
    return finished(
      this.biased(this.options.concat ? concatenate(halves, 1) : tf.add(halves[0]!, halves[1]!)),
      this.options,
    );
  }
}

export class MeanGraphSage extends Sage {
  protected summary({ x, edges }: Scene): Rows {
    return edges.apply(x, 'mean');
  }
}

export class SumGraphSage extends Sage {
  protected summary({ x, edges }: Scene): Rows {
    return edges.apply(x);
  }
}

/** Each neighbour goes through a dense layer first. The weights of the edges are passed over. */
abstract class PoolingSage extends Sage {
  protected abstract readonly op: 'mean' | 'max';
  protected abstract readonly mlp: string;

  protected override makeSummary(width: number): number {
    this.addKernel(`${this.mlp}_kernel`, [width, 4 * this.share]);
    this.addBias(`${this.mlp}_bias`, [4 * this.share], this.options.useBias);
    return 4 * this.share;
  }

  protected summary({ x, edges }: Scene): Rows {
    return edges
      .unweighted()
      .apply(activate(this.dense(x, `${this.mlp}_kernel`, `${this.mlp}_bias`), this.options.activation), this.op);
  }
}

export class MeanPoolGraphSage extends PoolingSage {
  protected readonly op = 'mean';
  protected readonly mlp = 'neighbor_mlp';
}

export class MaxPoolGraphSage extends PoolingSage {
  protected readonly op = 'max';
  protected readonly mlp = 'mlp';
  protected override readonly neighborKernel = 'neighs_kernel';
}

/** The mean of an LSTM's outputs over the neighbours in the order of the edges, padded with zeros to the largest degree. */
export class LSTMGraphSage extends Sage {
  protected override makeSummary(width: number): number {
    const { kernels, bias } = lstmWeights(width, this.share);
    for (const kernel of kernels) this.addKernel(...kernel);
    this.addBias(...bias);
    return this.share;
  }

  protected summary({ x, edges: { a } }: Scene): Rows {
    const [{ offsets, neighbours }, steps] = [a.reversed.incoming, largest(a.reversed.degrees())];
    const projected = this.dense(x, 'lstm/kernel');
    let state = restingState(a.nodeCount, this.share);
    let total = state[0];
    for (let step = 0; step < steps; step++) {
      const others = range(a.nodeCount).map((node) =>
        offsets[node]! + step < offsets[node + 1]! ? neighbours[offsets[node]! + step]! : -1,
      );
      state = lstmStep(
        this.biased(takeRows(projected, others), 'lstm/bias'),
        state,
        this.weight('lstm/recurrent_kernel'),
      );
      total = tf.add(total, state[0]);
    }
    return tf.div(total, steps || 1);
  }
}

export interface GCNSageOptions extends Omit<SageOptions, 'concat'> {
  /** As in GCN. tf_geometric has it off, unless it is called with a cache that holds something. */
  renorm?: boolean;
}

/** It passes over the weights of the edges. */
export class GCNGraphSage extends GraphLayer<GCNSageOptions> {
  constructor(options: GCNSageOptions & LayerOptions) {
    super(options, { ...PROJECTION, activation: 'relu', normalize: false, renorm: false });
  }

  protected override make(width: number): void {
    this.addKernel('kernel', [width, this.options.units]);
    this.addBias('bias', [this.options.units], this.options.useBias);
  }

  protected forward({ x, edges }: Scene): Rows {
    return finished(this.dense(normalised(edges.unweighted(), this.options).apply(x), 'kernel', 'bias'), this.options);
  }
}
