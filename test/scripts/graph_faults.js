// A Network of three graph convolutions. The arguments number those that normalise in another way.
const { GCN, Network, tf } = require('mg-align/nn');

const convs = ['1', '2', '3'].map((n) => [
  `conv${n}`,
  new GCN({ units: 4, norm: process.argv.includes(n) ? 'left' : 'both' }),
]);
const network = new Network(Object.fromEntries(convs), (layers, x, graph) =>
  Object.values(layers).reduce((rows, layer) => layer.apply([rows, graph]), x),
);
const edges = [
  [0, 1, 0, 2, 0, 3, 3, 4],
  [1, 0, 2, 0, 3, 0, 4, 3],
];
const inputs = [tf.randomNormal([5, 4]), edges];
network.apply(inputs);
tf.train.sgd(0.1).minimize(() => network.apply(inputs).square().mean());
