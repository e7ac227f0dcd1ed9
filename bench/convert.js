// Times mg-convert on a checkpoint of 4.1 GiB with one tensor of 2.1 GiB, beside copying the file and beside the usual
// Python script. It needs 13 GiB of free disk, and as much memory for the script. Then it times merging 4 GiB of shards.
// Usage: node bench/convert.js [file | shards [GIB]]
const fs = require('node:fs');
const path = require('node:path');
const { PYTHON } = require('../scripts/venv');
const { medianRound, ours, scratchFolder, timed } = require('./timing');

const ROUNDS = 3;
const folder = scratchFolder();
const at = (name) => path.join(folder, name);
const peer = path.join(__dirname, 'convert_peer.py');

const JOBS = {
  cp: ['cp', '--reflink=never', at('in.pth'), at('out.pth')],
  'torch.load + save_checkpoint': [PYTHON, peer, 'convert', at('in.pth'), at('out.ckpt')],
  'mg-convert to .ckpt': ours('mg-convert', at('in.pth'), at('out.ckpt')),
  'mg-convert to .safetensors': ours('mg-convert', at('in.pth'), at('out.safetensors')),
  'mg-convert to .pth': ours('mg-convert', at('in.pth'), at('out.pth')),
  'mg-convert to .ckpt, bfloat16': ours('mg-convert', at('in.pth'), at('out.ckpt'), '--dtype', 'bfloat16'),
};

/** Each job starts with the input in the page cache and nothing waiting to be written. */
function time(job, check) {
  timed(['sync']);
  const result = timed(job);
  const output = at(fs.readdirSync(folder).find((name) => name.startsWith('out.')));
  check?.(output);
  fs.rmSync(output, { recursive: true });
  return result;
}

/** The first job is the copy. `check` throws unless an output is right. */
function report(jobs, check) {
  const rounds = Array.from({ length: ROUNDS }, (_, round) =>
    Object.values(jobs).map((job, index) => time(job, round === 0 && index > 0 ? check : undefined)),
  );
  const medians = Object.keys(jobs).map((_, job) => medianRound(rounds.map((round) => round[job])));
  medians.forEach(({ seconds, megabytes }, job) =>
    console.log(
      `${Object.keys(jobs)[job]}: ${seconds.toFixed(1)} s, ${(seconds / medians[0].seconds).toFixed(1)}× cp${megabytes ? `, ${megabytes} MB` : ''}`,
    ),
  );
}

const [part, gibibytes = '4'] = process.argv.slice(2);
if (part !== 'shards') {
  timed([PYTHON, peer, 'make', at('in.pth')]);
  report(JOBS, (output) => timed(ours('mg-compare', at('in.pth'), output)));
  fs.rmSync(at('in.pth'));
}
for (const [axis, cut] of (part === 'file' ? [] : ['rows', 'columns']).entries()) {
  const maker = [PYTHON, path.join(__dirname, 'make_shards.py')];
  timed([...maker, at('shards'), String(axis), gibibytes]);
  const jobs = {
    'cp of the shards': ['cp', '-r', '--reflink=never', at('shards'), at('out.shards')],
    [`mg-convert merging shards of ${cut}`]: ours('mg-convert', at('shards'), at('out.safetensors')),
  };
  report(jobs, (output) => timed([...maker, '--check', output]));
  fs.rmSync(at('shards'), { recursive: true });
}
