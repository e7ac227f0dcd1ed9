// What the live tests share.
const net = require('node:net');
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

/** Keeps the ranks of a job on this machine. */
const LOOPBACK = { GLOO_SOCKET_IFNAME: process.platform === 'darwin' ? 'lo0' : 'lo', MS_WORKER_IP: '127.0.0.1' };

function freePort() {
  const server = net.createServer().listen(0, '127.0.0.1');
  return new Promise((resolve) =>
    server.on('listening', () => (resolve(String(server.address().port)), server.close())),
  );
}

/** torchrun's options for two ranks on loopback. */
const twoRanks = async () => ['--nproc-per-node', '2', '--master-addr', '127.0.0.1', '--master-port', await freePort()];

module.exports = { env, freePort, LOOPBACK, PYTHON, SCRIPTS, stylesOf, twoRanks };
