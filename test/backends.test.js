// Importing the package leaves TF.js as the program has set it up. Each case needs a process of its own.
const path = require('node:path');
const { exports: subpaths } = require('../package.json');
const { expectClose, ROOT, run } = require('./helpers');

const ENTRIES = Object.keys(subpaths)
  .filter((key) => !key.endsWith('.json'))
  .map((key) => `mg-align${key.slice(1)}`);

/** The JSON lines that a program prints. It must print no warning. */
function linesOf(...args) {
  const { stdout, stderr } = run(process.execPath, args, { cwd: ROOT });
  expect(stderr).toBe('');
  return stdout.trim().split('\n').map(JSON.parse);
}

test('no entry point changes the backend or a flag, or replaces a kernel or a gradient', () => {
  const script = `
    const tf = require('@tensorflow/tfjs-core');
    require('@tensorflow/tfjs-backend-cpu');
    require('@tensorflow/tfjs-backend-wasm');
    tf.registerGradient({ kernelName: 'Relu', gradFunc: (dy) => ({ x: () => dy }) });
    tf.setBackend('wasm').then(() => {
      tf.square(1); // A flag gets its default when it is first read.
      const [kernels, gradient] = [['cpu', 'wasm'].flatMap(tf.getKernelsForBackend), tf.getGradient('Relu')];
      const [backend, flags] = [tf.backend(), JSON.stringify(tf.env().getFlags())];
      ${JSON.stringify(ENTRIES)}.forEach(require);
      console.log(JSON.stringify({
        kernels: kernels.length > 300,
        replaced: kernels.filter((one) => tf.getKernel(one.kernelName, one.backendName) !== one),
        kept: [tf.backend() === backend, tf.getGradient('Relu') === gradient, JSON.stringify(tf.env().getFlags()) === flags],
        sum: require('mg-align/mg').segmentSum(tf.tensor([1, 2, 4]), [1, 0, 1], 2).arraySync(),
      }));
    });`;
  expect(linesOf('-e', script)).toEqual([{ kernels: true, replaced: [], kept: [true, true, true], sum: [2, 5] }]);
});

const [CPU, WASM] = ['cpu', 'wasm'].map((name) => `@tensorflow/tfjs-backend-${name}`);

test.each([
  [['mg-align/mg'], 'wasm'],
  [[CPU, 'mg-align/mg'], 'cpu'],
  [['mg-align/nn', CPU], 'cpu'],
  [[CPU, 'mg-align/mg', WASM], 'wasm'],
])('after importing %j, the first operation runs on %s, without an await', (modules, backend) => {
  const script = `
    ${JSON.stringify(modules)}.forEach(require);
    const { tf } = require('mg-align/mg');
    tf.env().set('PROD', true); // Silences the cpu backend's advice.
    console.log(JSON.stringify([tf.scalar(2).square().arraySync(), tf.getBackend()]));`;
  expect(linesOf('-e', script)).toEqual([[4, backend]]);
});

test("convolutions, an embedding, a graph layer and mG train as one model, with the cpu backend's losses on wasm", () => {
  const [wasm, cpu] = linesOf(path.join(__dirname, 'scripts', 'mixed_model.js'), 'wasm', 'cpu');
  expect([wasm.backend, cpu.backend]).toEqual(['wasm', 'cpu']);
  expect(cpu.losses.at(-1)).toBeLessThan(0.95 * cpu.losses[0]);
  expectClose(wasm.losses, cpu.losses, 1e-4);
});
