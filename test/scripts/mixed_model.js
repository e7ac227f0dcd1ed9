// Trains one model of a convolution, a depthwise convolution, an embedding, a graph layer and an mG program, and prints
// the backend and the losses as JSON. Each argument is a backend to use, one after another.
const mg = require('mg-align/mg');
const { GAT, tf } = require('mg-align/nn');

const graph = new mg.Graph({
  x: Array.from({ length: 4 }, (_, node) => Array.from({ length: 16 }, (_, pixel) => Math.sin(node * 16 + pixel))),
  edges: { sources: [0, 1, 2, 3, 0], targets: [1, 2, 3, 0, 2] },
  y: [[0.5], [-1], [1], [0]],
});

function losses() {
  mg.seedAll(0);
  const convolution = tf.layers.conv2d({ filters: 2, kernelSize: 2, activation: 'tanh' });
  const depthwise = tf.layers.depthwiseConv2d({ kernelSize: 2 });
  const embedding = tf.layers.embedding({ inputDim: 2, outputDim: 8 });
  const image = new mg.PsiLocal((x) => {
    const pixels = depthwise.apply(convolution.apply(x.reshape([-1, 4, 4, 1]))).reshape([-1, 8]);
    return pixels.add(embedding.apply(tf.ones([x.shape[0]], 'int32')));
  });
  const psi = { ...mg.standardPsi, image, attend: new GAT({ units: 4 }) };
  const config = mg.CompilerConfig.xaConfig(new mg.NodeConfig('float32', 16));
  const model = new mg.MGCompiler(psi, mg.standardSigma, {}, config)
    .compile('image ; concat(i, attend, <|max, |>mean) ; dense[1]')
    .compile({ optimizer: tf.train.sgd(0.1), loss: 'mse' });
  return Array.from({ length: 5 }, () => model.trainOnBatch(graph, graph.y).loss);
}

for (const backend of process.argv.length > 2 ? process.argv.slice(2) : [undefined]) {
  if (backend) mg.useBackend(backend);
  console.log(JSON.stringify({ losses: losses(), backend: mg.currentBackend() }));
}
