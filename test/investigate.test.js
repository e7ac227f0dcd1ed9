// mg-align on TF.js scripts: its folder, its launches, two machines, failures and Ctrl-C.
const { spawn, spawnSync } = require('node:child_process');
const { once } = require('node:events');
const fs = require('node:fs');
const path = require('node:path');
const fc = require('fast-check');
const { investigate, investigationReport } = require('mg-align');
const { wordsOf } = require('../dist/investigate/command-line');
const { shellWord } = require('../dist/src/printable');
const { commandFile, ROOT, scratch } = require('./helpers');

const at = scratch();
const env = { ...process.env, NODE_PATH: path.join(ROOT, 'node_modules') };
const example = fs.readFileSync(path.join(ROOT, 'examples', 'mlp_tfjs.js'), 'utf8');
const script = (name, text = example) => (fs.writeFileSync(at(name), text), ['node', at(name)]);
const align = (a, b, folder, options) => investigate(a, b, { output: at(folder), env, steps: 3, ...options });
const reused = ({ experiments }) => experiments.map((one) => one.reused);

test('a faithful port takes two launches, and A is kept until its script changes', async () => {
  const a = script('a.js');
  const faithful = await align(a, a, 'kept');
  expect(faithful).toMatchObject({ verdict: 'aligned', faults: [], metrics: { loss: { steps: 3 } } });
  expect(reused(faithful)).toEqual([false, false]);
  const ported = await align(a, [...a, '--port'], 'kept', { budget: 2 });
  expect(reused(ported)).toEqual([true, false]);
  expect(investigationReport(ported)).toMatch(/1 fault[^]*block2_norm[^]*epsilon is 1e-5 in A and 0.001 in B/);
  script('a.js', example.replace('1e-5;', '1e-3;'));
  const changed = await align(a, a, 'kept');
  expect([changed.verdict, ...reused(changed)]).toEqual(['aligned', false, false]);
});

test('another dropout rate and unscaled data are found, though replay hides both', async () => {
  const withDropout = (rate) =>
    example.replace("model.add(layers.dense({ name: 'head'", `model.add(layers.dropout({ rate: ${rate} }));\n$&`);
  const b = script('rate-b.js', withDropout(0.5).replace('model.fit(x,', 'model.fit(tf.mul(x, 255),'));
  const { faults, remainder } = await align(script('rate-a.js', withDropout(0.1)), b, 'hidden');
  expect(faults.map(({ check, confirmed }) => [check.stage, confirmed])).toEqual([
    ['data', true],
    ['forward', true],
  ]);
  expect([faults[1].causes[0].message, remainder]).toEqual([
    'dropout is 0.1 in A and 0.5 in B',
    'Nothing else differs.',
  ]);
});

describe('proofs in a TF.js port', () => {
  const command = (words) => ['node', path.join(__dirname, 'scripts', 'tfjs_faults.js'), ...words];
  const against = (a, b) => align(command(a), command(b), 'proofs', { steps: 2 });
  const places = ({ faults }) => faults.map(({ check, confirmed }) => [check.b, confirmed]);

  test('five faults at once come out as five, each confirmed, in four launches', async () => {
    const result = await against([], ['elu', 'epsilon', 'average', 'gain', 'rate']);
    const planted = ['left.activation', 'norm', 'pool', 'gain', 'right.kernel'];
    expect(places(result)).toEqual(planted.map((name) => [name, true]));
    expect([result.experiments.length, result.remainder]).toEqual([
      4,
      expect.stringMatching(/^No other layer or update/),
    ]);
  });

  test('a wrong activation is a fault of its own where the reference has no layer for it', async () => {
    const result = await against(['functions'], ['epsilon', 'sigmoid']);
    expect(places(result)).toEqual([
      ['norm', true],
      ['gain', true],
    ]);
    const { between, error, limit } = result.faults[1].check;
    expect([between.onlyB, error > 0.1, limit < 1e-4]).toEqual([['hidden.activation'], true, true]);
  });

  test("a layer that cannot be given A's input is neither proven nor cleared", async () => {
    expect(places(await against(['nested'], ['gain']))).toEqual([['gain', false]]);
    const later = await against(['nested'], ['epsilon', 'gain']);
    expect([places(later), later.remainder]).toEqual([[['norm', true]], expect.stringContaining('fault in gain,')]);
  });

  test('a fault in the backward pass is not proven without an optimizer to take the gradients', async () => {
    expect(places(await against(['by-hand'], ['by-hand', 'backward']))).toEqual([['gain', false]]);
  });
});

