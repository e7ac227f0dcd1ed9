// mg-compare on large tensors, on many rows, and at its start.
// Usage: node bench/compare.js [--keep FOLDER] [--share 0.2] [tensors|dumps|replicas|shards|layers|start]…
// --keep makes the inputs in FOLDER, and uses those that are already there. --share makes them smaller.
const fs = require('node:fs');
const path = require('node:path');
const { parseArgs } = require('node:util');
const { pythonPath } = require('mg-align/dump');
const { PYTHON } = require('../scripts/venv');
const { medianRound, milliseconds, ours, scratchFolder, timed } = require('./timing');

const { values: flags, positionals } = parseArgs({
  options: { keep: { type: 'string' }, share: { type: 'string', default: '1' } },
  allowPositionals: true,
});
const scaled = (count) => Math.max(1, Math.round(count * Number(flags.share)));
const TENSOR_LAYERS = scaled(16);
const RANKS = scaled(64);
const ROWS_IN_BLOCK = 18;
const BLOCKS_IN_RANK = 870;

const folder = flags.keep ? path.resolve(flags.keep) : scratchFolder();
const at = (...parts) => path.join(folder, ...parts);
const peer = (...args) => [PYTHON, path.join(__dirname, 'compare_peer.py'), ...args.map(String)];
const make = (...args) => timed(peer(...args), { env: { ...process.env, PYTHONPATH: pythonPath() } });
const shown = ({ seconds, megabytes }) => `${seconds.toFixed(2)} s${megabytes ? `, ${megabytes} MB` : ''}`;
const times = (x, y) => `${(x.seconds / y.seconds).toFixed(1)}×`;

/** The median round of each job. They take turns, so that a busy moment slows all of them. */
function medians(jobs, count = 3) {
  const rounds = Array.from({ length: count }, () => jobs.map((job) => timed(job)));
  return jobs.map((_, job) => medianRound(rounds.map((round) => round[job])));
}

/** The path of an input, which `write` makes unless an earlier run has finished it. */
function input(name, write) {
  const [place, finished] = [at(name), at(name, 'finished')];
  if (!fs.existsSync(finished)) {
    fs.rmSync(place, { recursive: true, force: true });
    fs.mkdirSync(place, { recursive: true });
    write(path.join(place, 'data'));
    fs.writeFileSync(finished, '');
    timed(['sync']);
  }
  return path.join(place, 'data');
}

const bothSides = (one) => ['a', 'b'].map(one);
const filesIn = (place) => fs.readdirSync(place, { recursive: true }).map((file) => path.join(place, file));
const tensorFolders = () =>
  bothSides((side) => input(`tensors-${side}-${TENSOR_LAYERS}`, (out) => make('tensors', out, side, TENSOR_LAYERS)));
const tensorSize = `${TENSOR_LAYERS / 8} GiB of tensors`;

function tensors() {
  const [a, b] = tensorFolders();
  const [own, numpy, read] = medians([
    ours('mg-compare', a, b),
    peer('numpy', a, b),
    ['sh', '-c', 'cat "$@" > /dev/null', 'cat', ...filesIn(a), ...filesIn(b)],
  ]);
  console.log(`${tensorSize}: ${shown(own)}; NumPy ${shown(numpy)}; ${times(numpy, own)} as fast`);
  console.log(`  cat ${shown(read)}; ${times(own, read)} its time`);
}

function dumps() {
  const [a, b] = tensorFolders().map((place) =>
    filesIn(`${place}-dump`).find((file) => path.basename(file) === 'dump.json'),
  );
  const [own, msprobe] = medians([
    ours('mg-compare', a, b),
    [path.join(path.dirname(PYTHON), 'msprobe'), 'compare', '-tp', b, '-gp', a, '-o', scratchFolder()],
  ]);
  console.log(`${tensorSize} as dumps: ${shown(own)}; msprobe ${shown(msprobe)}; ${times(msprobe, own)} as fast`);
}

/** Two runs whose ranks come from one that was recorded: links to it, or shards that all differ. */
function runsOf(kind, blocks, ranks) {
  return bothSides((side) => {
    const recorded = input(`recorded-${side}-${blocks}`, (out) => make('rows', out, side, blocks));
    return input(`${kind}-${side}-${blocks}-${ranks}`, (run) => {
      const manifest = JSON.stringify({ ...JSON.parse(fs.readFileSync(path.join(recorded, 'manifest.json'))), ranks });
      for (let rank = 0; rank < ranks; rank++) {
        fs.mkdirSync(path.join(run, `rank_${rank}`, 'step_1'), { recursive: true });
        for (const file of kind === 'shards' ? ['metrics.csv'] : ['metrics.csv', 'step_1/statistic.csv'])
          fs.linkSync(path.join(recorded, 'rank_0', file), path.join(run, `rank_${rank}`, file));
        fs.writeFileSync(path.join(run, `rank_${rank}`, 'manifest.json'), manifest);
      }
      fs.writeFileSync(path.join(run, 'manifest.json'), manifest);
      if (kind === 'shards') make('shards', recorded, run, ranks);
    });
  });
}

/** Prints the time of two runs, and how it grows from runs of a tenth of the size. */
function timeRuns(label, kind, blocks, ranks) {
  const [whole, tenth] = medians(
    [blocks, Math.ceil(blocks / 10)].map((size) => ours('mg-compare', ...runsOf(kind, size, ranks))),
  );
  console.log(`${label}: ${shown(whole)}; ${times(whole, tenth)} a tenth of them`);
}

const manyRows = `${(ROWS_IN_BLOCK * BLOCKS_IN_RANK * RANKS).toLocaleString('en')} rows a run, over ${RANKS} ranks`;
const replicas = () => timeRuns(`${manyRows} that are alike`, 'replicas', BLOCKS_IN_RANK, RANKS);
const shards = () => timeRuns(`${manyRows} that all differ`, 'shards', BLOCKS_IN_RANK, RANKS);

function layers() {
  const blocks = scaled(8700);
  timeRuns(`${(3 * blocks).toLocaleString('en')} layers on one rank`, 'replicas', blocks, 1);
}

function start() {
  const runs = ['pytorch', 'mindspore'].map((name) => path.join(__dirname, '..', 'test', 'fixtures', 'runs', name));
  const jobs = [[process.execPath, '-e', ''], ours('mg-compare', '--help'), ours('mg-compare', ...runs)];
  const [bare, help, small] = medians(jobs, 21).map(({ seconds }) => seconds);
  console.log(
    `over bare node's ${milliseconds(bare)}: --help ${milliseconds(help - bare)}, two small runs ${milliseconds(small - bare)}`,
  );
}

const JOBS = { tensors, dumps, replicas, shards, layers, start };
for (const name of positionals.length > 0 ? positionals : Object.keys(JOBS)) JOBS[name]();
