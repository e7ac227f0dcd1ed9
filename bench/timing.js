// What the benchmarks share.
const { execFileSync, spawnSync } = require('node:child_process');
const fs = require('node:fs');
const os = require('node:os');
const path = require('node:path');
const { bin } = require('../package.json');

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

/** One of our commands, as a program and its arguments. */
const ours = (name, ...args) => [
  process.execPath,
  '-r',
  path.join(__dirname, 'peak.js'),
  path.join(__dirname, '..', bin[name]),
  ...args,
];

/** Runs a command that must succeed. Ours also give their peak memory. */
function timed([program, ...args], options = {}) {
  const started = performance.now();
  const { status, stdout, stderr } = spawnSync(program, args, { encoding: 'utf8', maxBuffer: 1 << 28, ...options });
  const seconds = (performance.now() - started) / 1000;
  if (status !== 0)
    throw new Error(
      `${[program, ...args].join(' ')} ended with ${status}:\n${stdout.slice(-2000)}${stderr.slice(-2000)}`,
    );
  return { seconds, stdout, megabytes: Math.round(Number(/peak (\d+) KiB\n$/.exec(stderr)?.[1]) * 1.024e-3) };
}

/** The round of median time. */
const medianRound = (rounds) => rounds.toSorted((a, b) => a.seconds - b.seconds)[rounds.length >> 1];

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

module.exports = { askPeer, median, medianRound, medianSeconds, milliseconds, ours, scratchFolder, timed };
