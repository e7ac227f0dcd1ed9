// The parts of --replay that need no Python: the planner on a released run, TF.js's Networks, and the account.
const fs = require('node:fs');
const path = require('node:path');
const { compare, openRun, readValues } = require('mg-align');
const { fixture, recordRun, ROOT, run, scratch } = require('./helpers');

const at = scratch();

/** Unseeded weights. It prints its losses, or without training its outputs. */
const NETWORK = `
const nn = require(${JSON.stringify(require.resolve('mg-align/nn'))});
const { tf } = nn;
const network = new nn.Network({ first: new nn.GCN({ units: 2 }), second: new nn.GCN({ units: 2 }) }, (parts, x, graph) =>
  parts.second.apply([parts.first.apply([x, graph]).tanh(), graph]));
const inputs = [tf.tensor2d([[1, 2], [3, -1], [0.5, 1]]), tf.tensor2d([[0, 1, 2], [1, 2, 0]], [2, 3], 'int32')];
const loss = () => network.apply(inputs).square().mean();
const first = loss();
const optimizer = tf.train.adam(0.1);
tf.train.adamax(0.1); // Its variables, like Adam's, are no parameters.
const losses = process.argv[2] ? [first] : [1, 2].map(() => optimizer.minimize(loss, true));
console.log(JSON.stringify(losses.map((one) => one.dataSync()[0])));
`;

function network(name, flags, ...args) {
  fs.writeFileSync(at('network.js'), NETWORK);
  return JSON.parse(recordRun(at(name), [process.execPath, at('network.js'), ...args], flags).stdout);
}

test("a Network is given another run's weights and graph", async () => {
  const losses = network('a', ['--level', 'replay']);
  expect(network('b', ['--replay', at('a')])).toEqual(losses);
  expect(openRun(at('b')).manifest.replay).toMatchObject({
    loaded: ['first.kernel', 'first.bias', 'second.kernel', 'second.bias'],
    not_loaded: [],
    fed: ['x', 'edges'],
    not_fed: ['target'],
  });
  const parameters = openRun(at('b'))
    .ranks[0].rows(1)
    .filter(({ kind }) => kind === 'param');
  expect(parameters.map(({ name }) => name)).toEqual(openRun(at('b')).manifest.replay.loaded);
  expect((await compare(at('a'), at('b'))).verdict).toBe('aligned');
});

test('a Network that makes its weights in its first call computes that call with the replayed ones', async () => {
  const outputs = network('infer-a', ['--level', 'replay'], 'infer');
  expect(network('infer-b', ['--replay', at('infer-a')], 'infer')).toEqual(outputs);
  expect((await compare(at('infer-a'), at('infer-b'))).verdict).toBe('aligned');
});

test('a weight that was not loaded passes only if it was compared, and is named either way', async () => {
  const reference = fixture('runs', 'pytorch');
  const withUnloaded = (name) => {
    fs.cpSync(reference, at(name), { recursive: true });
    const replay = { loaded: [], not_loaded: [name], guessed: [], derived: [], fed: [], not_fed: [] };
    fs.writeFileSync(at(name, 'manifest.json'), JSON.stringify({ ...openRun(reference).manifest, replay }));
    return compare(reference, at(name));
  };
  const equal = await withUnloaded('fc1.weight');
  expect(equal.verdict).toBe('aligned');
  expect(equal.account.harmless).toContainEqual(expect.objectContaining({ names: ['fc1.weight'] }));
  expect(await withUnloaded('unseen.weight')).toMatchObject({
    verdict: 'inconclusive',
    reason: expect.stringMatching('unseen.weight'),
  });
});

test('a guess does not excuse a fault in a chain of layers', async () => {
  const source = (activation) => NETWORK.replace('.tanh()', `.${activation}()`);
  const record = (name, activation, flags) => {
    fs.writeFileSync(at(`${name}.js`), source(activation));
    recordRun(at(name), [process.execPath, at(`${name}.js`)], flags);
  };
  record('chain-a', 'tanh', ['--level', 'replay']);
  record('chain-b', 'sigmoid', ['--replay', at('chain-a')]);
  const { manifest } = openRun(at('chain-b'));
  const replay = { ...manifest.replay, guessed: manifest.replay.loaded };
  fs.writeFileSync(at('chain-b', 'manifest.json'), JSON.stringify({ ...manifest, replay }));
  expect(await compare(at('chain-a'), at('chain-b'))).toMatchObject({
    verdict: 'diverged',
    first: { step: 1, stage: 'forward' },
  });
});

test('a run of the first release hands on its weights and running statistics, and no derived buffer', () => {
  const released = fixture('released', 'run-1');
  const [weight] = openRun(released)
    .ranks[0].rows(1)
    .filter(({ name }) => name === 'bn.weight');
  const state = ['weight', 'bias', 'running_mean', 'running_var'].map((local, index) => ({
    name: `bn.${local}`,
    shape: weight.shape,
    trained: index < 2,
  }));
  const table = { name: 'rotary.inv_freq', shape: weight.shape, trained: false };
  const request = { run: released, rank: 0, model: 0, framework: 'pytorch', state: [...state, table], layers: [] };
  const input = JSON.stringify({ ...request, map: null, gradients: false, isolate: false, folder: at('plan') });
  expect(run(process.execPath, [path.join(ROOT, 'dist', 'cli', 'plan-replay.js')], { input }).stderr).toBe('');
  const plan = JSON.parse(fs.readFileSync(at('plan', 'plan.json'), 'utf8'));
  expect([Object.keys(plan.weights), plan.derived]).toEqual([state.map(({ name }) => name), [table.name]]);
});

test('a run that kept its batches gives them whole', async () => {
  network('kept', ['--level', 'replay']);
  const [rank] = openRun(at('kept')).ranks;
  const row = rank.rows(2).find(({ kind, shape }) => kind === 'batch' && String(shape) === '3,2');
  expect([...(await readValues(await rank.tensor(2, row)))]).toEqual([1, 2, 3, -1, 0.5, 1]);
});
