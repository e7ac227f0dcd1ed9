// For each backend among the arguments, prints a line of JSON: each graph layer's result and the gradient of its input.
const { useBackend } = require('mg-align/mg');
const nn = require('mg-align/nn');

const { tf } = nn;
const units = { units: 4 };
const scorer = () => new nn.GCN({ units: 1 });
const OPTIONS = {
  ...Object.fromEntries(['GCN', 'GAT', 'SGC', 'TAGCN', 'LEConv'].map((name) => [name, () => units])),
  ...Object.fromEntries(Object.keys(nn).flatMap((name) => (name.endsWith('GraphSage') ? [[name, () => units]] : []))),
  ...Object.fromEntries(['MeanPool', 'SumPool', 'MaxPool', 'MinPool', 'Set2Set'].map((name) => [name, () => ({})])),
  ChebyNet: () => ({ ...units, k: 2 }),
  APPNP: () => ({ unitsList: [4] }),
  SSGC: () => ({ unitsList: [4] }),
  GIN: () => ({ mlpModel: tf.layers.dense(units) }),
  SAGPool: () => ({ scoreGnn: scorer(), k: 3 }),
  SortPool: () => ({ k: 3 }),
  Dropout: () => ({ rate: 0.5 }),
};
const graph = new nn.Graph({ edges: { sources: [0, 1, 2, 3, 0, 4], targets: [1, 2, 3, 0, 2, 0] } });
const FEATURES = Float32Array.from({ length: 15 }, (_, k) => Math.sin(k + 1));

function measure(name) {
  nn.seedAll(0);
  const layer = new nn[name](OPTIONS[name]());
  const forward = (x) => {
    const result = layer.apply([x, graph], { training: true });
    return tf.tanh(result instanceof tf.Tensor ? result : (result.x ?? result[0]));
  };
  const { value, grad } = tf.valueAndGrad(forward)(tf.tensor(FEATURES, [5, 3]));
  return [...value.dataSync(), ...grad.dataSync()];
}

for (const backend of process.argv.slice(2)) {
  useBackend(backend);
  console.log(JSON.stringify(Object.fromEntries(Object.keys(OPTIONS).map((name) => [name, measure(name)]))));
}
