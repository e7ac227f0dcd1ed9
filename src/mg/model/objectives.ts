// Losses, metrics and optimizers by their names, and how sample weights enter a mean.
import { metrics } from '@tensorflow/tfjs-layers';
import { InputError } from '../../errors';
import { nodeIds } from '../../graph/adjacency';
import { withRows } from '../../graph/graph';
import { range } from '../../graph/links';
import type { MatrixLike } from '../../graph/matrix';
import { takeRows } from '../../runtime/aggregate';
import { viewOf } from '../../runtime/heap';
import tf from '../../runtime/tf';
import type { Label } from '../labels';
import { suggestion } from '../../suggest';

/** Gives a value for each node, or one for all. */
export type Objective = (yTrue: Label, yPred: Label) => tf.Tensor;

/** Targets may be one-hot rows or class numbers. */
function oneHot(yTrue: Label, { shape: [rows, classes] }: Label): Label {
  if (yTrue.shape[1] === classes || yTrue.shape[1] !== 1) return yTrue;
  const values = new Float32Array(rows * classes);
  nodeIds(viewOf(yTrue), classes, 'y', () => 'a class').forEach((id, row) => (values[row * classes + id] = 1));
  return tf.tensor2d(values, [rows, classes]);
}

const alike =
  (objective: Objective): Objective =>
  (yTrue, yPred) => {
    if (yTrue.shape[1] === yPred.shape[1]) return objective(yTrue, yPred);
    throw new InputError('y', `has rows of ${yTrue.shape[1]} values, but the model gives ${yPred.shape[1]}`);
  };
const overClasses =
  (objective: Objective): Objective =>
  (yTrue, yPred) =>
    alike(objective)(oneHot(yTrue, yPred), yPred);

const [mse, mae] = [alike(metrics.meanSquaredError), alike(metrics.meanAbsoluteError)];
const accuracy: Objective = (yTrue, yPred) =>
  (yPred.shape[1] === 1 ? alike(metrics.binaryAccuracy) : overClasses(metrics.categoricalAccuracy))(yTrue, yPred);

const LOSSES: Record<string, Objective> = {
  mse,
  meanSquaredError: mse,
  mae,
  meanAbsoluteError: mae,
  binaryCrossentropy: alike((yTrue, yPred) => {
    const p = tf.clipByValue(yPred, 1e-7, 1 - 1e-7);
    return tf.neg(tf.add(tf.mul(yTrue, tf.log(p)), tf.mul(tf.sub(1, yTrue), tf.log(tf.sub(1, p)))));
  }),
  categoricalCrossentropy: overClasses(metrics.categoricalCrossentropy),
  sparseCategoricalCrossentropy: overClasses(metrics.categoricalCrossentropy),
  softmaxCrossEntropy: overClasses((yTrue, logits) => tf.neg(tf.sum(tf.mul(yTrue, tf.logSoftmax(logits)), 1))),
};
const METRICS = {
  ...LOSSES,
  accuracy,
  acc: accuracy,
  categoricalAccuracy: accuracy,
  binaryAccuracy: alike(metrics.binaryAccuracy),
};

/** With the rates that Keras gives them. */
const OPTIMIZERS: Record<string, () => tf.Optimizer> = {
  sgd: () => tf.train.sgd(0.01),
  adam: () => tf.train.adam(0.001, 0.9, 0.999, 1e-7),
  adamax: () => tf.train.adamax(0.001),
  adagrad: () => tf.train.adagrad(0.001),
  adadelta: () => tf.train.adadelta(0.001),
  rmsprop: () => tf.train.rmsprop(0.001),
};

function named<T>(table: Record<string, T>, name: unknown, what: string): T {
  const plain = (text: string): string => text.replaceAll('_', '').toLowerCase();
  const key = Object.keys(table).find((known) => plain(known) === plain(String(name)));
  if (key) return table[key]!;
  throw new InputError(
    what,
    `"${String(name)}" is unknown${suggestion(String(name), Object.keys(table)) || `; there are ${Object.keys(table).join(', ')}`}`,
  );
}

export const lossOf = (given: string | Objective): Objective =>
  typeof given === 'function' ? given : named(LOSSES, given, 'loss');
/** Whether it takes its targets as quantities, even if they are whole. */
export const isRegression = (loss: Objective): boolean => [mse, mae, LOSSES.binaryCrossentropy].includes(loss);
export const metricOf = (given: string | Objective): Objective =>
  typeof given === 'function' ? given : named(METRICS, given, 'metric');
export const optimizerOf = (given: string | tf.Optimizer): tf.Optimizer =>
  typeof given === 'object' ? given : named(OPTIMIZERS, given, 'optimizer')();

/** The targets of one batch, and the nodes that count. Its tensors belong to the current `tf.tidy`. */
export class Targets {
  readonly y: Label;
  readonly factors?: tf.Tensor1D;
  readonly whole: boolean;
  private readonly nodes?: Int32Array;

  constructor(y: MatrixLike | undefined, sampleWeights: MatrixLike | undefined, nodeCount: number) {
    if (!y) throw new InputError('y', 'is missing, so there is nothing to train or evaluate against');
    let rows = withRows(y, nodeCount, 'node', 'y');
    const weights = sampleWeights && withRows(sampleWeights, nodeCount, 'node', 'sampleWeights');
    if (weights && weights.width !== 1) throw new InputError('sampleWeights', 'must be one value for each node');
    if (weights?.dtype === 'bool')
      rows = rows.take((this.nodes = range(nodeCount).filter((node) => weights.data[node])));
    else if (weights) this.factors = tf.tensor1d(new Float32Array(weights.data));
    if (rows.rows === 0) throw new InputError(weights ? 'sampleWeights' : 'y', 'leaves no node to average over');
    this.whole = rows.dtype.includes('int');
    this.y = tf.tensor2d(new Float32Array(rows.data), rows.shape);
  }

  /** The members of a tuple count as columns of one prediction. */
  predictionOf(outputs: Label[]): Label {
    const floats = outputs.map((label) => (label.dtype === 'float32' ? label : tf.cast(label, 'float32')));
    const all = floats.length === 1 ? floats[0]! : tf.concat(floats, 1);
    return this.nodes ? takeRows(all, this.nodes) : all;
  }

  /** Like Keras, a loss is divided by the number of nodes and a metric by the sum of their weights. */
  mean(objective: Objective, prediction: Label, as: 'loss' | 'metric'): tf.Scalar {
    const given = objective(this.y, prediction);
    const values = given.dtype === 'float32' ? given : tf.cast(given, 'float32');
    if (!this.factors) return values.rank === 0 ? (values as tf.Scalar) : tf.mean(values);
    if (values.shape[0] !== this.y.shape[0])
      throw new InputError(as, 'must give a value for each node, to be weighted');
    const weighted = tf.mul(tf.mean(tf.reshape(values, [this.y.shape[0], -1]), 1), this.factors);
    return as === 'loss' ? tf.mean(weighted) : tf.div(tf.sum(weighted), tf.sum(this.factors));
  }
}
