// The PyTorch model of tiny_port.py in TF.js, for a replay of its recorded run: node tiny_port.js [FAULT...]
const tf = require('@tensorflow/tfjs-core');
const tfl = require('@tensorflow/tfjs-layers');
require('@tensorflow/tfjs-backend-cpu');

const has = (fault) => process.argv.includes(fault);
const { layers } = tfl;
tf.enableProdMode();

const input = tfl.input({ shape: [6] });
const through = (start, ...chain) => chain.reduce((x, layer) => layer.apply(x), start);
const stem = through(
  input,
  layers.dense({ name: 'stem', units: 12 }),
  layers.batchNormalization({ name: 'stem_norm', epsilon: 1e-5, momentum: 0.9 }),
  layers.activation({ name: 'bend', activation: has('relu') ? 'relu' : 'gelu' }),
);
const branch = through(
  stem,
  layers.dense({ name: 'branch', units: 12 }),
  layers.layerNormalization({ name: 'branch_norm', epsilon: has('epsilon') ? 1e-3 : 1e-5 }),
  layers.activation({ name: 'squash', activation: 'tanh' }),
);
const outputs = through([stem, branch], layers.add({ name: 'sum' }), layers.dense({ name: 'head', units: 3 }));
const model = tfl.model({ name: 'port', inputs: input, outputs });
model.compile({
  optimizer: tf.train.sgd(0.1),
  loss: (labels, logits) => tf.losses.softmaxCrossEntropy(labels, logits),
});
model.trainOnBatch(tf.zeros([16, 6]), tf.zeros([16, 3]));
