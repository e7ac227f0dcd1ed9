// mg-compare on large tensors, on many rows, and at its start. Usage: node bench/compare.js [tensors|rows|start]…
const fs = require('node:fs');
const path = require('node:path');
const { pythonPath } = require('mg-align/dump');
const { PYTHON } = require('../scripts/venv');
const { medianRound, milliseconds, ours, scratchFolder, timed } = require('./timing');

const folder = scratchFolder();
const at = (...parts) => path.join(folder, ...parts);
const peer = (...args) => [PYTHON, path.join(__dirname, 'compare_peer.py'), ...args];
const make = (...args) => timed(peer(...args), { env: { ...process.env, PYTHONPATH: pythonPath() } });
const median = (job, rounds) => medianRound(Array.from({ length: rounds }, () => timed(job)));
const shown = ({ seconds, megabytes }) => `${seconds.toFixed(2)} s${megabytes ? `, ${megabytes} MB` : ''}`;

function tensors() {
  for (const side of ['a', 'b']) make('tensors', at(side), side);
  const [a, b] = ['a', 'b'].map(
    (side) =>
      fs
        .readdirSync(at(`${side}-dump`), { recursive: true })
        .filter((file) => path.basename(file) === 'dump.json')
        .map((file) => at(`${side}-dump`, file))[0],
  );
  const msprobe = [path.join(path.dirname(PYTHON), 'msprobe'), 'compare', '-tp', b, '-gp', a, '-o', at('result')];
  timed(['sync']);
  for (const [name, own, other] of [
    ['NumPy', ours('mg-compare', at('a'), at('b')), peer('numpy', at('a'), at('b'))],
    ['msprobe', ours('mg-compare', a, b), msprobe],
  ]) {
    const [x, y] = [median(own, 3), median(other, 3)];
    console.log(`2 GiB of tensors: ${shown(x)}; ${name} ${shown(y)}; ${(y.seconds / x.seconds).toFixed(1)}× as fast`);
  }
}

/** Every rank is a link to the one that was recorded. */
function runsOf(blocks, ranks) {
  return ['a', 'b'].map((side) => {
    const [recorded, run] = [at(`${side}-${blocks}`), at(`${side}-${blocks}-${ranks}`)];
    if (!fs.existsSync(recorded)) make('rows', recorded, side, String(blocks));
    const manifest = JSON.stringify({ ...JSON.parse(fs.readFileSync(path.join(recorded, 'manifest.json'))), ranks });
    for (let rank = 0; rank < ranks; rank++) {
      fs.mkdirSync(path.join(run, `rank_${rank}`, 'step_1'), { recursive: true });
      for (const file of ['metrics.csv', 'step_1/statistic.csv'])
        fs.linkSync(path.join(recorded, 'rank_0', file), path.join(run, `rank_${rank}`, file));
      fs.writeFileSync(path.join(run, `rank_${rank}`, 'manifest.json'), manifest);
    }
    fs.writeFileSync(path.join(run, 'manifest.json'), manifest);
    return run;
  });
}

function rows() {
  // A block has 18 rows.
  const [large, fewer, deep, shallow] = [
    [870, 64],
    [87, 64],
    [8700, 1],
    [870, 1],
  ].map(([blocks, ranks]) => median(ours('mg-compare', ...runsOf(blocks, ranks)), 3));
  console.log(
    `a million rows a run, over 64 ranks: ${shown(large)}; ${(large.seconds / fewer.seconds).toFixed(1)}× a tenth of them`,
  );
  console.log(
    `26,100 layers on one rank: ${shown(deep)}; ${(deep.seconds / shallow.seconds).toFixed(1)}× a tenth of them`,
  );
}

function start() {
  const runs = ['pytorch', 'mindspore'].map((name) => path.join(__dirname, '..', 'test', 'fixtures', 'runs', name));
  const jobs = [[process.execPath, '-e', ''], ours('mg-compare', '--help'), ours('mg-compare', ...runs)];
  const rounds = Array.from({ length: 21 }, () => jobs.map((job) => timed(job)));
  const [bare, help, small] = jobs.map((_, job) => medianRound(rounds.map((round) => round[job])).seconds);
  console.log(
    `over bare node's ${milliseconds(bare)}: --help ${milliseconds(help - bare)}, two small runs ${milliseconds(small - bare)}`,
  );
}

const JOBS = { tensors, rows, start };
for (const name of process.argv.length > 2 ? process.argv.slice(2) : Object.keys(JOBS)) JOBS[name]();
