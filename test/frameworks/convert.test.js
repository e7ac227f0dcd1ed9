// What mg-convert writes, loaded and run by PyTorch, MindSpore, safetensors and TF.js.
const fs = require('node:fs');
const path = require('node:path');
const tf = require('@tensorflow/tfjs-core');
const { layers, loadLayersModel, sequential } = require('@tensorflow/tfjs-layers');
require('@tensorflow/tfjs-backend-cpu');
const { compare, convert } = require('mg-align');
const { contentsOf, run, scratch } = require('../helpers');
const { env, PYTHON, SCRIPTS } = require('./helpers');

const at = scratch();
const convertIn = (input, output, options) => convert(at(input), at(output), options);

function python(script, argument) {
  const { status, stdout, stderr } = run(PYTHON, [path.join(SCRIPTS, script), argument], { cwd: at(), env });
  if (status !== 0) throw new Error(stderr);
  return JSON.parse(stdout.split('\n').findLast((line) => line.startsWith('{')) ?? 'null');
}

describe('between PyTorch and MindSpore', () => {
  let results;

  beforeAll(async () => {
    python('convert_models.py', 'save');
    for (const name of ['resnet', 'mixed']) {
      await convertIn(`${name}.pth`, `${name}.ckpt`);
      await convertIn(`${name}.ckpt`, `${name}-back.pth`);
    }
    await convertIn('resnet.pth', 'renamed.ckpt', { like: at('renamed-init.ckpt') });
    await convertIn('typed.pth', 'typed.ckpt', { crc: true });
    await convertIn('newer.pth', 'newer.safetensors');
    await convertIn('newer.safetensors', 'newer-back.pth');
    await convertIn('mixed.pth', 'mixed.npz');
    await convertIn('mixed.pth', 'mixed-bf16.pth', { dtype: 'bfloat16' });
    await convertIn('mixed.ckpt', 'mixed-ms.safetensors');
    await convert(at('mixed.pth'), `${at('shards')}/`, { shardSize: 2000 });
    results = python('convert_models.py', 'check');
  });

  test.each(['resnet', 'renamed', 'mixed'])(
    '%s loads in MindSpore with nothing missing, and computes the same',
    (name) => {
      expect(results[name]).toMatchObject({ missing: [], surplus: [] });
      expect(results[name].error).toBeLessThan(1e-5);
    },
  );

  test('every format gives PyTorch, safetensors and NumPy the same bits', () => {
    expect(results.differing).toEqual({
      resnet: [],
      mixed: [],
      pth: [],
      safetensors: [],
      shards: [],
      npz: [],
      bfloat16: [],
    });
    expect(results.shards).toBeGreaterThan(2);
  });

  test('MindSpore reads every dtype, our CRC and our safetensors', async () => {
    expect(await contentsOf(at('typed-again.ckpt'))).toEqual(await contentsOf(at('typed.pth')));
    expect(results['mindspore reads safetensors']).toBe(Object.keys(await contentsOf(at('mixed.ckpt'))).length);
  });

  test('mg-compare pairs all of ResNet-50 across the renaming', async () => {
    expect(await compare(at('resnet.pth'), at('renamed.ckpt'))).toMatchObject({
      verdict: 'aligned',
      coverage: { paired: 267, onlyA: 0, onlyB: 0 },
    });
  });
});

describe('a Llama with grouped-query attention', () => {
  const PRESETS = [
    'meta',
    'megatron',
    'megatron-te',
    'mindformers-mcore',
    'mindformers-mcore-inference',
    'mindformers-legacy',
    'mindformers-legacy-fused',
  ];
  const CASES = PRESETS.flatMap((preset) => [1, 2].map((tp) => [preset, tp]));
  const shardsOf = (preset, tp) =>
    at('converted', `${preset} ${tp}`, `{rank:02}${preset.startsWith('mind') ? '.ckpt' : '.pt'}`);
  const config = at('llama', 'config.json');
  let results;

  beforeAll(async () => {
    python('convert_llama.py', 'save');
    for (const [to, tp] of CASES) await convert(at('llama'), shardsOf(to, tp), { to, tp });
    await convert(shardsOf('megatron', 2), shardsOf('mindformers-mcore', 4), {
      to: 'mindformers-mcore',
      tp: 4,
      config,
    });
    await convertIn('converted/megatron 1/00.pt', 'converted/mindformers-mcore as-it-is/00.ckpt', { to: 'pytorch' });
    results = python('convert_llama.py', 'check');
  });

  test.each([...CASES, ['mindformers-mcore', 4]])(
    'as %s on %i ranks gives the logits of the original',
    (preset, tp) => {
      const { error, vocabulary } = results[`${preset} ${tp}`];
      expect(error).toBeLessThan(2e-6);
      expect(vocabulary).toBe(preset.startsWith('megatron') ? 128 * tp : tp === 4 ? 52 : 50);
    },
  );

  test("does not when Megatron's rows are taken for those of MindFormers", () => {
    expect(results['mindformers-mcore as-it-is'].error).toBeGreaterThan(0.1);
  });

  test.each(CASES)('comes back from %s on %i ranks bit for bit', async (from, tp) => {
    await convert(shardsOf(from, tp), at('back.safetensors'), { from, to: 'hf', config, overwrite: true });
    expect(await contentsOf(at('back.safetensors'))).toEqual(await contentsOf(at('llama')));
  });

  test('mg-compare sees through the layout, and a wrong config is refused', async () => {
    expect(await compare(at('llama'), at('converted/megatron-te 1/00.pt'))).toMatchObject({
      verdict: 'aligned',
      coverage: { onlyA: 0, onlyB: 0 },
    });
    fs.writeFileSync(
      at('wrong.yaml'),
      'model:\n  model_config: { hidden_size: 24, num_heads: 8, n_kv_heads: 2, head_dim: 6 }\n',
    );
    await expect(convertIn('llama', 'x.pt', { to: 'megatron', config: at('wrong.yaml') })).rejects.toThrow(
      /k_proj.* should be \[12\]/,
    );
  });
});

