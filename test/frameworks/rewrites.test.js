// Ports that hold the same computation in another form (scripts/torch_rewrites.py), faithful and not.
const path = require('node:path');
const { compare, pythonPath } = require('mg-align');
const { run, scratch } = require('../helpers');
const { env, PYTHON, SCRIPTS } = require('./helpers');

const at = scratch();
const FAITHFUL = [
  ['plain', 'split'],
  ['plain', 'sequence_first'],
  ['plain', 'log_softmax'],
  ['teacher', 'teacher+split'],
  ['sgd+late', 'sgd+late+split'],
  ['lbfgs', 'lbfgs+split'],
];
const FAULTY = [
  ['plain', 'split+unscaled', { step: 1, stage: 'forward', a: 'attention' }],
  ['plain', 'split+frozen', { step: 1, stage: 'backward', a: 'attention.in_proj_weight', measure: 'statistics' }],
  ['plain', 'log_softmax+smoothed', { step: 1, stage: 'loss' }],
  ['plain', 'validate_in_training_mode', { step: 2, stage: 'weights', a: 'norm.running_mean' }],
  ['teacher', 'teacher+other_teacher', { step: 1, stage: 'weights', a: 'Sequential.1.bias' }],
  ['sgd+late', 'sgd+late+dampened', { step: 5, stage: 'optimizer' }],
  ['lbfgs', 'lbfgs+slower', { step: 1, stage: 'optimizer' }],
];

beforeAll(() => {
  const variants = new Set([...FAITHFUL, ...FAULTY].flatMap(([a, b]) => [a, b]));
  const options = { cwd: at(), env: { ...env, PYTHONPATH: pythonPath() } };
  expect(run(PYTHON, [path.join(SCRIPTS, 'torch_rewrites.py'), ...variants], options)).toMatchObject({
    status: 0,
    stderr: '',
  });
});

test.each(FAITHFUL)('%s and %s are aligned, both ways', async (a, b) => {
  expect(await compare(at(a), at(b))).toMatchObject({ verdict: 'aligned', first: null });
  expect(await compare(at(b), at(a))).toMatchObject({ verdict: 'aligned', first: null });
});

test.each(FAULTY)('%s and %s part at the right place', async (a, b, place) => {
  expect((await compare(at(a), at(b))).first).toMatchObject(place);
});