test('for another machine it prints a command, and goes on from the folder that comes back', async () => {
  const [a, b] = [script('here.js'), ['node', at('here.js'), '--port']];
  const waiting = await align(a, b, 'far', { elsewhere: 'b', budget: 2 });
  expect([waiting.verdict, waiting.next.why]).toEqual([
    'inconclusive',
    expect.stringContaining(`copy ${at('far', 'a')}`),
  ]);
  const [, ...words] = wordsOf(waiting.next.commands[0], 'next');
  expect(spawnSync(process.execPath, [commandFile('mg-dump'), ...words], { env }).status).toBe(0);
  const found = await align(a, b, 'far', { elsewhere: 'b', budget: 2 });
  expect([found.first.a, ...reused(found)]).toEqual(['block2_norm', true, true]);
});

test('a script that fails shows its last lines, as text', async () => {
  const result = await align(script('fails.js', 'throw new Error("no \\x1b[2J data")'), 'node', 'fails');
  expect(result).toMatchObject({ verdict: 'inconclusive', reason: 'A ended with status 1 before its first step' });
  const report = investigationReport(result);
  expect([report.includes('Error: no'), report.includes('\x1b')]).toEqual([true, false]);
});

test("a folder with the user's files, and a budget too small to compare, are refused", async () => {
  fs.mkdirSync(at('mine', 'a'), { recursive: true });
  await expect(align('node', 'node', 'mine')).rejects.toThrow('holds other files');
  await expect(align('node', 'node', 'small', { budget: 1 })).rejects.toThrow('--budget');
  expect(fs.readdirSync(at('mine'))).toEqual(['a']);
});

test('Ctrl-C ends the script and then mg-align', async () => {
  const waits = script(
    'waits.js',
    `require('fs').writeFileSync(${JSON.stringify(at('pid'))}, String(process.pid)); setInterval(() => {}, 1000);`,
  );
  const words = [commandFile('mg-align'), '-o', at('stopped'), waits.map(shellWord).join(' '), 'node'];
  const child = spawn(process.execPath, words, { detached: true, stdio: 'ignore' });
  while (!fs.existsSync(at('pid')) || fs.statSync(at('pid')).size === 0)
    await new Promise((resolve) => setTimeout(resolve, 50));
  process.kill(-child.pid, 'SIGINT');
  expect(await once(child, 'exit')).toEqual([130, null]);
  expect(() => process.kill(Number(fs.readFileSync(at('pid'), 'utf8')), 0)).toThrow('ESRCH');
});

test('a line gives the words that a shell makes of it, or goes to the shell', () => {
  const word = fc.string({ unit: fc.constantFrom(...'ab é=/"$*;&(\\ \'') });
  fc.assert(
    fc.property(fc.array(word, { minLength: 1 }), (words) => {
      const line = words.map(shellWord).join(' ');
      expect([words, ['sh', '-c', line]]).toContainEqual(wordsOf(line, 'A'));
    }),
    { seed: 1 },
  );
  expect(wordsOf(`python a.py --name="x y" 'f(1)'`, 'A')).toEqual(['python', 'a.py', '--name=x y', 'f(1)']);
  expect(wordsOf('cd port && python b.py', 'B')).toEqual(['sh', '-c', 'cd port && python b.py']);
});
