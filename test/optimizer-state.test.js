// mg-convert on training checkpoints, and on what an earlier conversion left behind.
const { spawnSync } = require('node:child_process');
const fs = require('node:fs');
const tf = require('@tensorflow/tfjs-core');
const { layers, sequential } = require('@tensorflow/tfjs-layers');
require('@tensorflow/tfjs-backend-cpu');
const { convert, readCheckpoint, readValues } = require('mg-align');
const { fixture, scratch } = require('./helpers');

const at = scratch();
const saved = (...name) => fixture('optimizers', ...name);
const namesOf = ({ tensors }) => tensors.map(({ name }) => name);

test.each(fs.readdirSync(saved('stock')))('the state of %s is left out', async (file) => {
  expect(namesOf(await convert(saved('stock', file), at('out.pth'), { dryRun: true }))).toEqual(['0.weight', '0.bias']);
});

test('only the state of Adam and SGD is converted', async () => {
  const converted = [];
  for (const file of fs.readdirSync(saved('stock')))
    await convert(saved('stock', file), at('out.pth'), { optimizer: 'pytorch', dryRun: true }).then(
      () => converted.push(file.replace(/^\w+\.|\.ckpt$/g, '')),
      ({ message }) => expect(message).toContain('neither Adam nor SGD'),
    );
  expect(new Set(converted)).toEqual(
    new Set(['Adam', 'AdamW', 'AdamWeightDecay', 'AdamOffload', 'LazyAdam', 'SGD', 'Momentum']),
  );
  await expect(convert(saved('rmsprop.pth'), at('out.ckpt'), { optimizer: 'nn.Adam' })).rejects.toThrow('square_avg');
  await expect(convert(saved('adam.pth'), at('out.ckpt'), { optimizer: 'nn.SGD' })).rejects.toThrow('cannot use');
});

test.each(['adam', 'sgd', 'rmsprop', 'adagrad', 'adadelta', 'momentum'])(
  "the state of TF.js's %s is left out",
  async (name) => {
    await tf.setBackend('cpu');
    const model = sequential({ layers: [layers.dense({ units: 2, inputShape: [3], name: 'fc' })] });
    model.compile({ optimizer: tf.train[name](0.1, 0.9), loss: 'meanSquaredError' });
    await model.trainOnBatch(tf.ones([1, 3]), tf.ones([1, 2]));
    const write = async ({ weightSpecs, weightData, modelTopology }) => {
      fs.writeFileSync(at(`${name}.bin`), Buffer.from(weightData));
      const weightsManifest = [{ paths: [`${name}.bin`], weights: weightSpecs }];
      fs.writeFileSync(at(`${name}.json`), JSON.stringify({ modelTopology, weightsManifest }));
    };
    await model.save(tf.io.withSaveHandler(write), { includeOptimizer: true });
    expect((await readCheckpoint(at(`${name}.json`))).tensors.size).toBeGreaterThan(2);
    expect(namesOf(await convert(at(`${name}.json`), at('out.pth'), { dryRun: true }))).toEqual([
      'fc.weight',
      'fc.bias',
    ]);
  },
);

test.each(['adam.pth', 'named-groups.pth'])("Adam's state in %s follows each weight", async (file) => {
  await convert(saved(file), at(`${file}.ckpt`), { optimizer: 'nn.Adam', dtype: 'float16' });
  const { tensors } = await readCheckpoint(at(`${file}.ckpt`));
  const first = async (name) => (await readValues(tensors.get(name)))[0];
  // Two steps with a gradient g leave (1 - beta²) g and (1 - beta²) g².
  for (const [index, name] of ['0.weight', '0.bias', '1.gamma', '1.beta'].entries()) {
    expect(await first(`moment1.${name}`)).toBe(0.75 * (index + 1));
    expect(await first(`moment2.${name}`)).toBe(0.4375 * (index + 1) ** 2);
  }
  expect(await Promise.all(['global_step', 'beta1_power', 'beta2_power'].map(first))).toEqual([2, 0.25, 0.5625]);
  expect(tensors.get('moment2.0.weight')).toMatchObject({ dtype: 'float32', shape: [3, 2, 1, 2] });
});

test('state without names is refused where its groups hide the order', async () => {
  await expect(convert(saved('groups.pth'), at('out.ckpt'), { optimizer: 'nn.Adam' })).rejects.toThrow(
    /groups\.pth.*shape \[3\].*named_parameters/,
  );
});

test('a conversion removes what a dead one left, and nothing of a living one', async () => {
  const dead = spawnSync(process.execPath, ['-e', '']).pid;
  const others = [`.again.ckpt.${process.ppid}-0.partial`, `.other.ckpt.${dead}-0.partial`];
  fs.mkdirSync(at('leftovers'));
  for (const name of [`.again.ckpt.${dead}-0.partial`, ...others]) fs.writeFileSync(at('leftovers', name), 'half');
  await convert(saved('adam.pth'), at('leftovers', 'again.ckpt'));
  expect(fs.readdirSync(at('leftovers')).sort()).toEqual([...others, 'again.ckpt']);
});
