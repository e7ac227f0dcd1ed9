// Trains one network that holds every graph layer. Usage: node nn_training.js [LAYER to give the wrong option]
const nn = require('mg-align/nn');
const { layers } = require('../fixtures/graphs/peers.json');
const { build } = require('../nn/peers');

const { tf } = nn;
nn.seedAll(5);
const x = Array.from({ length: 12 }, () => [Math.random(), Math.random(), Math.random()]);
const graph = nn.bothDirections(new nn.Graph({ x, edges: x.map((_, node) => [node, (5 * node + 1) % 12]) }));
const made = layers.map(({ layer, options }) => [
  layer,
  build({ layer, options: layer === process.argv[2] ? { ...options, improved: true } : options }),
]);
const network = new nn.Network(
  { stem: tf.layers.dense({ units: 3 }), ...Object.fromEntries(made) },
  ({ stem, ...parts }, rows, edges) => {
    const h = stem.apply(rows);
    return tf.addN(Object.values(parts).map((part) => tf.mean(tf.square([part.apply([h, edges])].flat()[0]))));
  },
);
network.apply(graph);
const optimizer = tf.train.sgd(0.01);
for (let step = 0; step < 2; step++) optimizer.minimize(() => network.apply(graph, { training: true }));
