// A small TF.js CNN with branches, and mistakes to plant in it: node tfjs_faults.js [WORD...]
const tf = require('@tensorflow/tfjs-core');
const tfl = require('@tensorflow/tfjs-layers');
require('@tensorflow/tfjs-backend-cpu');

const has = (word) => process.argv.includes(word);
const { layers } = tfl;
tf.enableProdMode();

/** Multiplies by a factor, and passes a share of the gradient back. */
class Gain extends layers.Layer {
  static className = 'Gain';
  call([x]) {
    const share = has('backward') ? 0.5 : 1;
    const hindered = tf.customGrad((z) => ({ value: tf.clone(z), gradFunc: (dy) => tf.mul(dy, share) }));
    return tf.mul(hindered(x), has('gain') ? 3 : 2);
  }
}

/** With "nested", the reference has no innermost call for the Gain layer of the port. */
const gain = has('nested')
  ? new (class Gain extends layers.Layer {
      static className = 'Gain';
      inner = layers.activation({ name: 'inner', activation: 'linear' });
      call([x]) {
        return tf.mul(this.inner.apply(x), 2);
      }
    })({ name: 'gain' })
  : new Gain({ name: 'gain' });

// The image has as many channels as rows and columns, so that its shape does not show the order of its axes.
const input = tfl.input({ shape: [4, 4, 4] });
const conv = (name, activation) => layers.conv2d({ name, filters: 4, kernelSize: 3, padding: 'same', activation });
const left = conv('left', has('elu') ? 'elu' : 'relu').apply(input);
const right = layers.reLU({ name: 'rectify' }).apply(conv('right').apply(input));
const squash = has('sigmoid') ? 'sigmoid' : 'tanh';
const rest = [
  layers.batchNormalization({ name: 'norm', epsilon: has('epsilon') ? 1e-2 : 1e-5 }),
  layers[has('average') ? 'averagePooling2d' : 'maxPooling2d']({ name: 'pool', poolSize: 2 }),
  layers.flatten({ name: 'flatten' }),
  layers.dense({ name: 'hidden', units: 12, activation: has('functions') ? undefined : squash }),
  gain,
  layers.dense({ name: 'head', units: 3 }),
];
const outputs = rest.reduce((x, layer) => layer.apply(x), layers.add({ name: 'sum' }).apply([left, right]));
const model = tfl.model({ name: 'net', inputs: input, outputs });

// With "functions", an activation is called as a function, as is usual in PyTorch.
if (has('functions')) {
  const apply = gain.apply.bind(gain);
  gain.apply = (inputs, kwargs) => apply([inputs].flat().map(tf.tanh), kwargs);
}

const [x, y] = [tf.randomNormal([40, 4, 4, 4]), tf.randomNormal([40, 3])];
const rate = has('rate') ? 0.02 : 0.01;
if (has('predict')) for (let step = 0; step < 2; step++) model.predict(x);
else if (has('by-hand')) {
  for (let step = 0; step < 2; step++) {
    const { grads } = tf.variableGrads(() => tf.mean(tf.squaredDifference(model.apply(x, { training: true }), y)));
    for (const { val } of model.trainableWeights) val.assign(tf.sub(val, tf.mul(grads[val.name], rate)));
  }
} else {
  model.compile({ optimizer: tf.train.adam(rate), loss: 'meanSquaredError' });
  model.fit(x, y, { batchSize: 20, verbose: 0 });
}
