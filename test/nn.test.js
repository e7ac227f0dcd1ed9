// The graph layers and operators. The fixture comes from the real tf_geometric and Spektral.
const fs = require('node:fs');
const path = require('node:path');
const { compare, convert } = require('mg-align');
const mg = require('mg-align/mg');
const nn = require('mg-align/nn');
const { openRun } = require('mg-align/run');
const { fixture, PUBLIC_DATA, recordRun, ROOT, run, scratch, testWithPublicData } = require('./helpers');
const { build, checkLayer, checkTransform, expectNear } = require('./nn/peers');

const { tf, Graph } = nn;
const at = scratch();
const peers = JSON.parse(fs.readFileSync(fixture('graphs', 'peers.json'), 'utf8'));
const titled = (cases) =>
  cases.map((one) => [`${one.layer ?? one.name} ${JSON.stringify(one.options ?? one.args)}`, one]);
const [x, index, weight, i] = peers.graph;
const count = index.shape[1];
const graph = new Graph({
  x,
  edges: { sources: index.data.slice(0, count), targets: index.data.slice(count) },
  e: weight.data,
  i: i.data,
});
const oneOfEach = [...new Map(peers.layers.toReversed().map((one) => [one.layer, one]))];
const KEEPS_NODES = oneOfEach.filter(([name]) => !/Pool$|ASAP|Set2Set|DropEdge/.test(name));
const first = (result) => [result].flat()[0];

test.each(titled(peers.layers))('%s equals tf_geometric, with its gradients', (_, recorded) =>
  checkLayer(peers.graph, recorded),
);
test.each(titled(peers.transforms))('%s equals Spektral', (_, recorded) => checkTransform(recorded));
test('the fixture has 26 layers and 11 transforms', () => {
  expect([oneOfEach.length, new Set(peers.transforms.map(({ name }) => name)).size]).toEqual([26, 11]);
});

describe.each(oneOfEach)('%s', (name, recorded) => {
  test('gives the same on a Graph, cached or not, and leaks nothing', () => {
    const layer = build(recorded);
    const expected = [...first(layer.apply([x, [graph.a.sources, graph.a.targets], weight.data, i.data])).dataSync()];
    const tensors = tf.memory().numTensors;
    for (const round of [1, 2])
      tf.tidy(() => expectNear(`round ${round}`, first(layer.apply(graph)).dataSync(), expected));
    expect(tf.memory().numTensors).toBe(tensors);
  });

  test('is finite, with its gradient, without edges and with duplicates, and takes an empty graph', () => {
    const layer = build(recorded);
    for (const edges of [
      [],
      [
        [0, 1],
        [0, 1],
        [1, 1],
      ],
    ]) {
      const { value, grad } = tf.valueAndGrad((rows) =>
        tf.sum(first(layer.apply([rows, new Graph({ edges, nodeCount: 9 })]))),
      )(tf.tensor(x.data, x.shape));
      expect([...value.dataSync(), ...grad.dataSync()].every((one) => Math.abs(one) < 1e6)).toBe(true);
    }
    const empty = first(layer.apply(new Graph({ x: { data: [], shape: [0, 3] } })));
    expect(empty.shape[0]).toBe(/^(Mean|Min|Max|Sum)Pool$|Set2Set/.test(name) ? 1 : /Diff|MinCut/.test(name) ? 3 : 0);
  });

  if (Object.keys(recorded.weights).length === 0) return;

  test('trains, and its weights survive mg-convert', async () => {
    nn.seedAll(1);
    const [layer, twin] = [build(recorded), build(recorded)];
    const loss = (one) => tf.mean(tf.square(tf.sub(first(one.apply(graph)), 0.3)));
    const [before, optimizer] = [loss(layer).arraySync(), tf.train.adam(0.01)];
    for (let step = 0; step < 10; step++) optimizer.minimize(() => loss(layer), false, [...layer.variables.values()]);
    expect(loss(layer).arraySync()).toBeLessThan(before);
    loss(twin);
    await layer.saveWeights(at(`${name}.npz`));
    await twin.saveWeights(at(`${name}-like.safetensors`));
    await convert(
      at(`${name}.npz`),
      at(`${name}.safetensors`),
      /LSTM|Set2Set/.test(name) ? { like: at(`${name}.npz`) } : {},
    );
    await twin.loadWeights(at(`${name}.safetensors`));
    expect(loss(twin).arraySync()).toBe(loss(layer).arraySync());
  });
});

