// Times mg-convert on a checkpoint of 4.1 GiB with one tensor of 2.1 GiB, beside copying the file and beside the usual
// Python script. It needs 13 GiB of free disk, and as much memory for the script. Usage: node bench/convert.js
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
  if (check) timed(ours('mg-compare', at('in.pth'), output)); // It throws unless they are aligned.
  fs.rmSync(output);
  return result;
}

timed([PYTHON, peer, 'make', at('in.pth')]);
const rounds = Array.from({ length: ROUNDS }, (_, round) => Object.values(JOBS).map((job) => time(job, round === 0)));
const medians = Object.keys(JOBS).map((_, job) => medianRound(rounds.map((round) => round[job])));
medians.forEach(({ seconds, megabytes }, job) =>
  console.log(
    `${Object.keys(JOBS)[job]}: ${seconds.toFixed(1)} s, ${(seconds / medians[0].seconds).toFixed(1)}× cp${megabytes ? `, ${megabytes} MB` : ''}`,
  ),
);
