// Makes test/fixtures again with the real frameworks. Run `node scripts/venv.js --all newer-tools` first.
const { execFileSync } = require('node:child_process');
const fs = require('node:fs');
const path = require('node:path');
const { dump, pythonPath } = require('mg-align');
const { PYTHON, pythonOf } = require('../../scripts/venv');

const FAULTS = ['gelu', 'epsilon', 'momentum', 'transposed', 'decay', 'backward', 'batch', 'between'];

async function main() {
  const fixtures = path.join(__dirname, '..', 'fixtures');
  // Relative names keep this machine's paths out of the manifests.
  const options = {
    cwd: __dirname,
    env: { ...process.env, PATH: path.dirname(PYTHON) + path.delimiter + process.env.PATH },
  };
  for (const kind of ['arrays', 'checkpoints', 'logs', 'graphs', 'data', 'optimizers']) {
    fs.rmSync(path.join(fixtures, kind), { recursive: true, force: true });
    const env = { ...options.env, PYTHONPATH: pythonPath() };
    execFileSync('python', [`make_${kind}.py`, path.join(fixtures, kind)], { ...options, env });
  }
  execFileSync('python', ['random_twins.py', path.join(fixtures, 'twins'), '30', '0'], options);
  execFileSync('python', ['geometric_twins.py', path.join(fixtures, 'twins')], options);
  fs.rmSync(path.join(fixtures, 'geometric'), { recursive: true, force: true });
  const references = ['gcn+directed+weighted', 'gat+heads+looped', 'gin+directed', 'sage+batch'];
  execFileSync('python', ['geometric_references.py', path.join(fixtures, 'geometric'), '1', ...references], {
    ...options,
    env: { ...options.env, PYTHONPATH: pythonPath() },
  });
  execFileSync(pythonOf('tensorflow'), ['graph_peers.py', path.join(fixtures, 'graphs', 'peers.json'), '0'], options);
  execFileSync(pythonOf('tensorflow'), ['make_examples.py', path.join(fixtures, 'data', 'examples.tfrecord')], options);
  execFileSync(pythonOf('tensorflow'), ['make_graph_functions.py', path.join(fixtures, 'graphs')], options);
  execFileSync('python', ['make_vocabularies.py', path.join(fixtures, 'data')], options);
  execFileSync(process.execPath, ['make-presets.js'], options);
  fs.rmSync(path.join(fixtures, 'curves'), { recursive: true, force: true });
  execFileSync('python', ['../../bench/real_curves.py', path.join(fixtures, 'curves'), '40', '91'], options);
  for (const args of [['pytorch'], ['mindspore'], ...FAULTS.map((fault) => ['mindspore', fault])]) {
    const output = path.join(fixtures, 'runs', args.at(-1));
    const command = ['python', 'tiny_port.py', ...args];
    const { status } = await dump({ ...options, output, command, steps: args[1] ? '1' : '1,2', overwrite: true });
    if (status !== 0) process.exit(status);
  }
}

main();
