// The package as others get it: from `npm pack` and from a git URL, installed outside the checkout.
const fs = require('node:fs');
const path = require('node:path');
const { pathToFileURL } = require('node:url');
const { exports: subpaths } = require('../../package.json');
const { fixture, ROOT, run, scratch } = require('../helpers');

const at = scratch();
const env = Object.fromEntries(
  Object.entries(process.env).filter(([name]) => !/^npm_(package|lifecycle|config_local)/.test(name)),
);

const names = Object.keys(subpaths)
  .filter((key) => !key.endsWith('.json'))
  .map((key) => `mg-align${key.slice(1)}`);

function succeed(cwd, program, ...args) {
  const { status, stdout, stderr } = run(program, args, { cwd, env });
  if (status !== 0) throw new Error(`${program} ${args.join(' ')}:\n${stdout}${stderr}`);
  return stdout;
}

const SOURCES = {
  tarball: () => at(succeed(ROOT, 'npm', 'pack', '--silent', '--pack-destination', at()).trim().split('\n').at(-1)),
  git: () => `git+${pathToFileURL(ROOT)}`,
};

describe.each(Object.keys(SOURCES))('installed from a %s', (source) => {
  const folder = at(`${source} 项目`);
  const bin = (name) => path.join(folder, 'node_modules', '.bin', name);

  let installed;
  beforeAll(() => {
    fs.mkdirSync(folder);
    fs.writeFileSync(path.join(folder, 'package.json'), '{ "private": true }');
    installed = run('npm', ['install', '--prefer-offline', SOURCES[source]()], { cwd: folder, env });
  });

  test('npm has no warning about it', () => {
    expect(installed).toMatchObject({
      status: 0,
      stderr: expect.not.stringMatching(/warn (deprecated|install-scripts|EBADENGINE)/),
    });
  });

  test('mg-dump and mg-compare work on TF.js', () => {
    fs.copyFileSync(path.join(ROOT, 'examples', 'mlp_tfjs.js'), path.join(folder, 'train.js'));
    succeed(folder, bin('mg-dump'), '-o', 'a', '--seed', '1', '--', 'node', 'train.js');
    succeed(folder, bin('mg-dump'), '-o', 'b', '--seed', '1', '--level', 'tensors', '--', 'node', 'train.js', '--port');
    expect(run(bin('mg-compare'), ['a', 'b'], { cwd: folder })).toMatchObject({
      status: 1,
      stdout: expect.stringContaining('block2_norm'),
    });
  });

  test('mg-convert works', () => {
    succeed(folder, bin('mg-convert'), fixture('checkpoints', 'net.pth'), 'net.ckpt');
    expect(succeed(folder, bin('mg-compare'), fixture('checkpoints', 'net.pth'), 'net.ckpt')).toMatch(/^ALIGNED/);
  });

  test('mg-data works', () => {
    succeed(folder, bin('mg-data'), 'convert', fixture('data', 'images'), 'images.mindrecord');
    expect(succeed(folder, bin('mg-compare'), fixture('data', 'images'), 'images.mindrecord')).toMatch(/^ALIGNED/);
  });

  test('mg-run works, and draws', () => {
    const graph = path.join(ROOT, 'examples', 'mg', 'graph.json');
    expect(succeed(folder, bin('mg-run'), 'total', '--graph', graph, '--json', '--draw', 'g.html')).toMatch(
      '[[[8],[8],',
    );
  });

  test('the Python probe is in the package, whole', () => {
    const probe = (root) => fs.readdirSync(root, { recursive: true }).filter((file) => /\.(py|typed)$/.test(file));
    expect(probe(succeed(folder, bin('mg-dump'), '--python-path').trim())).toEqual(
      probe(path.join(ROOT, 'dump', 'python')),
    );
    const script = 'import mg_align, random; print(mg_align.__file__, random.random())';
    const args = ['-o', 'python', '--seed', '1', '--', 'python3', '-c', script];
    // The script has no model, so mg-dump says that it recorded nothing.
    expect(run(bin('mg-dump'), args, { cwd: folder, env })).toMatchObject({
      status: 125,
      stdout: expect.stringMatching(/node_modules.mg-align.* 0\.13436424411240122\n$/),
    });
  });

  test('every subpath loads, by import and by require', () => {
    const script = `for (const name of ${JSON.stringify(names)}) import(name).then((module) => {
      const missing = Object.keys(require(name)).filter((key) => module[key] !== require(name)[key]);
      if (missing.length > 0) throw new Error(name + ' lacks ' + missing);
    })`;
    succeed(folder, 'node', '-e', script);
  });

  // Both sources are built in the same way, so one is enough.
  if (source !== 'tarball') return;

  const tsc = (...args) => {
    const flags = ['--noEmit', '--strict', '--target', 'es2022'];
    return succeed(folder, 'node', require.resolve('typescript/bin/tsc'), ...flags, ...args);
  };

  test('the types of every subpath compile under --strict, for ESM and CommonJS', () => {
    const imports = names.map((name, index) => `export * as m${index} from '${name}';\n`).join('');
    const typed = imports + fs.readFileSync(path.join(__dirname, 'typed-use.ts'), 'utf8');
    for (const file of ['use.mts', 'use.cts']) fs.writeFileSync(path.join(folder, file), typed);
    expect(tsc('--module', 'nodenext', 'use.mts', 'use.cts')).toBe('');
  });

  test.each(['nodenext', 'commonjs'])("a program's own import of tfjs-layers mixes with ours, as %s", (module) => {
    const typed = `import { layers, sequential } from '@tensorflow/tfjs-layers';
      import { PsiLocal, tf } from 'mg-align/mg';
      new PsiLocal(layers.dense({ units: 1 }));
      sequential().add(tf.layers.dense({ units: 1 }));
      // @ts-expect-error: the types are real
      sequential().add(1);`;
    fs.writeFileSync(path.join(folder, 'mixed.ts'), typed);
    // That import has always needed skipLibCheck.
    expect(tsc('--module', module, '--skipLibCheck', 'mixed.ts')).toBe('');
  });
});
