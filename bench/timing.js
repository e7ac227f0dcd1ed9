// What the benchmarks share.
const { execFileSync } = require('node:child_process');
const fs = require('node:fs');
const os = require('node:os');
const path = require('node:path');

const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];

/** After one run to warm up. */
function medianSeconds(action, rounds) {
  action();
  return median(
    Array.from({ length: rounds }, () => {
      const started = performance.now();
      action();
      return (performance.now() - started) / 1000;
    }),
  );
}

/** The JSON on the last line that a script of this folder prints. */
function askPeer(python, script, args, options = {}) {
  const output = execFileSync(python, [path.join(__dirname, script), ...args], {
    stdio: 'pipe',
    encoding: 'utf8',
    maxBuffer: 1 << 26,
    ...options,
  });
  return JSON.parse(output.trim().split('\n').at(-1));
}

/** A folder that is removed at exit. */
function scratchFolder() {
  const folder = fs.mkdtempSync(path.join(os.tmpdir(), 'mg-bench-'));
  process.on('exit', () => fs.rmSync(folder, { recursive: true, force: true }));
  return folder;
}

const milliseconds = (seconds) => `${Number((1000 * seconds).toPrecision(3))} ms`;

module.exports = { askPeer, median, medianSeconds, milliseconds, scratchFolder };
