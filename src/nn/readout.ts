// The layers that give one row for each graph.
import { aggregate, softmaxWithin, takeRows, type Reduction } from '../runtime/aggregate';
import tf from '../runtime/tf';
import { concatenate } from './edges';
import { graphsOf, type Scene } from './inputs';
import { GraphLayer, type LayerOptions } from './layer';
import { lstmStep, lstmWeights, restingState } from './recurrent';

abstract class Readout<Options extends object = object> extends GraphLayer<Options> {
  protected override readonly needsEdges = false;
  protected override readonly keepsNodes = false;
}

abstract class CommonPool extends Readout {
  protected abstract readonly op: Reduction;

  constructor(options: LayerOptions = {}) {
    super(options, {});
  }

  protected forward(scene: Scene): tf.Tensor2D {
    return aggregate(scene.x, graphsOf(scene), this.op);
  }
}

export class MeanPool extends CommonPool {
  protected readonly op = 'mean';
}

export class MinPool extends CommonPool {
  protected readonly op = 'min';
}

export class MaxPool extends CommonPool {
  protected readonly op = 'max';
}

export class SumPool extends CommonPool {
  protected readonly op = 'sum';
}

export interface Set2SetOptions {
  numIterations?: number;
  /** tf_geometric feeds its LSTM the graphs of a batch as one sequence. false keeps them apart, as the paper does. */
  acrossGraphs?: boolean;
}

/** Vinyals et al. (2016). Its rows are twice as wide as the features. */
export class Set2Set extends Readout<Set2SetOptions> {
  constructor(options: Set2SetOptions & LayerOptions = {}) {
    super(options, { numIterations: 4, acrossGraphs: true });
  }

  protected override make(width: number): void {
    const { kernels, bias } = lstmWeights(2 * width, width);
    for (const kernel of kernels) this.addKernel(...kernel);
    this.addBias(...bias);
  }

  protected forward(scene: Scene): tf.Tensor2D {
    const [{ x }, graphs, { numIterations, acrossGraphs }] = [scene, graphsOf(scene), this.options];
    const [count, width] = [graphs.targetCount, x.shape[1]];
    let [state, h] = [restingState(acrossGraphs ? 1 : count, width), tf.zeros<tf.Rank.R2>([count, 2 * width])];
    for (let round = 0; round < numIterations && count > 0; round++) {
      const projected = this.dense(h, 'lstm/kernel', 'lstm/bias');
      const steps = acrossGraphs && count > 1 ? tf.split<tf.Tensor2D>(projected, count) : [projected];
      const queries = concatenate(
        steps.map((step) => (state = lstmStep(step, state, this.weight('lstm/recurrent_kernel')))[0]),
        0,
      );
      const shares = softmaxWithin(tf.sum(tf.mul(x, takeRows(queries, graphs.targets)), 1, true), graphs);
      h = concatenate([queries, aggregate(x, graphs, 'sum', shares)], 1);
    }
    return h;
  }
}