test.each(KEEPS_NODES)('%s is a function of mG, and trains there', (_, recorded) => {
  const layer = build(recorded);
  const config = mg.CompilerConfig.xaeiConfig(new mg.NodeConfig('float32', 3), new mg.EdgeConfig('float32', 1));
  const model = new mg.MGCompiler({ ...mg.standardPsi, layer }, {}, {}, config).compile('layer ; scale[2]');
  const expected = layer.apply(nn.mergeDuplicates(graph)).mul(2);
  expectNear('result', model.call(graph)[0].dataSync(), [...expected.dataSync()]);
  expect(model.weights.size).toBe(layer.variables.size);
  if (model.weights.size === 0) return;
  model.compile({ optimizer: tf.train.adam(1e-3), loss: 'mse' });
  const [one, two] = [1, 2].map(() => model.trainOnBatch(graph, tf.onesLike(expected)).loss);
  expect(two).toBeLessThan(one);
});

test('weights load under the names that Keras gives them', async () => {
  const network = () =>
    new nn.Network({ gcn: new nn.GCN({ units: 2 }), gat: new nn.GAT({ units: 2 }) }, ({ gcn, gat }, rows, edges) =>
      gat.apply([gcn.apply([rows, edges]), edges]),
    );
  const [one, other] = [network(), network()];
  const expected = one.apply(graph).arraySync();
  await one.saveWeights(at('network.npz'));
  fs.writeFileSync(
    at('keras.json'),
    JSON.stringify(Object.fromEntries([...one.variables.keys()].map((name) => [name, `my_model/${name}:0`]))),
  );
  await convert(at('network.npz'), at('keras.npz'), { map: at('keras.json') });
  await expect(other.loadWeights(at('keras.npz'))).rejects.toThrow(/until it has been applied/);
  other.apply(graph);
  await other.loadWeights(at('keras.npz'));
  expect(other.apply(graph).arraySync()).toEqual(expected);
});

test('mg-dump sees every layer, and a wrong option is found in its layer', async () => {
  const record = (name, ...args) => (
    recordRun(at(name), [process.execPath, path.join(__dirname, 'scripts', 'nn_training.js'), ...args]),
    at(name)
  );
  const reference = record('reference');
  const [rank] = openRun(reference).ranks;
  for (const kind of ['output', 'grad_output'])
    expect(
      rank
        .rows(1)
        .filter((row) => row.kind === kind)
        .map((row) => row.class),
    ).toEqual(expect.arrayContaining(oneOfEach.map(([name]) => name)));
  expect(
    rank
      .rows(1)
      .filter(({ kind }) => kind === 'update')
      .map(({ name }) => name),
  ).toEqual(expect.arrayContaining(['GAT.query_kernel', 'Set2Set.lstm.kernel']));
  expect((await compare(reference, record('again'))).verdict).toBe('aligned');
  expect((await compare(reference, record('faulty', 'TAGCN'))).first).toMatchObject({ stage: 'forward', a: 'TAGCN' });
});

test('DropEdge drops its share in training only, and Set2Set can keep graphs apart', () => {
  nn.seedAll(2);
  const star = nn.bothDirections(
    new Graph({ x: new Float32Array(2001), edges: Array.from({ length: 2000 }, (_, node) => [0, node + 1]) }),
  );
  const kept = (options, training) => new nn.DropEdge(options).apply(star, { training })[1].arraySync();
  expect(kept({}, false)[0]).toHaveLength(4000);
  expect(Math.abs(kept({ rate: 0.25 }, true)[0].length - 3000)).toBeLessThan(110);
  const [sources, targets] = kept({ forceUndirected: true }, true);
  expect(sources.toSorted()).toEqual(targets.toSorted());
  const apart = new nn.Set2Set({ acrossGraphs: false });
  expectNear('alone', apart.apply(nn.unbatch(graph)[1]).dataSync(), apart.apply(graph).arraySync()[1]);
});

test.each([
  [() => new nn.GCN({ unit: 4 }), /no option "unit"; did you mean "units"/],
  [() => new nn.GCN({}), /needs the option units/],
  [() => new nn.GCN({ units: 2, edgeDropRate: 3 }), /edgeDropRate: is 3/],
  [() => new nn.GAT({ units: 5, numHeads: 2 }), /5 units cannot be split among 2/],
  [() => new nn.SortPool({ k: 1, ratio: 0.5 }), /either k or ratio/],
  [
    () =>
      new nn.GCN({ units: 2 }).apply([
        [[1], [2]],
        [[0], [7]],
      ]),
    /target of edge 0 is 7/,
  ],
  [
    () =>
      new nn.GCN({ units: 2 }).apply([
        [[1], [2]],
        [[0], [1]],
        [1, 2],
      ]),
    /has 2 rows, for 1 edge/,
  ],
  [() => new nn.GCN({ units: 2 }).apply([[[1]], graph]), /has 1 rows, but the graph has 9/],
  [() => new nn.MeanPool().asPsi(), /cannot be a function of mG/],
])('bad input %# is refused', (action, message) => expect(action).toThrow(message));

