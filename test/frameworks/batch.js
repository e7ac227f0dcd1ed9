// Records many styles of one script in a single Python process, which saves importing PyTorch for each.
const path = require('node:path');
const { compare, openRun, pythonPath } = require('mg-align');
const { run, scratch } = require('../helpers');
const { env, SCRIPTS } = require('./helpers');

/** Before the file's tests, runs the `train` of a Python module on each style, plainly and then recorded. */
function batchOf(python, module, styles, cwd = SCRIPTS) {
  const at = scratch();
  const batch = {
    printed: new Map(),
    folder: (style) => at(style),
    rank: (style) => openRun(at(style)).ranks[0],
    compare: (a, b) => compare(at(a), at(b)),
  };
  beforeAll(() => {
    const { status, stdout, stderr } = run(python, [path.join(SCRIPTS, 'record_styles.py'), module, at(), ...styles], {
      cwd: at(),
      env: { ...env, PYTHONDONTWRITEBYTECODE: '1', PYTHONPATH: [pythonPath(), cwd].join(path.delimiter) },
    });
    if (status !== 0 || stderr.includes('recording stopped')) throw new Error(stderr);
    for (const line of stdout.split('\n').filter((text) => text.startsWith('{"style"'))) {
      const { style, ...results } = JSON.parse(line);
      batch.printed.set(style, results);
    }
  });
  return batch;
}

module.exports = { batchOf };
