// What mg-dump does around any command.
const { spawn } = require('node:child_process');
const { once } = require('node:events');
const fs = require('node:fs');
const { commandFile, fixture, mgDump, ROOT, run, scratch } = require('./helpers');

const at = scratch();
const node = (script, ...args) => ['--', process.execPath, '-e', script, ...args];

test("exits with the command's status, passes its arguments and output on, and says why nothing was recorded", () => {
  const script = 'console.log(process.argv.slice(1)); process.exit(3)';
  const result = mgDump(['-o', at('status'), ...node(script, '--', '--seed', '$HOME; x')]);
  expect(result).toMatchObject({ status: 3, stdout: "[ '--seed', '$HOME; x' ]\n" });
  expect(result.stderr).toMatch(/^mg-dump: nothing was recorded: the command ended with status 3/);
  expect(mgDump(['-o', at('idle'), ...node('0')]).stderr).toContain('never loaded @tensorflow/tfjs-layers');
  expect(mgDump(['-o', at('other'), '--', 'true']).stderr).toContain('no Python or Node process took the probe');
  expect(mgDump(['-o', at('none'), '--', 'no-such-command'])).toMatchObject({
    status: 127,
    stderr: 'mg-dump: no-such-command: command not found\n',
  });
});

test("--seed sets the deterministic variables, and the user's own settings stay", () => {
  const names = [
    'PYTHONHASHSEED',
    'HCCL_DETERMINISTIC',
    'ASCEND_LAUNCH_BLOCKING',
    'CUBLAS_WORKSPACE_CONFIG',
    'PYTHONPATH',
    'NODE_OPTIONS',
  ];
  const env = { ...process.env, PYTHONPATH: 'mine', NODE_OPTIONS: '--no-warnings', CUBLAS_WORKSPACE_CONFIG: ':16:8' };
  const { stdout } = mgDump(
    [
      '-o',
      at('env'),
      '--seed',
      '5',
      ...node(`for (const name of ${JSON.stringify(names)}) console.log(process.env[name])`),
    ],
    { env },
  );
  expect(stdout).toMatch(/^5\ntrue\n1\n:16:8\n.*python.mine\n--require .* --no-warnings\n$/);
});

test('refuses a folder that is not empty; --overwrite removes the old run and nothing else', () => {
  fs.cpSync(fixture('runs', 'pytorch'), at('old'), { recursive: true });
  fs.writeFileSync(at('old', 'notes.txt'), 'mine');
  const command = node('console.log("ran")');
  expect(mgDump(['-o', at('old'), ...command])).toMatchObject({
    status: 2,
    stdout: '',
    stderr: expect.stringContaining('is not empty'),
  });
  expect(fs.existsSync(at('old', 'rank_0', 'step_1'))).toBe(true);
  expect(mgDump(['-o', at('old'), '--overwrite', ...command]).stdout).toBe('ran\n');
  expect(fs.readdirSync(at('old'))).toEqual(['notes.txt']);

  fs.mkdirSync(at('old', 'rank_0'));
  expect(mgDump(['-o', at('old'), '--overwrite', ...command]).stderr).toContain(
    'is not a run, so it is not overwritten',
  );
});

test.each([
  [['--steps', '0'], 'steps count from 1'],
  [['--steps', '5-2'], '"5-2" is not a step or a range'],
  [['--level', 'all'], 'stats, ops, replay, tensors'],
  [['--seed', '1.5'], 'whole number'],
])('%j is refused before anything runs', (flags, message) => {
  const { status, stdout, stderr } = mgDump(['-o', at('never'), ...flags, ...node('console.log("ran")')]);
  expect({ status, stdout, made: fs.existsSync(at('never')) }).toEqual({ status: 2, stdout: '', made: false });
  expect(stderr).toMatch(/^mg-dump: .*\n$/);
  expect(stderr).toContain(message);
});

test.each([
  ['SIGINT', 130],
  ['SIGTERM', 143],
])('%s reaches the command', async (signal, status) => {
  const args = [commandFile('mg-dump'), '-o', at(signal), ...node('console.log("ready"); setTimeout(() => {}, 60000)')];
  const child = spawn(process.execPath, args, { detached: true });
  await once(child.stdout, 'data');
  child.kill(signal);
  expect(await once(child, 'exit')).toEqual([status, null]);
});

test('the demo finds its planted mistake', () => {
  const { status, stdout } = run(process.execPath, ['examples/demo.js'], { cwd: ROOT });
  expect(status).toBe(0);
  expect(stdout).toMatch(/DIVERGED at step 1, forward: block2_norm[^]*cause: epsilon is 1e-5/);
});