describe('between PyTorch and TF.js', () => {
  tf.enableProdMode();
  const pixels = () => tf.reshape(tf.sin(tf.range(0, 252)), [2, 3, 6, 7]);
  const INPUTS = {
    image: () => tf.transpose(pixels(), [0, 2, 3, 1]),
    reader: () => tf.cast(tf.add(tf.mul(tf.slice(tf.reshape(pixels(), [2, -1]), [0, 0], [2, 7]), 6), 6), 'int32'),
  };
  const MODELS = {
    image: (name) => [
      layers.conv2d({ name: name('0'), inputShape: [6, 7, 3], filters: 4, kernelSize: [3, 2] }),
      layers.batchNormalization({ name: name('1'), epsilon: 1e-5 }),
      layers.prelu({ name: name('2'), sharedAxes: [1, 2] }),
      layers.depthwiseConv2d({ name: name('3'), kernelSize: 2, depthMultiplier: 2 }),
      layers.conv2dTranspose({ name: name('4'), filters: 5, kernelSize: [2, 2] }),
      layers.flatten(),
      layers.dense({ name: name('6'), units: 7 }),
      layers.dense({ name: name('7'), units: 7 }),
    ],
    reader: (name) => [
      layers.embedding({ name: name('words'), inputDim: 13, outputDim: 5, inputLength: 7 }),
      layers.conv1d({ name: name('line'), filters: 6, kernelSize: 2 }),
      layers.lstm({
        name: name('memory'),
        units: 4,
        recurrentActivation: 'sigmoid',
        recurrentInitializer: 'glorotUniform',
      }),
      layers.layerNormalization({ name: name('norm'), epsilon: 1e-5 }),
      layers.dense({ name: name('out'), units: 4 }),
    ],
  };
  let reference;

  function artifacts(file) {
    const {
      modelTopology,
      weightsManifest: [{ paths, weights }],
    } = JSON.parse(fs.readFileSync(file));
    return { modelTopology, weightSpecs: weights, weightData: new Uint8Array(fs.readFileSync(at(paths[0]))).buffer };
  }

  function save(model, name) {
    return model.save(
      tf.io.withSaveHandler(async ({ modelTopology, weightSpecs, weightData }) => {
        fs.writeFileSync(at(`${name}.bin`), Buffer.from(weightData));
        fs.writeFileSync(
          at(`${name}.json`),
          JSON.stringify({ modelTopology, weightsManifest: [{ paths: [`${name}.bin`], weights: weightSpecs }] }),
        );
        return {};
      }),
    );
  }

  function expectOutputs(model, name, expected) {
    const found = model.predict(INPUTS[name]()).dataSync();
    expect(found).toHaveLength(expected.length);
    expect(Math.hypot(...expected.map((x, i) => x - found[i])) / Math.hypot(...expected)).toBeLessThan(1e-5);
  }

  beforeAll(() => {
    reference = python('convert_keras_twin.py', 'twin-');
  });

  test.each(Object.keys(MODELS))('the weights of %s load by name, with no options', async (name) => {
    await convertIn(`twin-${name}.pth`, `plain-${name}.json`);
    const { weightData, weightSpecs } = artifacts(at(`plain-${name}.json`));
    const model = sequential({ layers: MODELS[name](String) });
    model.loadWeights(tf.io.decodeWeights(weightData, weightSpecs));
    expectOutputs(model, name, reference[name]);
    expect((await compare(at(`twin-${name}.pth`), at(`plain-${name}.json`))).verdict).toBe('aligned');
  });

  test("with --like, a whole model with other names loads; and TF.js's own weights run in PyTorch", async () => {
    const own = {};
    for (const name of Object.keys(MODELS)) {
      own[name] = sequential({ layers: MODELS[name](() => undefined) });
      own[name].setWeights(
        own[name]
          .getWeights()
          .map(({ shape }, seed) => tf.randomUniform(shape, shape.length > 1 ? -0.5 : 0.2, 0.6, 'float32', seed + 1)),
      );
      await save(own[name], `own-${name}`);
      await convertIn(`twin-${name}.pth`, `whole-${name}.json`, { like: at(`own-${name}.json`) });
      expectOutputs(
        await loadLayersModel(tf.io.fromMemory(artifacts(at(`whole-${name}.json`)))),
        name,
        reference[name],
      );
      await convertIn(`own-${name}.json`, `from-tfjs-${name}.pth`, { like: at(`twin-${name}.pth`) });
    }
    for (const [name, expected] of Object.entries(python('convert_keras_twin.py', 'from-tfjs-')))
      expectOutputs(own[name], name, expected);
  });
});
