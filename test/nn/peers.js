// Holds our layers and transforms against what test/scripts/graph_peers.py recorded.
const nn = require('mg-align/nn');

const { tf } = nn;

function build({ layer, options }) {
  const value = (key, given) =>
    key === 'mlpModel'
      ? tf.sequential({
          layers: given.map((units, at) =>
            tf.layers.dense({ units, activation: 'tanh', inputDim: given[at - 1] ?? 3 }),
          ),
        })
      : given?.layer
        ? build(given)
        : given;
  return new nn[layer](Object.fromEntries(Object.entries(options).map(([key, given]) => [key, value(key, given)])));
}

/** `scale` is the size of the values that those of a mathematical zero are differences of. */
function expectNear(name, actual, expected, scale = 0) {
  const apart = Math.hypot(...expected.map((value, at) => value - actual[at]));
  const error = apart / (Math.max(Math.hypot(...expected), scale) || 1);
  expect({ name, length: actual.length, error: error <= 1e-5 ? 'small' : error }).toEqual({
    name,
    length: expected.length,
    error: 'small',
  });
}

function checkLayer(graph, recorded) {
  const [x, edgeIndex, edgeWeight, batch] = graph.map(({ data, shape }, at) =>
    tf.tensor(data, shape, at % 2 ? 'int32' : 'float32'),
  );
  const layer = build(recorded);
  const call = () => {
    if (recorded.layer === 'MinCutPool') return layer.applyWithLosses([x, edgeIndex, edgeWeight, batch]).flat();
    const inputs =
      recorded.layer === 'DropEdge'
        ? [edgeIndex, edgeWeight]
        : /^(Mean|Min|Max|Sum)Pool$|Set2Set/.test(recorded.layer)
          ? [x, batch]
          : [x, edgeIndex, edgeWeight, batch];
    return [layer.apply(inputs, { training: true })].flat();
  };
  call();
  const sources = Object.fromEntries(
    [...layer.variables].map(([name, variable]) => [name.replace(/^.*?\//, ''), variable]),
  );
  expect(Object.keys(sources).sort()).toEqual(Object.keys(recorded.weights).sort());
  for (const [name, { data, shape }] of Object.entries(recorded.weights)) sources[name].assign(tf.tensor(data, shape));
  const outputs = call();
  expect(outputs.map(({ shape }) => shape)).toEqual(recorded.outputs.map(({ shape }) => shape));
  outputs.forEach((output, at) => expectNear(`output ${at}`, output.dataSync(), recorded.outputs[at].data));
  const loss = () =>
    tf.addN(
      call()
        .filter(({ dtype }) => dtype === 'float32')
        .map((one) => tf.sum(tf.mul(one.flatten(), tf.cos(tf.range(0, one.size))))),
    );
  const names = Object.keys(recorded.gradients);
  const { grads } = tf.engine().gradients(
    loss,
    names.map((name) => ({ ...sources, x, edgeWeight })[name]),
  );
  const sizes = names.map((name) => Math.hypot(...recorded.gradients[name].data));
  names.forEach((name, at) =>
    expectNear(`gradient of ${name}`, grads[at].dataSync(), recorded.gradients[name].data, Math.max(...sizes) / 10),
  );
}

function checkTransform({ name, args, given, result }) {
  const graph = nn.transforms[name === 'GCNFilter' ? 'gcnFilter' : name[0].toLowerCase() + name.slice(1)](...args)(
    new nn.Graph(given),
  );
  const dense = new Float64Array(graph.nodeCount ** 2);
  graph.a.toArray().forEach(([u, v], edge) => (dense[u * graph.nodeCount + v] += graph.weights?.data[edge] ?? 1));
  for (const [key, values] of Object.entries({ a: dense, x: graph.x.data, y: graph.y.data }))
    expectNear(key, values, result[key].data);
}

module.exports = { build, checkLayer, checkTransform, expectNear };
