// Random models go from PyTorch to TF.js and back, and each framework runs what it is given.
const { spawn } = require('node:child_process');
const path = require('node:path');
const readline = require('node:readline');
const { ROOT, scratch } = require('../helpers');
const { thereAndBack, twinsIn } = require('../twins');
const { env, PYTHON } = require('./helpers');

const at = scratch();
const COUNT = 30;

test('random models compute the same in TF.js, and again in PyTorch', async () => {
  const args = [path.join(ROOT, 'test', 'scripts', 'random_twins.py'), at(), String(COUNT), '7', '--check'];
  const python = spawn(PYTHON, args, { env, stdio: ['pipe', 'pipe', 'inherit'] });
  try {
    const lines = readline.createInterface({ input: python.stdout })[Symbol.asyncIterator]();
    await lines.next();
    const errors = [];
    for (const [index, twin] of twinsIn(at()).entries()) errors.push(await thereAndBack(twin, index, at(), at));
    python.stdin.end('\n');
    errors.push(...JSON.parse((await lines.next()).value));
    expect(errors).toHaveLength(2 * COUNT);
    expect(Math.max(...errors)).toBeLessThan(1e-4);
  } finally {
    python.kill();
  }
});
