// PyTorch Geometric's runs, replayed into a Network that has other weights, another graph and other labels.
const fs = require('node:fs');
const path = require('node:path');
const { compare, openRun, pythonPath } = require('mg-align');
const { ROOT, recordRun, run, scratch } = require('../helpers');
const { env, PYTHON, SCRIPTS } = require('./helpers');

const at = scratch();
const CASES = ['gcn', 'sage+directed', 'gcn+batch', 'sage+inference'];
let computed;

beforeAll(() => {
  const options = { env: { ...env, PYTHONPATH: pythonPath() } };
  const { status, stdout, stderr } = run(PYTHON, [path.join(SCRIPTS, 'graph_references.py'), at(), ...CASES], options);
  if (status !== 0) throw new Error(stderr);
  computed = JSON.parse(stdout);
});

async function replayed(name, ...changes) {
  const port = [name, ...changes].join('+');
  const command = [process.execPath, path.join(ROOT, 'test', 'scripts', 'graph_port.js'), port];
  const { stdout } = recordRun(at(`port-${port}`), command, ['--replay', at(name)]);
  const { replay } = openRun(at(`port-${port}`)).manifest;
  return { printed: JSON.parse(stdout), replay, result: await compare(at(name), at(`port-${port}`)) };
}

test.each(CASES)('%s: the port computes what the reference did', async (name) => {
  const { printed, replay, result } = await replayed(name);
  expect(printed).toEqual(computed[name].map((value) => expect.closeTo(value, 4)));
  expect(replay).toMatchObject({ fed: expect.arrayContaining(['x', 'edges']), not_fed: [], not_loaded: [] });
  expect(result).toMatchObject({ verdict: 'aligned', account: { unchecked: name.includes('inf') ? [{}] : [] } });
});

test.each(['gcn', 'sage+directed'])('%s: a fault is found in its layer', async (name) => {
  expect((await replayed(name, 'fault')).result.first).toMatchObject({ step: 1, stage: 'forward', b: 'conv2' });
});

test("a swap of SAGE's two matrices is found in the weights", async () => {
  const rules = Object.entries({ lin_l: 'self_kernel', lin_r: 'neighbor_kernel' }).map(([from, to]) => ({
    from: `conv1.${from}.weight`,
    to: `conv1/${to}`,
    transpose: true,
  }));
  rules.push({ from: 'conv1.lin_l.bias', to: 'conv1/bias' });
  fs.writeFileSync(at('swap.json'), JSON.stringify({ version: 1, rules }));
  const command = [process.execPath, path.join(ROOT, 'test', 'scripts', 'graph_port.js'), 'sage+directed'];
  recordRun(at('swapped'), command, ['--replay', at('sage+directed'), '--map', at('swap.json')]);
  const result = await compare(at('sage+directed'), at('swapped'));
  expect([result.first.stage, result.causes[0].id]).toEqual(['weights', 'swapped-tensors']);
});

test('labels that could not be exchanged are not taken for a fault', async () => {
  const { replay, result } = await replayed('gcn', 'own_loss');
  expect(replay.not_fed).toEqual(['target']);
  expect(result).toMatchObject({ verdict: 'inconclusive', reason: expect.stringMatching('not its labels') });
});
