// The real @tensorflow/tfjs-node-gpu, on a libtensorflow without CUDA. scripts/tfjs-gpu.js sets it up.
const fs = require('node:fs');
const path = require('node:path');
const { LIBRARIES, NEW_NODE, PROJECT } = require('../../scripts/tfjs-gpu');
const { commandFile, expectClose, mgCompare, mgRun, recordRun, ROOT, run, scratch } = require('../helpers');

const at = scratch();
const example = (...parts) => path.join(ROOT, 'examples', ...parts);
const MIXED = path.join(ROOT, 'test', 'scripts', 'mixed_model.js');
const GRAPH = ['--graph', example('mg', 'graph.json'), '--json'];
const env = { ...process.env, LD_LIBRARY_PATH: LIBRARIES, TF_CPP_MIN_LOG_LEVEL: '3' };
const options = (more) => ({ cwd: PROJECT, env: { ...env, ...more } });

function node(args, program = process.execPath) {
  const { status, stdout, stderr } = run(program, args, options());
  if (status !== 0) throw new Error(stderr);
  return { stderr, lines: stdout.trim().split('\n').map(JSON.parse) };
}

test('a model of convolutions, a graph layer and mG trains as on wasm', () => {
  const [gpu, wasm] = node([MIXED, 'gpu', 'wasm']).lines;
  expect([gpu.backend, wasm.backend]).toEqual(['gpu', 'wasm']);
  expectClose(gpu.losses, wasm.losses, 1e-4);
});

test('every graph layer gives the results and gradients of wasm', () => {
  const [gpu, wasm] = node([path.join(__dirname, 'layers.js'), 'gpu', 'wasm']).lines;
  expect(Object.keys(wasm).length).toBeGreaterThan(20);
  const differs = (name) =>
    gpu[name].length !== wasm[name].length ||
    wasm[name].some((value, k) => !(Math.abs(gpu[name][k] - value) <= 1e-4 * (1 + Math.abs(value))));
  expect(Object.keys(wasm).filter(differs)).toEqual([]);
});

test.each([
  [example('mg', 'ctl.mg'), []],
  ['fix D = i in min(D, D ; <plus|min[inf])', []],
  ['shift[16777217] ; mul(i, const[3]) ; concat(<|sum, |>max, total, relu)', ['--type', 'int32']],
])('mg-run %s gives the result of wasm', (program, flags) => {
  const on = (backend) => mgRun([program, ...GRAPH, ...flags, '--verbose', '--backend', backend], options());
  const stdout = on('wasm').stdout;
  expect(on('gpu')).toMatchObject({ status: 0, stdout, stderr: expect.stringContaining('backend: gpu') });
});

describe('the probe', () => {
  const record = (name, args, more, flags = ['--seed', '1']) =>
    recordRun(at(name), [process.execPath, ...args], [...flags, '--level', 'tensors'], options(more));

  test("finds a script on the package aligned with the cpu backend's run, and places a fault in it", () => {
    const root = JSON.stringify(path.join(PROJECT, 'node_modules', '@tensorflow', 'tfjs-node-gpu'));
    fs.writeFileSync(
      at('load.js'),
      `const tf = require(${root}); process.on('exit', () => console.log('on', tf.getBackend()));`,
    );
    const [script, loaded] = [example('mlp_tfjs.js'), ['-r', at('load.js')]];
    record('cpu', [script], {}, ['--seed', '1', '--steps', 'all']);
    // Loading the package draws random numbers, so the same seed would not give the same weights.
    const replay = ['--replay', at('cpu'), '--steps', 'all'];
    expect(record('gpu', [...loaded, script], {}, replay).stdout).toContain('on tensorflow');
    record('port', [...loaded, script, '--port'], {}, replay);
    expect(mgCompare([at('cpu'), at('gpu')]).stdout).toMatch(/^ALIGNED/);
    expect(mgCompare([at('cpu'), at('port')])).toMatchObject({
      status: 1,
      stdout: expect.stringContaining('block2_norm'),
    });
  });

  test('finds mG and the layers aligned with wasm', () => {
    for (const backend of ['wasm', 'gpu']) record(`mixed-${backend}`, [MIXED], { MG_BACKEND: backend });
    expect(mgCompare([at('mixed-wasm'), at('mixed-gpu')]).stdout).toMatch(/^ALIGNED/);
  });
});

describe('the choice', () => {
  const report = `console.log(JSON.stringify([require(${JSON.stringify(path.join(ROOT, 'dist/src/mg'))}).currentBackend(),
    Object.keys(require.cache).some((file) => file.includes('tfjs-node-gpu'))]))`;
  const withDriver = `const fs = require('node:fs'), { existsSync } = fs;
    fs.existsSync = (file) => file === '/dev/nvidiactl' || existsSync(file);
    delete process.env.CUDA_VISIBLE_DEVICES;`;
  const withGpu = `const Module = require('node:module'), { load } = Module.prototype;
    Module.prototype.load = function (file) {
      load.call(this, file);
      if (file.endsWith('tfjs_binding.node')) this.exports = Object.create(this.exports, { isUsingGpuDevice: { value: () => true } });
    };`;

  test('without a GPU it is wasm, and the package is not even loaded', () => {
    const script = `process.env.CUDA_VISIBLE_DEVICES = ''; ${report}`;
    expect(node(['-e', script])).toEqual({ stderr: '', lines: [['wasm', false]] });
  });

  test('with a driver that libtensorflow cannot use it is wasm, with a warning', () => {
    expect(node(['-e', withDriver + report])).toEqual({
      stderr: expect.stringContaining('finds no GPU'),
      lines: [['wasm', true]],
    });
  });

  test('with a binding that reports a GPU it is the package', () => {
    expect(node(['-e', withDriver + withGpu + report]).lines).toEqual([['gpu', true]]);
  });

  test('a seed gives the same numbers on it, though it is loaded after the seed is set', () => {
    const script = (backend) => `const mg = require(${JSON.stringify(path.join(ROOT, 'dist/src/mg'))});
      mg.seedAll(1); mg.useBackend('${backend}'); console.log(Math.random())`;
    expect(node(['-e', script('gpu')]).lines).toEqual(node(['-e', script('wasm')]).lines);
  });

  test('a program that imports the package itself keeps it', () => {
    expect(node(['-r', '@tensorflow/tfjs-node-gpu', '-e', report]).lines).toEqual([['gpu', true]]);
  });

  test('on Node 24 the package fails, so it is wasm, and asking for the package is refused', () => {
    const alone = run(NEW_NODE, ['-e', "require('@tensorflow/tfjs-node-gpu').scalar(1).square()"], options());
    expect(alone.stderr).toContain('isNullOrUndefined');
    expect(node(['-e', withDriver + withGpu + report], NEW_NODE).lines).toEqual([['wasm', false]]);
    expect(run(NEW_NODE, [commandFile('mg-run'), 'i', ...GRAPH, '--backend', 'gpu'], options())).toMatchObject({
      status: 2,
      stderr: expect.stringContaining('does not run on Node 23'),
    });
  });
});