describe("the values that MindSpore GL's manual prints", () => {
  const edges = { sources: [0, 2, 2, 3, 4, 5, 5, 6], targets: [1, 0, 1, 5, 3, 4, 6, 4] };
  const batch = new Graph({ edges, i: [0, 0, 0, 1, 1, 1, 1] });
  const padded = nn.padBatch(batch, { nodes: 9, edges: 11 });
  const rows = [
    [1, 2, 3, 4],
    [2, 4, 1, 3],
    [1, 3, 2, 4],
    [9, 7, 5, 8],
    [8, 7, 6, 5],
    [8, 6, 4, 6],
    [1, 2, 1, 1],
    [3, 2, 3, 3],
  ];
  const h = [1, 2, 1, 2, 0, 1, 2, 3, 1];
  const flat = (tensor) => [...tensor.dataSync()];

  test('over neighbours', () => {
    const [ops, theirs] = [{}, { asMindSporeGL: true }].map((options) => new nn.GraphOperators(padded, options));
    expect(flat(ops.neighbours('sum', h))).toEqual([1, 2, 0, 0, 3, 2, 1, 0, 3]);
    expect(flat(theirs.neighbours('avg', h))).toEqual([1, 1, NaN, 0, 1.5, 2, 1, NaN, 1]);
    expect(flat(theirs.neighbours('max', h))).toEqual([1, 1, 0, 0, 2, 2, 1, 0, 1]);
    expect(flat(theirs.neighbours('min', h))).toEqual(Array(9).fill(0));
    expect(flat(ops.neighbours('min', h))).toEqual([1, 1, 0, 0, 1, 2, 1, 0, 1]);
    expect(flat(ops.dot(h))).toEqual([2, 1, 2, 2, 0, 0, 2, 0, 1, 1, 1]);
    const [w, weighted] = [
      [1, 2, 1, 3, 1, 4, 1, 5, 1, 1, 1],
      [2, 2, 0, 0, 14, 6, 1, 0, 3],
    ];
    expect(flat(ops.neighbours('sum', h, w))).toEqual(weighted);
    const messages = ops.send((source, _, edge) => source.h.mul(edge.w), { node: { h }, edge: { w } });
    for (const reduce of ['sum', mg.segmentSum]) expect(flat(ops.recv(reduce, messages))).toEqual(weighted);
    expect([[...padded.inDegrees()], [...padded.outDegrees()]]).toEqual([
      [1, 2, 0, 1, 2, 1, 1, 0, 3],
      [1, 0, 2, 1, 1, 2, 1, 0, 3],
    ]);
    expect(
      ops
        .adjacency()
        .arraySync()
        .filter((_, node) => node % 6 === 2),
    ).toEqual([
      [1, 1, 0, 0, 0, 0, 0, 0, 0],
      [0, 0, 0, 0, 0, 0, 0, 0, 3],
    ]);
    expect(
      [ops.mask('nodes'), ops.mask('edges'), ops.counts('nodes'), ops.counts('edges')].map((one) => flat(one).join('')),
    ).toEqual(['111111100', '11111111000', '342', '353']);
  });

  test('over graphs', () => {
    const [ops, nodes] = [new nn.GraphOperators(batch), rows.slice(0, 7)];
    expect(flat(ops.perGraph('sum', 'nodes', nodes))).toEqual([4, 9, 6, 11, 26, 22, 16, 20]);
    expectNear('avg', flat(ops.perGraph('avg', 'edges', rows)), [1.3333333, 3, 2, 3.6666667, 5.8, 4.8, 3.8, 4.6]);
    expect(
      ops
        .broadcast('edges', ops.perGraph('max', 'edges', rows))
        .arraySync()
        .slice(2, 4),
    ).toEqual([
      [2, 4, 3, 4],
      [9, 7, 6, 8],
    ]);
    expect(
      ops
        .softmax('nodes', nodes)
        .arraySync()[3]
        .map((value) => value.toFixed(5)),
    ).toEqual(['0.57601', '0.42112', '0.24364', '0.84315']);
    const { values, indices } = ops.topk('edges', rows, 2, 1);
    expect([values.arraySync(), indices.arraySync()]).toEqual([
      [
        [rows[1], rows[2]],
        [rows[3], rows[4]],
      ],
      [
        [1, 2],
        [3, 4],
      ],
    ]);
    expect(ops.topk('nodes', nodes, 4).values.arraySync()[0]).toEqual([
      [2, 4, 3, 4],
      [1, 3, 2, 4],
      [1, 2, 1, 3],
      [0, 0, 0, 0],
    ]);
  });
});

testWithPublicData('GAT reaches 81% on Cora', () => {
  const { stdout } = run(process.execPath, [path.join(ROOT, 'examples', 'gat.js'), path.join(PUBLIC_DATA, 'cora')]);
  expect(Number(/mean: ([\d.]+)/.exec(stdout)[1])).toBeGreaterThanOrEqual(0.81);
});
