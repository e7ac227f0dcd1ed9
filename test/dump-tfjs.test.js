// mg-dump on unedited TF.js scripts, and the explicit API.
const fs = require('node:fs');
const path = require('node:path');
const { compare, fingerprint, openRun } = require('mg-align');
const { column, expectClose, mgDump, recordRun, ROOT, run, scratch } = require('./helpers');

const at = scratch();
const cwd = path.join(__dirname, 'scripts');
const command = (style, script = 'tfjs_styles.js') => [process.execPath, script, style];
const recorded = new Map();

/** Records a style once, and returns its folder, its only rank and what the script printed. */
function record(style, flags = [], script = undefined) {
  const key = [style, ...flags, script].join(' ');
  if (!recorded.has(key)) {
    const folder = at(`run ${recorded.size}`);
    const { stdout, stderr } = recordRun(folder, command(style, script), flags, { cwd });
    recorded.set(key, { folder, stderr, rank: openRun(folder).ranks[0], printed: JSON.parse(stdout) });
  }
  return recorded.get(key);
}

const compared = (a, b) => compare(record(a).folder, record(b).folder);

test.each(['fit+dropout+adam', 'minimize', 'fit+wasm'])(
  '%s: recording changes nothing, and has every loss',
  (style) => {
    const { printed, rank } = record(style);
    const [program, ...args] = command(style);
    expect(printed).toEqual(JSON.parse(run(program, args, { cwd }).stdout));
    expect(column(rank, 'loss')).toEqual(printed.losses);
    expect(rank.steps).toEqual([1, 2]);
  },
);

test('a step has the batch, every call, both gradients, and each weight with its gradient and update', () => {
  const { rank } = record('fit');
  const rows = rank.rows(1);
  const names = (kind) => rows.filter((row) => row.kind === kind).map((row) => row.name);
  const calls = [
    'stem',
    'norm',
    'gate',
    'shared',
    'shared.activation',
    'shared',
    'shared.activation',
    'sum',
    'drop',
    'head',
    'net',
  ];
  expect(names('output')).toEqual(calls);
  expect(names('grad_output')).toEqual(calls.toReversed());
  expect(names('batch')).toEqual(['input.0', 'target.0']);
  expect(names('buffer_update')).toEqual(['norm', 'norm']);
  for (const kind of ['param', 'grad', 'update']) expect(names(kind)).toHaveLength(8);
  const [gradient, update] = ['grad', 'update'].map((kind) =>
    rows.find((row) => row.kind === kind && row.name === 'head.kernel'),
  );
  expect(gradient.shape).toEqual([2, 12]);
  expectClose([update.l2], [0.1 * gradient.l2], 1e-5);
  expectClose(
    column(rank, 'global_norm').slice(0, 1),
    [Math.hypot(...rows.filter((row) => row.kind === 'grad').map((row) => row.l2))],
    1e-9,
  );
  const line =
    fs
      .readFileSync(path.join(cwd, 'tfjs_styles.js'), 'utf8')
      .split('\n')
      .findIndex((text) => text.includes("name: 'norm'")) + 1;
  expect(rows.find((row) => row.name === 'norm')).toMatchObject({
    class: 'BatchNormalization',
    source: `tfjs_styles.js:${line}`,
  });
});

test.each(['minimize', 'by_hand', 'fit+evaluate', 'fit+wasm', 'fit+odd_name'])(
  '%s is aligned with fit',
  async (style) => {
    expect(await compared('fit', style)).toMatchObject({
      verdict: 'aligned',
      steps: [1, 2],
      metrics: { loss: { steps: 4 } },
      coverage: { onlyA: 0 },
    });
  },
);

test.each([
  ['fit+wrong_backward', { stage: 'backward', a: 'gate', kind: 'grad_input' }],
  ['fit+tanh', { stage: 'forward', a: 'shared.activation' }],
  ['fit+frozen', { stage: 'backward', a: 'stem.kernel', mismatch: 'missing' }],
  ['fit+adam', { stage: 'optimizer', a: 'stem.kernel' }],
])('%s is told from fit', async (style, place) => {
  expect((await compared('fit', style)).first).toMatchObject({ step: 1, ...place });
});

test('an ES module is recorded like a CommonJS one', async () => {
  expect((await compare(record('fit').folder, record('fit', [], 'tfjs_module.mjs').folder)).checks).toEqual(
    (await compared('fit', 'fit')).checks,
  );
});

test('without training a step is one call of the model, however predict slices it', async () => {
  expect(record('predict').rank.metrics().steps).toEqual([1, 2, 3]);
  expect(record('predict').rank.manifest.mode).toBe('inference');
  expect(await compared('apply', 'predict')).toMatchObject({ verdict: 'aligned', coverage: { onlyA: 0, onlyB: 0 } });
  expect((await compared('apply', 'predict+tanh')).first).toMatchObject({ stage: 'forward', a: 'shared.activation' });
  expect((await compared('fit', 'predict')).verdict).not.toBe('aligned');
});

