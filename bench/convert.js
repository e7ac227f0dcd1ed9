// Times mg-convert on a checkpoint of 4.1 GiB with one tensor of 2.1 GiB, beside copying the file and beside the usual
// Python script. It needs 13 GiB of free disk, and as much memory for the script. Usage: node bench/convert.js
const { execFileSync } = require('node:child_process');
const fs = require('node:fs');
const os = require('node:os');
const path = require('node:path');
const { bin } = require('../package.json');
const { PYTHON } = require('../scripts/venv');

const ROUNDS = 3;
const folder = fs.mkdtempSync(path.join(os.tmpdir(), 'mg-bench-'));
const at = (name) => path.join(folder, name);
const peer = path.join(__dirname, 'convert_peer.py');
const command = (name, ...args) => [
  process.execPath,
  ['-r', at('peak.js'), path.join(__dirname, '..', bin[name]), ...args],
];
const run = (program, args) => String(execFileSync(program, args, { stdio: ['ignore', 'pipe', 'ignore'] }));

const JOBS = {
  cp: ['cp', ['--reflink=never', at('in.pth'), at('out.pth')]],
  'torch.load + save_checkpoint': [PYTHON, [peer, 'convert', at('in.pth'), at('out.ckpt')]],
  'mg-convert to .ckpt': command('mg-convert', at('in.pth'), at('out.ckpt')),
  'mg-convert to .safetensors': command('mg-convert', at('in.pth'), at('out.safetensors')),
  'mg-convert to .pth': command('mg-convert', at('in.pth'), at('out.pth')),
  'mg-convert to .ckpt, bfloat16': command('mg-convert', at('in.pth'), at('out.ckpt'), '--dtype', 'bfloat16'),
};

/** Each job starts with the input in the page cache and nothing waiting to be written. */
function time([program, args], check) {
  run('sync', []);
  const started = performance.now();
  const kilobytes = Number(run(program, args));
  const seconds = (performance.now() - started) / 1000;
  const output = at(fs.readdirSync(folder).find((name) => name.startsWith('out.')));
  if (check) run(...command('mg-compare', at('in.pth'), output)); // It throws unless they are aligned.
  fs.rmSync(output);
  return { seconds, kilobytes };
}

try {
  fs.writeFileSync(at('peak.js'), "process.on('exit', () => console.log(process.resourceUsage().maxRSS));");
  run(PYTHON, [peer, 'make', at('in.pth')]);
  const rounds = Array.from({ length: ROUNDS }, (_, round) => Object.values(JOBS).map((job) => time(job, round === 0)));
  const medians = Object.keys(JOBS).map(
    (_, job) => rounds.map((round) => round[job]).sort((a, b) => a.seconds - b.seconds)[ROUNDS >> 1],
  );
  const rounded = (value) => Number(value.toFixed(2));
  const rows = medians.map(({ seconds, kilobytes }, job) => [
    Object.keys(JOBS)[job],
    {
      seconds: rounded(seconds),
      'time of cp': rounded(seconds / medians[0].seconds),
      'speed of the script': rounded(medians[1].seconds / seconds),
      ...(kilobytes && { 'peak MB': Math.round((kilobytes * 1024) / 1e6) }),
    },
  ]);
  console.table(Object.fromEntries(rows));
} finally {
  fs.rmSync(folder, { recursive: true });
}
