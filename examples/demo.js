// Trains mlp_tfjs.js twice under mg-dump, once with a porting mistake, and compares the runs.
const { spawnSync } = require('node:child_process');
const path = require('node:path');

const root = path.join(__dirname, '..');
const { bin } = require('../package.json');

function run(line, expectedStatus) {
  console.log(`\n$ ${line}`);
  const [command, ...args] = line.split(' ');
  const { status } = spawnSync(process.execPath, [bin[command], ...args], { cwd: root, stdio: 'inherit' });
  if (status !== expectedStatus) process.exit(1);
}

run('mg-dump -o demo-runs/run-a --overwrite --seed 1 -- node examples/mlp_tfjs.js', 0);
run('mg-dump -o demo-runs/run-b --overwrite --seed 1 -- node examples/mlp_tfjs.js --port', 0);
run('mg-compare demo-runs/run-a demo-runs/run-b --html demo-runs/report.html --overwrite', 1);
console.log('\nOpen demo-runs/report.html in a browser for the full report.');
