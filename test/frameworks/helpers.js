// What the live tests share.
const path = require('node:path');
const { openRun } = require('mg-align');
const { PYTHON } = require('../../scripts/venv');
const { recordRun, run, scratch } = require('../helpers');

const SCRIPTS = path.join(__dirname, 'scripts');

/** Two test files run at once, so each keeps to one core. */
const env = { ...process.env, OMP_NUM_THREADS: '1' };

/** Records the styles of a script in scripts/, each once, and runs them plainly for comparison. */
function stylesOf(script) {
  const at = scratch();
  const recorded = new Map();
  const lines = (stdout) =>
    stdout
      .split('\n')
      .filter((line) => line.startsWith('{'))
      .map((line) => JSON.parse(line));
  return {
    at,
    plain: (styles) =>
      new Map(lines(run(PYTHON, [script, ...styles], { cwd: SCRIPTS, env }).stdout).map((line) => [line.style, line])),
    record(style, flags = []) {
      const key = [style, ...flags].join(' ');
      if (!recorded.has(key)) {
        const folder = at(`run-${recorded.size}`);
        const { stdout, stderr } = recordRun(folder, [PYTHON, script, style], flags, { cwd: SCRIPTS, env });
        recorded.set(key, {
          folder,
          stderr,
          printed: lines(stdout)[0],
          get rank() {
            return openRun(folder).ranks[0];
          },
        });
      }
      return recorded.get(key);
    },
  };
}

module.exports = { env, PYTHON, SCRIPTS, stylesOf };