test('--seed fixes initialisers, dropout and shuffling', async () => {
  const seeded = (seed, level) => record('fit+unseeded+dropout', ['--seed', seed, '--level', level]);
  expect(seeded('7', 'stats').printed).toEqual(seeded('7', 'tensors').printed);
  const { verdict, checks } = await compare(seeded('7', 'stats').folder, seeded('7', 'tensors').folder);
  expect([verdict, ...new Set(checks.map(({ error }) => error))]).toEqual(['aligned', 0]);
  expect((await compare(seeded('7', 'stats').folder, seeded('8', 'stats').folder)).verdict).toBe('diverged');
});

test('--level tensors keeps the tensors that the rows describe; --steps and --include choose them', async () => {
  const flags = ['--level', 'tensors', '--steps', '1,3-4', '--include', 'sh*', '--include', 'head'];
  const { rank, folder } = record('fit', flags);
  expect(rank.steps).toEqual([1, 3, 4]);
  const rows = rank.rows(3);
  expect(new Set(rows.map((row) => row.name.split('.')[0]))).toEqual(
    new Set(['shared', 'head', 'net', 'input', 'target', 'loss']),
  );
  for (const row of rows)
    expect(await fingerprint(await rank.tensor(3, row))).toMatchObject({ l2: row.l2, shape: row.shape });
  const { first } = await compare(folder, record('fit+tanh', flags).folder);
  expect(first).toMatchObject({ a: 'shared.activation', error: first.detail.relativeL2 });
  expect(record('fit', ['--include', 'nothing']).stderr).toContain('no layer matches nothing');
});

test('a run killed in its second step keeps the first', async () => {
  const { status } = mgDump(['-o', at('killed'), '--', ...command('minimize+kill')], { cwd });
  expect(status).toBe(137);
  const result = await compare(record('minimize').folder, at('killed'));
  expect(result).toMatchObject({
    verdict: 'inconclusive',
    reason: expect.stringContaining('B ended with status 137 before step 2'),
    steps: [1],
  });
  expect(result.findings.map(({ id }) => id)).toEqual(['failed', 'length']);
});

test('a fault in the probe warns, and training goes on', () => {
  const script = `require('fs').rmSync(${JSON.stringify(at('gone'))}, { recursive: true }); require('./tfjs_styles')`;
  const { status, stdout, stderr } = mgDump(['-o', at('gone'), '--', process.execPath, '-e', script, '_', 'fit'], {
    cwd,
  });
  expect(status).toBe(125);
  expect(JSON.parse(stdout)).toEqual(record('fit').printed);
  expect(stderr).toContain('recording stopped in step 1; training goes on');
});

describe('--isolate and --gradients', () => {
  function steered(name, reference, words) {
    const flags = ['--isolate', '--gradients', '--seed', '1'];
    recordRun(at(name), [process.execPath, ...words], ['--replay', reference, '--level', 'tensors', ...flags], { cwd });
    return openRun(at(name));
  }
  const faultsOf = async (a, b) => (await compare(a, b.path)).faults.map(({ check }) => [check.stage, check.b]);

  test("a port of a PyTorch run shows all its faults, and gets that run's very gradients", async () => {
    const reference = path.join(__dirname, 'fixtures', 'released', 'run-1');
    const port = steered('of torch', reference, ['tiny_port.js', 'relu', 'epsilon']);
    // The reference also has weight decay.
    expect(await faultsOf(reference, port)).toEqual([
      ['forward', 'bend'],
      ['forward', 'branch_norm'],
      ['optimizer', expect.any(String)],
    ]);
    expect(port.manifest.given).toMatchObject({ no_inputs: ['sum'], no_gradients: [] });
    const sketches = ({ ranks }, kind) => ranks[0].rows(1).flatMap((row) => (row.kind === kind ? [...row.sketch] : []));
    expectClose(sketches(port, 'applied_grad'), sketches(openRun(reference), 'grad'), 1e-5);
  });

  test('a faithful port stays aligned, with its own backward pass', async () => {
    recordRun(at('whole'), [process.execPath, 'tfjs_faults.js'], ['--level', 'tensors'], { cwd });
    const { manifest } = steered('faithful', at('whole'), ['tfjs_faults.js']);
    expect(manifest.given).toMatchObject({ no_inputs: [], no_gradients: [] });
    expect(await compare(at('whole'), at('faithful'))).toMatchObject({
      verdict: 'aligned',
      stages: { backward: 'ok' },
    });
  });

  test('a graph layer really computes from the features that it is given', async () => {
    recordRun(at('graph'), [process.execPath, 'graph_faults.js'], ['--level', 'tensors'], { cwd });
    expect(await faultsOf(at('graph'), steered('graph port', at('graph'), ['graph_faults.js', '1', '3']))).toEqual([
      ['forward', 'conv1'],
      ['forward', 'conv3'],
    ]);
  });

  test('predict is isolated though it slices its input, and an option without effect is not listed', async () => {
    recordRun(at('infers'), [process.execPath, 'tfjs_faults.js', 'predict'], ['--level', 'tensors', '--seed', '1'], {
      cwd,
    });
    const port = steered('infers too', at('infers'), ['tfjs_faults.js', 'predict', 'elu', 'average']);
    expect(await faultsOf(at('infers'), port)).toEqual([
      ['forward', 'left.activation'],
      ['forward', 'pool'],
    ]);
    expect(port.manifest.steering).toEqual(['weights', 'batches', 'isolate']);
  });
});

