// The probe on a real PyTorch 2.1 under Python 3.9, with the styles of frameworks/scripts/torch_styles.py.
const { openRun } = require('mg-align');
const { OLD_PYTHON } = require('../../scripts/old-torch');
const { batchOf } = require('../frameworks/batch');
const { env, SCRIPTS } = require('../frameworks/helpers');
const { column, expectClose, recordRun, scratch } = require('../helpers');

const EQUIVALENT = ['inplace+evaluate', 'checkpoint', 'reentrant+two_optimizers', 'accumulate', 'autocast', 'compile'];
const DIFFERENT = [
  ['reentrant+wrong_backward', { stage: 'backward', a: 'block.gate', kind: 'grad_input' }],
  ['tanh_between', { stage: 'forward', a: 'block.out' }],
  ['checkpoint+other_labels', { stage: 'data', a: 'target.0' }],
  ['clip', { stage: 'optimizer', kind: 'applied_grad' }],
];
const STYLES = ['plain', ...DIFFERENT.map(([style]) => style), ...EQUIVALENT];
const batch = batchOf(OLD_PYTHON, 'torch_styles', STYLES);
const at = scratch();

test.each(STYLES)('%s trains to the same bits, and its losses are recorded', (style) => {
  const { plain, recorded } = batch.printed.get(style);
  expect(recorded).toEqual(plain);
  expectClose(column(batch.rank(style), 'loss'), plain.losses, 1e-7);
});

test('every hook is installed, and autocast is seen', () => {
  expect(batch.rank('plain').manifest).toMatchObject({
    framework: { version: expect.stringMatching(/^2\.1\./) },
    notes: [],
  });
  const rows = batch.rank('autocast').rows(1);
  expect(rows.find((row) => row.name === 'head' && row.kind === 'output').compute).toBe('bfloat16');
});

test.each(EQUIVALENT)('%s is aligned with the plain loop', async (style) => {
  expect((await batch.compare('plain', style)).verdict).toBe('aligned');
});

test.each(DIFFERENT)('%s is told from the plain loop', async (style, place) => {
  expect((await batch.compare('plain', style)).first).toMatchObject({ step: 1, ...place });
});

test('mg-dump can seed it, record its operations and make it compute in float64', () => {
  const flags = ['--seed', '1', '--float64', '--level', 'ops'];
  const { stderr } = recordRun(at('wide'), [OLD_PYTHON, 'torch_styles.py', 'checkpoint'], flags, { cwd: SCRIPTS, env });
  expect(stderr).not.toMatch(/could not|cannot|stopped/);
  const rows = openRun(at('wide')).ranks[0].rows(2);
  expect(rows.find((row) => row.name === 'block.gelu' && row.kind === 'output').dtype).toBe('float64');
});
