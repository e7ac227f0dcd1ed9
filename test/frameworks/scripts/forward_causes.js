// One forward pass of TF.js layers: node forward_causes.js JOB
// JOB is JSON with the input's `values` and `shape`, channels first, and `layers`: the code that makes each layer, or a
// call of a tf function on `x`.
const tf = require('@tensorflow/tfjs-core');
const { layers, sequential } = require('@tensorflow/tfjs-layers');
require('@tensorflow/tfjs-backend-cpu');

class Code extends layers.Layer {
  static className = 'Code';

  constructor(code) {
    super({});
    this.formula = (x) => new Function('tf', 'x', `return ${code}`)(tf, x);
  }

  computeOutputShape([, ...shape]) {
    return [null, ...this.formula(tf.zeros([1, ...shape])).shape.slice(1)];
  }

  call(inputs) {
    return this.formula([inputs].flat()[0]);
  }
}

tf.enableProdMode();
const job = JSON.parse(process.argv[2]);
const x = tf.transpose(tf.tensor(job.values, job.shape), [0, 2, 3, 1]);
const made = job.layers.map((code) =>
  code.startsWith('tf.') ? new Code(code) : new Function('layers', `return layers.${code}`)(layers),
);
sequential({ layers: [layers.inputLayer({ inputShape: x.shape.slice(1) }), ...made] }).predict(x);