describe('the explicit API', () => {
  function byHand(name, gain) {
    const script = `const { start, step, record, metric } = require('mg-align/dump');
      start({ output: process.argv[1], steps: [1, 2, 3] });
      for (let i = 1; i <= 4; i++) {
        record('=state', [[i, 2], [3, i === 3 ? ${gain} : 1]]);
        record('raw', Float32Array.of(i));
        metric('loss', 1 / i);
        if (i > 1) metric('accuracy', i / 10);
        step();
      }`;
    expect(run(process.execPath, ['-e', script, at(name)], { cwd: ROOT })).toMatchObject({ status: 0, stderr: '' });
    return at(name);
  }

  test('records named tensors and metrics without mg-dump', async () => {
    const [a, same, other] = [byHand('hand-a', 1), byHand('hand-b', 1), byHand('hand-c', 1.001)];
    const [rank] = openRun(a).ranks;
    expect(rank.rows(2)).toMatchObject([
      { name: '=state', shape: [2, 2], dtype: 'float64', max: 3 },
      { name: 'raw', dtype: 'float32' },
    ]);
    expect([column(rank, 'loss'), column(rank, 'accuracy')]).toEqual([
      [1, 1 / 2, 1 / 3, 1 / 4],
      [0.2, 0.3, 0.4],
    ]);
    expect(await compare(a, same)).toMatchObject({ verdict: 'aligned', metrics: { accuracy: { steps: 3 } } });
    expect((await compare(a, other)).first).toMatchObject({ step: 3, a: '=state' });
  });

  test('records a model that was loaded before start', async () => {
    const script = `require('@tensorflow/tfjs-layers'); require('mg-align').start({ output: ${JSON.stringify(at('late'))} }); require('./tfjs_styles')`;
    run(process.execPath, ['-e', script, '_', 'fit'], { cwd });
    expect(await compare(record('fit').folder, at('late'))).toMatchObject({ verdict: 'aligned', steps: [1, 2] });
  });
});

test("a sequence that reaches a 1-D convolution through other layers is recorded in PyTorch's layout", () => {
  const script = `
    const tf = require('@tensorflow/tfjs-core');
    require('@tensorflow/tfjs-backend-cpu');
    const { layers, sequential } = require('@tensorflow/tfjs-layers');
    class Pad extends layers.Layer {
      static className = 'Pad';
      computeOutputShape = ([batch, length, channels]) => [batch, length + 2, channels];
      call = (inputs) => tf.pad([inputs].flat()[0], [[0, 0], [1, 1], [0, 0]]);
    }
    const first = layers.activation({ activation: 'tanh', inputShape: [5, 3] });
    sequential({ layers: [first, new Pad({}), layers.conv1d({ filters: 4, kernelSize: 3 })] }).predict(tf.ones([2, 5, 3]));`;
  recordRun(at('sequence'), [process.execPath, '-e', script], [], { cwd: __dirname });
  const rows = openRun(at('sequence')).ranks[0].rows(1);
  const shapes = rows
    .filter(({ kind }) => ['batch', 'input', 'output'].includes(kind))
    .map(({ shape }) => String(shape));
  expect(new Set(shapes)).toEqual(new Set(['2,3,5', '2,3,7', '2,4,5']));
});

test("two backends are aligned where the terms of an embedding's gradient cancel", async () => {
  for (const MG_BACKEND of ['wasm', 'cpu']) {
    const options = { cwd, env: { ...process.env, MG_BACKEND } };
    recordRun(at(MG_BACKEND), [process.execPath, 'mixed_model.js'], ['--seed', '1', '--steps', 'all'], options);
  }
  expect((await compare(at('wasm'), at('cpu'))).verdict).toBe('aligned');
});
