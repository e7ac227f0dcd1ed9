// Training that moves to the other framework with mg-convert --optimizer goes on as if it had stayed.
const path = require('node:path');
const { commandFile, run, scratch } = require('../helpers');
const { env, PYTHON, SCRIPTS } = require('./helpers');

const at = scratch();
/** Rounding leaves about 1e-5 of the updates. State that is lost, or counted from another step, changes them by a tenth. */
const ROUNDING = 1e-3;

test('Adam and SGD resume, in both directions', () => {
  const command = [path.join(SCRIPTS, 'resume.py'), process.execPath, commandFile('mg-convert')];
  const { status, stdout, stderr } = run(PYTHON, command, { cwd: at(), env });
  if (status !== 0) throw new Error(stderr);
  const errors = Object.entries(JSON.parse(stdout.trim().split('\n').at(-1)));
  expect([errors.length, errors.filter(([, error]) => !(error < ROUNDING))]).toEqual([12, []]);
});
