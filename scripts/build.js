// Builds dist/: the TypeScript sources, and the SIMD kernels from AssemblyScript.
const { spawnSync } = require('node:child_process');
const fs = require('node:fs');
const path = require('node:path');

const root = path.join(__dirname, '..');
const kernelSource = path.join(root, 'src/tensor/assembly/kernels.ts');
const kernelBinary = path.join(root, 'dist/src/tensor/kernels.wasm');

function run(tool, args) {
  const { status } = spawnSync(process.execPath, [require.resolve(tool), ...args], { cwd: root, stdio: 'inherit' });
  if (status !== 0) process.exit(status ?? 1);
}

run('typescript/bin/tsc', []);

const built = fs.statSync(kernelBinary, { throwIfNoEntry: false });
if (!built || built.mtimeMs < fs.statSync(kernelSource).mtimeMs) {
  const flags = ['-O3', '--enable', 'simd', '--runtime', 'stub', '--noAssert', '--importMemory'];
  run('assemblyscript/bin/asc.js', [kernelSource, '-o', kernelBinary, ...flags]);
}

for (const command of Object.values(require('../package.json').bin)) fs.chmodSync(path.join(root, command), 0o755);
