// cnn_torch.py ported to TF.js, where images have their channels last.
// Usage: node cnn_tfjs.js [--steps N] [--fault bn-epsilon|flatten-order|avg-pool]
const { parseArgs } = require('node:util');
const tf = require('@tensorflow/tfjs-core');
const { layers, sequential } = require('@tensorflow/tfjs-layers');
require('@tensorflow/tfjs-backend-cpu');
const inputs = require('./inputs');

const { steps, fault } = parseArgs({
  options: { steps: { type: 'string', default: '3' }, fault: { type: 'string' } },
}).values;
tf.enableProdMode();

const model = sequential({ name: 'cnn' });
model.add(layers.conv2d({ name: 'first', inputShape: [12, 12, 3], filters: 6, kernelSize: 3, padding: 'same' }));
// TF.js's defaults are not PyTorch's: epsilon is 1e-3, and momentum, the weight of the old value, is 0.99.
model.add(layers.batchNormalization({ name: 'norm', epsilon: fault === 'bn-epsilon' ? 1e-3 : 1e-5, momentum: 0.9 }));
model.add(layers.reLU({ name: 'rectify' }));
model.add(layers[fault === 'avg-pool' ? 'averagePooling2d' : 'maxPooling2d']({ name: 'shrink', poolSize: 2 }));
model.add(layers.conv2d({ name: 'second', filters: 8, kernelSize: 3, activation: 'relu' }));
model.add(layers.flatten({ name: 'flatten' }));
model.add(layers.dense({ name: 'hidden', units: 16, activation: 'tanh' }));
model.add(layers.dense({ name: 'classes', units: 10, activation: 'softmax' }));

/** The reference's initial weight, with its axes in TF.js's order. */
function initialWeight({ originalName: name, shape }, seed) {
  const torchShape = shape.length === 4 ? [shape[3], shape[2], shape[0], shape[1]] : shape.toReversed();
  const weight = tf.tensor(inputs.initialWeight(name, torchShape, seed), torchShape);
  if (shape.length === 4) return tf.transpose(weight, [2, 3, 1, 0]);
  if (name !== 'hidden/kernel' || fault === 'flatten-order') return tf.transpose(weight);
  // PyTorch flattens an image channel by channel, TF.js pixel by pixel.
  return tf.reshape(tf.transpose(tf.reshape(weight, [16, 8, 4, 4]), [2, 3, 1, 0]), shape);
}

async function train() {
  model.trainableWeights.forEach((weight, seed) => weight.write(initialWeight(weight, seed)));
  model.compile({ optimizer: tf.train.momentum(0.05, 0.9), loss: 'categoricalCrossentropy' });
  for (let step = 1; step <= Number(steps); step++) {
    const [pixels, labels] = inputs.images(step, [8, 3, 12, 12]);
    const x = tf.transpose(tf.tensor(pixels, [8, 3, 12, 12]), [0, 2, 3, 1]);
    const loss = await model.trainOnBatch(x, tf.cast(tf.oneHot(labels, 10), 'float32'));
    console.log(`step ${step} loss ${loss.toFixed(6)}`);
  }
}

train();
