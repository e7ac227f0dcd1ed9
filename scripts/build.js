// Builds dist/: the TypeScript sources, the SIMD kernels from AssemblyScript, and the libraries of the HTML pages.
// `npm ci` and an install from git run it as "postprepare", because npm warns whoever installs a package with "prepare".
const { spawnSync } = require('node:child_process');
const fs = require('node:fs');
const path = require('node:path');

const root = path.join(__dirname, '..');

function run(tool, args) {
  const { status } = spawnSync(process.execPath, [require.resolve(tool), ...args], { cwd: root, stdio: 'inherit' });
  if (status !== 0) process.exit(status ?? 1);
}

run('typescript/bin/tsc', []);
require('./declarations')(root);

for (const folder of ['src/tensor', 'src/runtime']) {
  const [source, binary] = [`${folder}/assembly/kernels.ts`, `dist/${folder}/kernels.wasm`];
  const changed = (file) => fs.statSync(path.join(root, file), { throwIfNoEntry: false })?.mtimeMs ?? 0;
  const flags = ['-O3', '--enable', 'simd', '--runtime', 'stub', '--noAssert', '--importMemory'];
  if (changed(binary) < changed(source)) run('assemblyscript/bin/asc.js', [source, '-o', binary, ...flags]);
}

// Pages work offline, so each carries its library, with the licence that must go with it.
const LIBRARIES = { 'force-graph': ['dist/force-graph.min.js'] };
fs.mkdirSync(path.join(root, 'dist/vendor'), { recursive: true });
for (const [name, files] of Object.entries(LIBRARIES)) {
  const read = (file) => fs.readFileSync(path.join(root, 'node_modules', name, file), 'utf8');
  for (const file of files)
    fs.writeFileSync(
      path.join(root, 'dist/vendor', path.basename(file)),
      `/*! ${name}\n${read('LICENSE')}*/\n${read(file)}`,
    );
}

const page = { entryPoints: { report: 'reports/html/page/main.ts' }, outdir: 'dist/vendor', absWorkingDir: root };
const banner = { js: `/*! uPlot\n${fs.readFileSync(path.join(root, 'node_modules/uplot/LICENSE'), 'utf8')}*/` };
require('esbuild').buildSync({ ...page, banner, bundle: true, minify: true, target: 'es2022', logLevel: 'error' });

// src/graph/remote/grpc.ts says why gRPC is bundled.
const licences = ['@grpc/grpc-js', '@js-sdsl/ordered-map'].map(
  (name) => `/*! ${name}\n${fs.readFileSync(path.join(root, 'node_modules', name, 'LICENSE'), 'utf8')}*/`,
);
require('esbuild').buildSync({
  entryPoints: { grpc: require.resolve('@grpc/grpc-js') },
  outdir: path.join(root, 'dist/vendor'),
  external: ['@grpc/proto-loader'],
  banner: { js: licences.join('\n') },
  platform: 'node',
  bundle: true,
  logLevel: 'error',
});

for (const command of Object.values(require('../package.json').bin)) fs.chmodSync(path.join(root, command), 0o755);
