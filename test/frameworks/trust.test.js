// The Python probe with awkward names, kills, a full disk and Ctrl-C.
const fs = require('node:fs');
const path = require('node:path');
const { parse } = require('csv-parse/sync');
const { contentsOf, commandFile, mgCompare, mgConvert, recordRun, run, scratch } = require('../helpers');
const { expectPartOf, expectVerdictOnRest, killed, withRoomFor } = require('../mishaps');
const { env, PYTHON, SCRIPTS } = require('./helpers');

const at = scratch();
const script = at('训练 脚本.py');
const flags = ['--level', 'tensors', '--steps', 'all'];
const command = (...args) => [PYTHON, script, ...args];
const whole = at('运行 a');

beforeAll(() => {
  fs.copyFileSync(path.join(SCRIPTS, 'odd_names.py'), script);
  recordRun(whole, command(at('权重 1.pth'), 'Tanh', '12'), flags, { env });
});

test('odd paths and names pass through a replay, every report and a conversion', async () => {
  recordRun(at('运行 b'), command('-', 'Softsign'), ['--replay', whole, '--level', 'tensors'], { env });
  const reports = ['csv', 'html', 'markdown', 'junit'].flatMap((view) => [`--${view}`, at(`报告 1.${view}`)]);
  const { first } = JSON.parse(mgCompare([whole, at('运行 b'), '--json', ...reports]).stdout);
  expect(first).toMatchObject({
    stage: 'forward',
    a: `激活/,'${'y'.repeat(300)}`,
    detail: { cosine: expect.any(Number) },
  });
  const names = parse(fs.readFileSync(at('报告 1.csv')), { columns: true, bom: true }).map(({ a }) => a);
  expect(names).toEqual(expect.arrayContaining(['a/b', 'c,"d"', '层 1', "'=1+1", 'x'.repeat(300)]));
  for (const output of ['权重 2.ckpt', '权重 2.safetensors', '权重 2.npz']) {
    expect(mgConvert([at('权重 1.pth'), at(output)]).status).toBe(0);
    expect(await contentsOf(at(output))).toEqual(await contentsOf(at('权重 1.pth')));
  }
});

test.each([5, 40, 110])('killed %i ms into recording, it leaves whole steps only', async (delay) => {
  const folder = at(`killed ${delay}`);
  await killed(
    'mg-dump',
    ['-o', folder, ...flags, '--', ...command('-', 'Tanh', '12')],
    () => fs.existsSync(`${folder}/rank_0`),
    delay,
    { env },
  );
  await expectVerdictOnRest(folder, whole);
});

test('on a full disk it says so, and the script goes on', async () => {
  const result = withRoomFor(20, 'mg-dump', ['-o', at('full'), ...flags, '--', ...command('-', 'Tanh')], { env });
  expect(result).toMatchObject({
    status: 125,
    stdout: 'trained\n',
    stderr: expect.stringContaining('recording stopped'),
  });
  expect([await expectPartOf(at('full'), whole), mgCompare([whole, at('full')]).status]).toEqual([0, 2]);
});

test("Ctrl-C at a terminal reaches the script, whose status is mg-dump's", () => {
  const typist = `import os, pty, sys, time
child, terminal = pty.fork()
if not child:
    os.execv(sys.argv[2], sys.argv[2:])
while not os.path.exists(sys.argv[1]):
    time.sleep(0.05)
os.write(terminal, b"\\x03")
print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))`;
  const dump = [
    process.execPath,
    commandFile('mg-dump'),
    '-o',
    at('stopped'),
    '--',
    ...command('-', 'Tanh', '1000000'),
  ];
  expect(run(PYTHON, ['-c', typist, at('stopped', 'rank_0', 'step_2'), ...dump], { env }).stdout).toBe('42\n');
  expect(mgCompare([whole, at('stopped')]).stdout).toContain('the command ended with status 42');
});
