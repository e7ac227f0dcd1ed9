// A small classifier in TF.js. With --port it is written as a hurried port would be: one layer keeps a default.
const tf = require('@tensorflow/tfjs-core');
const { layers, sequential } = require('@tensorflow/tfjs-layers');
require('@tensorflow/tfjs-backend-cpu');

const ported = process.argv.includes('--port');
tf.enableProdMode();

const model = sequential({ name: 'classifier' });
model.add(layers.dense({ name: 'embed', inputShape: [16], units: 32 }));
for (const block of [1, 2, 3]) {
  // PyTorch's LayerNorm has an epsilon of 1e-5. Left out, it is 1e-3 here.
  const epsilon = ported && block === 2 ? undefined : 1e-5;
  model.add(layers.layerNormalization({ name: `block${block}_norm`, epsilon }));
  model.add(layers.dense({ name: `block${block}_dense`, units: 32, activation: 'relu' }));
}
model.add(layers.dense({ name: 'head', units: 4, activation: 'softmax' }));
model.compile({ optimizer: tf.train.adam(0.01), loss: 'categoricalCrossentropy' });

const x = tf.randomNormal([320, 16]);
const y = tf.oneHot(tf.argMax(tf.matMul(x, tf.randomNormal([16, 4])), 1), 4);
model.fit(x, y, { batchSize: 32, epochs: 3, verbose: 0 }).then(({ history }) => {
  console.log(`loss by epoch: ${history.loss.map((loss) => loss.toFixed(4)).join(' ')}`);
});
