// --replay and its options, and --level ops, on real frameworks.
const path = require('node:path');
const { compare, openRun } = require('mg-align');
const { column, mgData, mgDump, recordRun, ROOT, scratch } = require('../helpers');
const { env, PYTHON, SCRIPTS } = require('./helpers');

const at = scratch();
const record = (name, flags, ...args) => (
  recordRun(at(name), [PYTHON, 'replayed.py', ...args], flags, { env, cwd: SCRIPTS }),
  at(name)
);
const outcome = async (a, b) => {
  const { verdict, first } = await compare(a, b);
  return first ? `${first.stage} ${first.a}` : verdict;
};

test('a port that draws its own weights, batches and masks is aligned once it is replayed, either way round', async () => {
  const a = record('a', ['--level', 'replay', '--no-dropout'], 'torch');
  expect(await outcome(a, record('plain', [], 'mindspore'))).toMatch(/^(data|weights)/);
  const b = record('b', ['--replay', a, '--no-dropout', '--level', 'replay'], 'mindspore', 'cell');
  expect(await compare(a, b)).toMatchObject({ verdict: 'aligned', metrics: { loss: { steps: 5 } } });
  const back = record('back', ['--replay', b, '--no-dropout'], 'torch', 'own-loss', 'longer');
  expect(await compare(a, back)).toMatchObject({ verdict: 'aligned', metrics: { loss: { steps: 5 } } });
  expect(openRun(back).manifest.notes).toEqual([{ code: 'replay-end', message: expect.any(String) }]);
  expect(mgData(['convert', a, at('records')]).status).toBe(0);
  const size = String(
    openRun(a)
      .ranks[0].rows(1)
      .find(({ kind }) => kind === 'batch').shape[0],
  );
  expect(mgData(['convert', at('records'), at('batches'), '--batch-size', size]).status).toBe(0);
  expect((await compare(a, record('fed', ['--replay', at('batches')], 'mindspore'))).stages.data).toBe('ok');
  expect(mgDump(['-o', at('no'), '--replay', a, '--isolate', '--', 'true']).stderr).toMatch('--level tensors');
});

test("with the reference's gradients only the optimizer is left to differ, and with no learning nothing moves", async () => {
  const a = record('grad-a', ['--level', 'replay', '--no-dropout'], 'torch');
  for (const framework of ['mindspore', 'torch']) {
    const { checks } = await compare(
      a,
      record(`grad-${framework}`, ['--replay', a, '--no-dropout', '--gradients'], framework, 'faults'),
    );
    expect(Math.max(...checks.filter(({ kind }) => kind === 'update').map(({ error }) => error))).toBeLessThan(1e-4);
    const [rank] = openRun(record(`still-${framework}`, ['--zero-lr'], framework)).ranks;
    expect(
      new Set([...column(rank, 'lr'), ...rank.rows(2).flatMap(({ kind, l2 }) => (kind === 'update' ? l2 : []))]),
    ).toEqual(new Set([0]));
  }
});

test('--isolate shows every faulty layer in one pass, also in bfloat16, where they are hidden without it', async () => {
  const a = record('full', ['--level', 'tensors', '--no-dropout'], 'torch');
  const faulty = async (name, ...args) =>
    (await compare(a, record(name, ['--replay', a, '--no-dropout', '--isolate'], ...args))).faults?.map(
      ({ check }) => check.a,
    );
  expect(await faulty('both', 'mindspore', 'faults')).toEqual(['act', 'head']);
  expect(await faulty('half', 'torch', 'faults', 'bfloat16')).toEqual(['act', 'head']);
  expect(await faulty('none', 'torch', 'bfloat16')).toBeUndefined();
  const hidden = await compare(a, record('inherited', ['--replay', a, '--no-dropout'], 'torch', 'faults', 'bfloat16'));
  expect(hidden.checks.find((check) => check.a === 'head' && check.kind === 'output').status).not.toBe('diverged');
});

test('for a fault between layers the report gives the command that finds the operation', async () => {
  const a = record('between-a', ['--level', 'replay', '--no-dropout'], 'torch');
  const replay = ['--replay', a, '--no-dropout'];
  const { first, next } = await compare(a, record('between-b', replay, 'mindspore', 'between'));
  expect([first.between.parent, next.commands[1]]).toEqual([
    'mix',
    expect.stringMatching(/--level ops .*--include mix .*--replay .*--no-dropout/),
  ]);
  const ops = [...replay, '--level', 'ops', '--include', 'mix'];
  const reference = record('ops-a', ops, 'torch');
  expect(await outcome(reference, record('ops-b', ops, 'mindspore', 'between'))).toBe('forward mix.softmax');
  expect(await outcome(reference, record('ops-same', ops, 'mindspore'))).toBe('aligned');
});

test('a TF.js script is given the weights and batches of PyTorch', async () => {
  const example = (name) => path.join(ROOT, 'examples', name);
  recordRun(at('cnn-a'), [PYTHON, example('cnn_torch.py')], ['--level', 'replay'], { env });
  recordRun(
    at('cnn-b'),
    [process.execPath, example('cnn_tfjs.js'), '--fault', 'flatten-order'],
    ['--replay', at('cnn-a')],
  );
  expect(await outcome(at('cnn-a'), at('cnn-b'))).toBe('aligned');
});
