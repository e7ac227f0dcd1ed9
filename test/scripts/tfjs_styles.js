// One TF.js model trained in many styles: node tfjs_styles.js STYLE, with styles joined by "+".
// Prints the losses, a digest of the final weights, the next random number and the count of live tensors.
const { createHash } = require('node:crypto');
const tf = require('@tensorflow/tfjs-core');
const tfl = require('@tensorflow/tfjs-layers');
require('@tensorflow/tfjs-backend-cpu');

const style = new Set(process.argv[2].split('+'));
const has = (name) => style.has(name);
tf.enableProdMode();
if (!has('unseeded')) Math.random = require('seedrandom').alea('styles');

const halveGradient = tf.customGrad((x) => ({ value: tf.clone(x), gradFunc: (dy) => tf.mul(dy, 0.5) }));

class Gate extends tfl.layers.Layer {
  static className = 'Gate';
  call([x]) {
    return tf.sigmoid(has('wrong_backward') ? halveGradient(x) : x);
  }
}

function build() {
  const { layers } = tfl;
  const input = tfl.input({ shape: [6] });
  const shared = layers.dense({
    name: has('odd_name') ? 'a/b.c' : 'shared',
    units: 12,
    activation: has('tanh') ? 'tanh' : 'relu',
  });
  let x = layers.dense({ name: 'stem', units: 12, trainable: !has('frozen') }).apply(input);
  x = layers.batchNormalization({ name: 'norm' }).apply(x);
  x = layers.add({ name: 'sum' }).apply([shared.apply(shared.apply(x)), new Gate({ name: 'gate' }).apply(x)]);
  x = layers.dropout({ name: 'drop', rate: has('dropout') ? 0.3 : 0 }).apply(x);
  return tfl.model({ name: 'net', inputs: input, outputs: layers.dense({ name: 'head', units: 2 }).apply(x) });
}

async function main() {
  if (has('wasm')) require('@tensorflow/tfjs-backend-wasm');
  await tf.setBackend(has('wasm') ? 'wasm' : 'cpu');
  const [x, y] = [tf.randomNormal([64, 6]), tf.randomNormal([64, 2])];
  const model = build();
  const optimizer = has('adam') ? tf.train.adam(0.01) : tf.train.sgd(0.1);
  model.compile({ optimizer, loss: 'meanSquaredError' });
  const losses = [];
  if (has('evaluate')) tf.dispose([model.predict(x), model.evaluate(x, y)]);

  if (has('predict') || has('apply')) {
    for (let step = 0; step < 3; step++) {
      losses.push(
        tf.tidy(() => tf.sum(has('apply') ? model.apply(x) : model.predict(x, { batchSize: 24 })).arraySync()),
      );
    }
  } else if (has('minimize') || has('by_hand')) {
    for (let step = 0; step < 4; step++) {
      if (has('kill') && step === 1) process.kill(process.pid, 'SIGKILL');
      tf.tidy(() => {
        const [input, target] = [x, y].map((all) => tf.slice(all, 16 * step, 16));
        const loss = () => tf.mean(tf.squaredDifference(model.apply(input, { training: true }), target));
        if (has('minimize')) return void losses.push(optimizer.minimize(loss, true).arraySync());
        const { value, grads } = tf.variableGrads(loss);
        losses.push(value.arraySync());
        for (const { val } of model.trainableWeights) val.assign(tf.sub(val, tf.mul(grads[val.name], 0.1)));
      });
    }
  } else {
    const callbacks = { onBatchEnd: (_, { loss }) => void losses.push(loss) };
    const validationData = has('evaluate') ? [x, y] : undefined;
    await model.fit(x, y, {
      batchSize: 16,
      epochs: has('long') ? 10 : 1,
      shuffle: has('unseeded'),
      verbose: 0,
      validationData,
      callbacks,
    });
  }
  const weights = model.getWeights().reduce((hash, weight) => hash.update(weight.dataSync()), createHash('sha256'));
  console.log(
    JSON.stringify({ losses, weights: weights.digest('hex'), random: Math.random(), tensors: tf.memory().numTensors }),
  );
}

main();
