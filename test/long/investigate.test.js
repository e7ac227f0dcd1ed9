// mg-align on what takes many launches: other launchers, close calls and late faults.
const fs = require('node:fs');
const path = require('node:path');
const { investigate } = require('mg-align');
const { env, freePort, LOOPBACK, PYTHON, SCRIPTS } = require('../frameworks/helpers');
const { scratch } = require('../helpers');

const at = scratch();
const script = (name, ...args) => [PYTHON, '-B', path.join(SCRIPTS, name), ...args];
const runsOf = ({ experiments }) => experiments.map(({ run }) => path.basename(run));
const placesOf = ({ faults }) =>
  faults.map(({ check, causes, confirmed }) => [check.step, check.stage, causes[0]?.id, confirmed]);

test('a shell script that sets PYTHONPATH is a command like any other', async () => {
  const line = script('several_faults.py').map((word) => JSON.stringify(word));
  fs.writeFileSync(at('launch.sh'), `export PYTHONPATH=.\n${line.join(' ')} "$@" | tee train.log\n`);
  const result = await investigate('bash launch.sh', 'bash launch.sh epsilon', { output: at('shell'), cwd: at(), env });
  expect(placesOf(result)).toEqual([[1, 'forward', 'norm-epsilon', true]]);
});

test('a residual connection that is missing is one confirmed fault', async () => {
  const [a, b] = [script('several_faults.py'), script('several_faults.py', 'no-residual')];
  expect(placesOf(await investigate(a, b, { output: at('residual'), env }))).toEqual([[1, 'forward', 'wiring', true]]);
});

test('one wrong epsilon in layers that are built on several lines is one fault', async () => {
  const [a, b] = [script('several_faults.py', 'more-norms'), script('several_faults.py', 'more-norms', 'epsilon')];
  const { faults } = await investigate(a, b, { output: at('norms'), env });
  expect(faults.map(({ check, alike }) => [check.a, alike])).toEqual([['0.0', ['2']]]);
});

test('a constant batch is a placeholder if its labels never change, and otherwise a fault', async () => {
  const against = (fault) =>
    investigate(script('several_faults.py'), script('several_faults.py', fault), { output: at('data'), env, steps: 4 });
  const { verdict, findings } = await against('placeholder');
  expect([verdict, findings[1].message]).toEqual(['aligned', expect.stringContaining('constant batch')]);
  expect((await against('blank')).first).toMatchObject({ stage: 'data', a: 'input' });
});

test('two ranks under msrun are compared with one process', async () => {
  const flags = ['--worker_num=2', '--local_worker_num=2', '--master_addr=127.0.0.1', '--join=True'];
  const msrun = [path.join(path.dirname(PYTHON), 'msrun'), ...flags, `--master_port=${await freePort()}`];
  const PATH = [path.dirname(PYTHON), env.PATH].join(path.delimiter);
  const against = (reduction) =>
    investigate(script('ranks_mindspore.py', 'mean'), [...msrun, path.join(SCRIPTS, 'ranks_mindspore.py'), reduction], {
      output: at('msrun'),
      cwd: at(),
      env: { ...env, ...LOOPBACK, PATH },
    });
  expect((await against('mean')).verdict).toBe('aligned');
  expect(placesOf(await against('sum'))).toEqual([[1, 'backward', 'gradient-reduction', true]]);
});

test('a close call is settled by a run in float64', async () => {
  const [a, b] = [script('float64_styles.py', 'deep'), script('float64_styles.py', 'deep', 'other_rounding')];
  const result = await investigate(a, b, { output: at('close'), env, steps: 40 });
  expect([result.verdict, runsOf(result)]).toEqual(['aligned', ['a', 'b', 'a-float64']]);
});

test.each([
  ['late-betas', 'optimizer', '0.0.up.weight'],
  ['late-epsilon', 'forward', '1'],
])('a fault that begins in step 9 is placed there, and confirmed: %s', async (fault, stage, place) => {
  const [a, b] = [script('several_faults.py'), script('several_faults.py', fault)];
  const { faults } = await investigate(a, b, { output: at('late'), env });
  expect(faults).toMatchObject([{ check: { step: 9, stage, a: place }, confirmed: true }]);
});
