// Sets up .venv-tfjs-gpu with the real @tensorflow/tfjs-node-gpu, on Linux. The package's installer downloads libtensorflow
// and a binding; here the first is conda-forge's build for the CPU, and the second is compiled from the package's source.
// It needs micromamba and g++, and does nothing if the folder is up to date.
// Usage: node scripts/tfjs-gpu.js
const { execFileSync } = require('node:child_process');
const fs = require('node:fs');
const path = require('node:path');

const NPM_PACKAGE = '@tensorflow/tfjs-node-gpu';
const VERSION = '4.22.0';
/** With a Node on which the package cannot run, and whose headers serve for the binding. */
const CONDA_PACKAGES = ['libtensorflow=2.19.1=cpu*', 'nodejs=24'];
const FOLDER = path.join(__dirname, '..', '.venv-tfjs-gpu');
const [CONDA, PROJECT] = ['conda', 'project'].map((name) => path.join(FOLDER, name));

function setUp() {
  const run = (program, args, cwd) => execFileSync(program, args, { cwd, stdio: 'inherit' });
  fs.rmSync(FOLDER, { recursive: true, force: true });
  fs.mkdirSync(PROJECT, { recursive: true });
  const channel = ['--override-channels', '--channel', 'conda-forge'];
  run('micromamba', ['create', '--yes', '--quiet', '--prefix', CONDA, ...channel, ...CONDA_PACKAGES]);
  fs.writeFileSync(path.join(PROJECT, 'package.json'), '{ "private": true }');
  run('npm', ['install', '--ignore-scripts', '--silent', '--prefix', PROJECT, `${NPM_PACKAGE}@${VERSION}`], PROJECT);

  // A program has one copy of TF.js's core, layers and cpu backend, so the package gets the checkout's.
  for (const name of ['tfjs-core', 'tfjs-layers', 'tfjs-backend-cpu'])
    fs.rmSync(path.join(PROJECT, 'node_modules', '@tensorflow', name), { recursive: true });

  const root = path.join(PROJECT, 'node_modules', NPM_PACKAGE);
  const sources = fs.readdirSync(path.join(root, 'binding')).filter((file) => file.endsWith('.cc'));
  const [include, lib] = ['include', 'lib'].map((name) => path.join(CONDA, name));
  fs.mkdirSync(path.join(root, 'lib', 'napi-v8'), { recursive: true });
  const compile = ['-std=c++17', '-O1', '-w', '-shared', '-fPIC', '-DNODE_GYP_MODULE_NAME=tfjs_binding'];
  const headers = [`-I${path.join(include, 'node')}`, `-I${include}`];
  const link = [`-L${lib}`, '-ltensorflow', '-ltensorflow_framework', '-o', '../lib/napi-v8/tfjs_binding.node'];
  run('g++', [...compile, ...headers, ...sources, ...link], path.join(root, 'binding'));
}

if (require.main === module) {
  const [stamp, wanted] = [path.join(FOLDER, 'packages.txt'), [VERSION, ...CONDA_PACKAGES].join('\n')];
  if (!fs.existsSync(stamp) || fs.readFileSync(stamp, 'utf8') !== wanted) {
    setUp();
    fs.writeFileSync(stamp, wanted);
  }
}

module.exports = {
  /** A process that runs in this folder finds the package. */
  PROJECT,
  LIBRARIES: path.join(CONDA, 'lib'),
  NEW_NODE: path.join(CONDA, 'bin', 'node'),
};
