// tf_geometric's functions against the real ones, and MindSpore GL's attribute setters against its manual's results.
const nn = require('mg-align/nn');
const { fixture } = require('./helpers');
const { expectNear } = require('./nn/peers');

const { tf, Graph } = nn;
const peer = require(fixture('graphs', 'functions.json'));
const flat = (tensor) => [...tensor.dataSync()];
const weighted = new Graph({ x: peer.x, edgeIndex: peer.index, e: peer.weight });

test.each(peer.gcn)('gcn with $options, and its gradients', ({ options, result, gradients }) => {
  const call = (x, kernel, bias) => nn.gcn(x, peer.index, kernel, { ...options, bias, edgeWeight: peer.weight });
  const inputs = [peer.x, peer.kernel, peer.bias].map((values) => tf.tensor(values));
  expectNear('result', flat(call(...inputs)), result.flat());
  expectNear('on a Graph', flat(nn.gcn(peer.x, weighted, peer.kernel, { ...options, bias: peer.bias })), result.flat());
  const ours = tf.grads((...values) =>
    call(...values)
      .square()
      .sum(),
  )(inputs);
  ours.forEach((gradient, at) => expectNear(`gradient ${at}`, flat(gradient), gradients[at].flat()));
});

test('gcn without a kernel, with dropped edges, and with bad input', () => {
  const tensors = tf.memory().numTensors;
  expectNear('propagated', flat(nn.gcn(peer.x, peer.index, null, { edgeDropRate: 1 })), peer.propagated.flat());
  expect(tf.memory().numTensors).toBe(tensors + 1);
  expect(flat(nn.gcn(peer.x, peer.index, null, { edgeDropRate: 1, training: true })).some(Boolean)).toBe(false);
  expect(() => nn.gcn(peer.x, weighted, [[1]])).toThrow('kernel: has 1 rows, for 3 features');
  expect(() => nn.gcn(peer.x, weighted, peer.kernel, { bias: [1] })).toThrow('bias: has 1 values, for 2 columns');
  expect(() => nn.gcn(peer.x, weighted, null, { renrom: false })).toThrow('did you mean "renorm"');
});

test.each(peer.topk)('topkPool with $quota', ({ quota, result }) => {
  expect(flat(nn.topkPool(peer.groups, tf.tensor(peer.scores, [16, 1]), quota))).toEqual(result);
});

test('topkPool of nothing, and with bad input', () => {
  expect(flat(nn.topkPool([], [], { k: 1 }))).toEqual([]);
  expect(() => nn.topkPool([0], [1], {})).toThrow('needs either k or ratio');
  expect(() => nn.topkPool([0], [1], { k: -1 })).toThrow('k: is -1');
  expect(() => nn.topkPool([0], [1, 2], { k: 1 })).toThrow('scores: has 2 values, not 1');
});

test('aggregateNeighbours', () => {
  expectNear('by default', flat(nn.aggregateNeighbours(peer.x, weighted)), peer.aggregated.flat());
  const mapper = (own, neighbour, weight) => neighbour.sub(own).mul(weight);
  for (const reducer of ['mean', nn.segmentMean]) {
    const result = nn.aggregateNeighbours(peer.x, weighted, { mapper, reducer, updater: (_, reduced) => reduced });
    expectNear('differences', flat(result), peer.differences.flat());
  }
});

describe('setFeatures', () => {
  const graph = new Graph({
    edgeIndex: [
      [0, 2, 2, 3, 4, 5, 5, 6, 8, 8, 8],
      [1, 0, 1, 5, 3, 4, 6, 4, 8, 8, 8],
    ],
  });
  const h = [1, 2, 1, 2, 0, 1, 2, 3, 1];
  const fresh = () => new nn.GraphOperators(graph);

  test('of sources, targets and both', () => {
    for (const [owner, other] of [
      ['source', 'target'],
      ['target', 'source'],
    ]) {
      const ops = fresh().setFeatures(owner, { h });
      expect([flat(ops.features(owner).h), Object.keys(ops.features(other))]).toEqual([h, []]);
    }
    const ops = fresh().setFeatures('node', { h });
    expect(flat(ops.features('target').h.mul(ops.features('source').h))).toEqual([1, 4, 1, 4, 0, 1, 4, 9, 1]);
    expect(graph.nodeFeatures).toEqual({});
  });

  test('of edges, with gradients', () => {
    const summed = (nh) => {
      const ops = fresh()
        .setFeatures('node', { nh })
        .setFeatures('edge', { eh: [1, 2, 1, 3, 1, 4, 1, 5, 1, 1, 1] });
      return ops.recv(
        'sum',
        ops.send((u, _, e) => u.nh.mul(e.eh)),
      );
    };
    expect(flat(summed(h))).toEqual([2, 2, 0, 0, 14, 6, 1, 0, 3]);
    // The sum of the weights of each node's edges out.
    expect(flat(tf.grad((x) => summed(x).sum())(tf.tensor(h)))).toEqual([1, 0, 3, 3, 1, 5, 5, 0, 3]);
  });

  test('of the graph', () => {
    // The manual gives rows for three nodes only, and its GPU reads zeros for the others.
    const rows = h.map((_, node) => [0, Number(node < 3)]);
    for (const x of [[1, 1], tf.tensor([1, 1])]) {
      const ops = fresh().setFeatures('graph', { x }).setFeatures('node', { h: rows });
      const result = ops.recv(
        'sum',
        ops.send((u, _, __, g) => u.h.mul(g.x)),
      );
      expect(flat(result)).toEqual([0, 1, 0, 2, ...Array(14).fill(0)]);
    }
  });

  test('refuses what does not fit', () => {
    expect(() => fresh().setFeatures('edge', { h })).toThrow('h: has 9 rows, for 11 edges');
    for (const bare of [h, tf.tensor(h)]) expect(() => fresh().setFeatures('node', bare)).toThrow('named features');
  });
});
