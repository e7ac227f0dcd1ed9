// One seed of the models in zoo/, faithful and with faults placed by that seed. bench/verdicts.js runs more.
const { scratch } = require('../helpers');
const { PYTHON } = require('./helpers');
const { MODELS, pairOf, runZoo } = require('./zoo');

const at = scratch();

test.each([
  ['faithful in MindSpore', {}],
  ['faithful in bfloat16', { framework: 'torch', precision: 'bfloat16' }],
  ['with a layer 0.01% off', { framework: 'torch', precision: 'float64', fault: 'forward', size: 1e-4 }],
  ['with a backward pass 1% off', { framework: 'torch', precision: 'float64', fault: 'backward', size: 1e-2 }],
])('every model %s is judged rightly', async (_, setting) => {
  const results = await runZoo(
    MODELS.map((model) => pairOf(model, 1, setting)),
    at(),
    PYTHON,
  );
  expect(results.map(({ pair, outcome }) => [pair.model, outcome])).toEqual(MODELS.map((model) => [model, 'right']));
});
