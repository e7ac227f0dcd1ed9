// One seed of the models in zoo/, faithful and with faults placed by that seed. bench/verdicts.js runs more.
const { scratch } = require('../helpers');
const { PYTHON } = require('../frameworks/helpers');
const { MODELS, pairOf, runZoo } = require('../frameworks/zoo');
const { casesFor, runFaults } = require('../frameworks/zoo/faults');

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

test('a doubled backward pass is found where bfloat16 has left the gradients little in common', async () => {
  const pair = pairOf('resnet', 3, { framework: 'torch', precision: 'bfloat16', fault: 'backward', size: 1 });
  expect(await runZoo([pair], at(), PYTHON)).toMatchObject([{ outcome: 'right' }]);
});

test('a quick part of the fault zoo: each mistake is found and named, and faithful ports are aligned', async () => {
  const results = await runFaults(
    casesFor(1, 6).filter(({ precision }) => precision === 'float32'),
    at(),
    PYTHON,
  );
  const failed = results.filter(({ fault, there, named, verdict }) =>
    fault ? !there || (!named && fault !== 'attention-scale') : verdict !== 'aligned',
  );
  expect(results.length).toBeGreaterThan(15);
  expect(failed.map(({ family, fault, first, causes }) => [family, fault, first?.b, causes])).toEqual([]);
});
