// Pipeline stages, by hand and under PyTorch's own schedule, against one process. They run on loopback.
const path = require('node:path');
const { compare, pythonPath } = require('mg-align');
const { run, scratch } = require('../helpers');
const { env: base, LOOPBACK, PYTHON, SCRIPTS, twoRanks } = require('./helpers');

const at = scratch();

beforeAll(async () => {
  const options = { cwd: at(), env: { ...base, ...LOOPBACK, PYTHONPATH: pythonPath() } };
  const script = path.join(SCRIPTS, 'pipeline_torch.py');
  const launcher = ['-m', 'torch.distributed.run', ...(await twoRanks())];
  for (const args of [
    [script, 'single'],
    [...launcher, script, 'by-hand', 'scheduled', 'halved', 'scheduled+epsilon'],
  ])
    expect(run(PYTHON, args, options)).toMatchObject({ status: 0 });
});

test.each(['by-hand', 'scheduled'])(
  'the stages of a pipeline (%s) are aligned with one process, either way round',
  async (style) => {
    const whole = {
      verdict: 'aligned',
      account: { checked: { parameter: 16, step: 3 } },
      metrics: { globalNorm: { steps: 3 } },
    };
    expect(await compare(at('single'), at(style))).toMatchObject(whole);
    expect(await compare(at(style), at('single'))).toMatchObject(whole);
  },
);

test('a fault in a stage is found on its rank', async () => {
  expect(await compare(at('single'), at('scheduled+epsilon'))).toMatchObject({
    first: { rank: 1, stage: 'forward', a: '2.1', b: 'stage1.0.1' },
    causes: [{ id: 'norm-epsilon' }],
  });
});

test('a gradient that is changed on its way back is found between the stages', async () => {
  const { first } = await compare(at('single'), at('halved'));
  expect(first).toMatchObject({ stage: 'backward', between: { after: '1', before: '2' } });
});

test('two runs with the same stages are compared rank with rank', async () => {
  expect((await compare(at('scheduled'), at('scheduled+epsilon'))).first).toMatchObject({
    rank: 1,
    a: '0.1',
    b: '0.1',
  });
});
