// One step of training or of evaluation.
import { InputError } from '../../errors';
import type { MatrixLike } from '../../graph/matrix';
import { observer } from '../../runtime/observer';
import tf from '../../runtime/tf';
import type { Weights } from '../compiler/weights';
import type { CompilerConfig } from '../config';
import type { Label } from '../labels';
import { prepare, type ModelInputs, type Prepared } from './inputs';
import { isRegression, lossOf, metricOf, optimizerOf, Targets, type Objective } from './objectives';

export type Logs = { loss: number } & Record<string, number>;
export type TrainingBatch = readonly [inputs: ModelInputs, y?: MatrixLike, sampleWeights?: MatrixLike];

export interface TrainingOptions {
  optimizer: string | tf.Optimizer;
  loss: string | Objective;
  metrics?: readonly (string | Objective)[];
}

/** A batch as tensors. */
export interface Ready extends Prepared {
  targets: Targets;
}

export function ready([inputs, y, sampleWeights]: TrainingBatch, config: CompilerConfig): Ready {
  const prepared = prepare(inputs, config);
  return { ...prepared, targets: new Targets(y, sampleWeights, prepared.frame.nodeCount) };
}

export class Trainer {
  readonly optimizer: tf.Optimizer;
  private readonly ownsOptimizer: boolean;
  private readonly loss: Objective;
  private readonly metrics: [string, Objective][];

  constructor(
    private readonly forward: (inputs: Prepared, training: boolean) => Label[],
    private readonly weights: Weights,
    { optimizer, loss, metrics = [] }: TrainingOptions,
  ) {
    this.loss = lossOf(loss);
    this.metrics = metrics.map((metric, index) => [
      typeof metric === 'string' ? metric : metric.name || `metric${index + 1}`,
      metricOf(metric),
    ]);
    [this.optimizer, this.ownsOptimizer] = [optimizerOf(optimizer), typeof optimizer === 'string'];
  }

  /** The loss, with the layers' regularisers. `logs` gets the metrics. */
  private measure(batch: Ready, training: boolean, logs: Record<string, number>): tf.Scalar {
    const prediction = batch.targets.predictionOf(this.forward(batch, training));
    for (const [name, metric] of this.metrics)
      logs[name] = batch.targets.mean(metric, prediction, 'metric').dataSync()[0]!;
    const penalties = [...this.weights.layers].flatMap((layer) => layer.calculateLosses());
    return penalties.reduce(
      (total, penalty) => tf.add(total, penalty),
      batch.targets.mean(this.loss, prediction, 'loss'),
    );
  }

  test(batch: Ready): Logs {
    const logs = {};
    return { loss: tf.tidy(() => this.measure(batch, false, logs).dataSync()[0]!), ...logs };
  }

  train(batch: Ready): Logs {
    const variables = [...this.weights.all.keys()].filter(({ trainable }) => trainable);
    if (variables.length === 0) throw new InputError('model', 'has no weights to train');
    const logs = {};
    const { y, whole } = batch.targets;
    const loss = tf.tidy(() => {
      observer()?.targets([whole && !isRegression(this.loss) ? tf.cast(y, 'int32') : y]);
      // A weight in a branch that was not taken has no gradient. It keeps its place, by which optimizers know it.
      const { value, grads } = tf.engine().gradients(() => this.measure(batch, true, logs), variables, undefined, true);
      this.optimizer.applyGradients(variables.map(({ name }, index) => ({ name, tensor: grads[index]! })));
      this.constrain();
      return value.dataSync()[0]!;
    });
    return { loss, ...logs };
  }

  private constrain(): void {
    for (const weight of [...this.weights.layers].flatMap((layer) => layer.trainableWeights)) {
      const { constraint } = weight as unknown as { constraint?: { apply(x: tf.Tensor): tf.Tensor } | null };
      if (constraint) (weight.read() as tf.Variable).assign(constraint.apply(weight.read()));
    }
  }

  dispose(): void {
    if (this.ownsOptimizer) this.optimizer.dispose();
  }
}
