// mg-convert --like: TF.js layer graphs, graph layers and dtypes. Expected outputs are PyTorch's.
const fs = require('node:fs');
const { convert, openRun, tensorFrom } = require('mg-align');
const mg = require('mg-align/mg');
const nn = require('mg-align/nn');
const { outputFormat } = require('../dist/src/formats/save-checkpoint');
const { writeFiles } = require('../dist/src/output');
const { contentsOf, fixture, noise, recordRun, scratch } = require('./helpers');
const { saveModel, tf, tfl, thereAndBack, through, twinsIn } = require('./twins');

const { layers } = tfl;
const at = scratch();
let count = 0;
const fresh = (extension) => at(`${++count}${extension}`);

async function saved(tensors, extension = '.pth') {
  const { file, format } = outputFormat(fresh(extension));
  await writeFiles(format.files(file, new Map(Object.entries(tensors)), { strings: new Map() }), {});
  return file;
}

function ofShapes(shapes, extension) {
  const random = (shape, seed) => tensorFrom(noise(tf.util.sizeFromShape(shape), seed), 'float32', shape);
  return saved(
    Object.fromEntries(Object.entries(shapes).map(([name, shape]) => [name, random(shape, name)])),
    extension,
  );
}

describe('a TF.js layer graph', () => {
  const conv = (filters = 2) => layers.conv2d({ filters, kernelSize: 1, useBias: false });
  const dense = (units, name) => layers.dense({ units, name, useBias: false });

  function like(shape, build) {
    const input = tfl.input({ shape });
    return saveModel(tfl.model({ inputs: input, outputs: build(input) }), fresh('.json'));
  }

  test.each(twinsIn(fixture('twins')).map((twin, index) => [index, twin]))(
    "random model %i gives PyTorch's output, and its weights come back",
    async (index, twin) => {
      expect(await thereAndBack(twin, index, fixture('twins'), at)).toBeLessThan(1e-4);
      const [own, back] = await Promise.all(['own', 'back'].map((side) => contentsOf(at(`${side}-${index}.pth`))));
      // TF.js has only the sum of a recurrent layer's biases.
      const kept = Object.keys(own).filter((name) => !/bias_[ih]h/.test(name));
      expect(kept.map((name) => back[name])).toEqual(kept.map((name) => own[name]));
    },
  );

  class Mystery extends layers.Layer {
    static className = 'Mystery';
  }
  const CONV = { 'conv.weight': [2, 3, 1, 1] };

  test.each([
    ['a picture flattened at once', () => [layers.flatten()], {}, 48, /no convolution shows/],
    [
      'rows and columns exchanged',
      () => [conv(), layers.permute({ dims: [2, 1, 3] }), layers.flatten()],
      CONV,
      32,
      /move the axes/,
    ],
    ['columns joined with channels', () => [conv(), layers.reshape({ targetShape: [4, 8] })], CONV, 8, /any order/],
    ['a layer of unknown kind', () => [conv(), new Mystery({}), layers.flatten()], CONV, 32, /Mystery/],
  ])('%s is refused, until a map settles it', async (_, before, shapes, width, reason) => {
    const target = await like([4, 4, 3], (x) => through([...before(), dense(5, 'out')], x));
    const [input, output] = [await ofShapes({ ...shapes, 'fc.weight': [5, width] }), fresh('.json')];
    await expect(convert(input, output, { like: target })).rejects.toThrow(reason);
    expect(fs.existsSync(output)).toBe(false);
    const map = [{ from: 'fc.weight', to: 'out/kernel', transpose: true }];
    await convert(input, output, { like: target, map });
    await expect(convert(output, fresh('.pth'))).rejects.toThrow(reason);
  });

  test('a layer of unknown kind between convolutions does no harm', async () => {
    const target = await like([4, 4, 3], (x) =>
      through([conv(), new Mystery({}), conv(4), layers.flatten(), dense(5)], x),
    );
    const input = await ofShapes({ ...CONV, 'next.weight': [4, 2, 1, 1], 'fc.weight': [5, 64] });
    const output = fresh('.json');
    await convert(input, output, { like: target });
    const [given, kernel] = await Promise.all(
      [input, output].map(async (one) => Object.values(await contentsOf(one))[2][2]),
    );
    // The first output's weight for channel 3 of pixel 2.
    expect(kernel[(2 * 4 + 3) * 5]).toBe(given[3 * 16 + 2]);
  });

  test('branches of equal shapes need names', async () => {
    const target = await like([3], (x) => layers.concatenate().apply([dense(2, 'a').apply(x), dense(2, 'b').apply(x)]));
    const input = await ofShapes({ 'left.weight': [2, 3], 'right.weight': [2, 3] });
    await expect(convert(input, fresh('.json'), { like: target })).rejects.toThrow(/could be swapped/);
    const { tensors } = await convert(input, fresh('.json'), { like: target, map: { left: 'b' } });
    expect(tensors.map(({ name, from }) => `${from} ${name}`)).toEqual([
      'right.weight a/kernel',
      'left.weight b/kernel',
    ]);
  });

  test.each([false, true])("a shortcut's norm goes with its convolution (shortcut first: %p)", async (turned) => {
    const branch = (x, name, kernelSize) =>
      through(
        [
          layers.conv2d({ filters: 2, kernelSize, padding: 'same', useBias: false }),
          layers.layerNormalization({ name }),
        ],
        x,
      );
    const target = await like([4, 4, 3], (x) => {
      const branches = [branch(x, 'main', 3), branch(x, 'shortcut', 1)];
      return layers.add().apply(turned ? branches.reverse() : branches);
    });
    const [wide, narrow] = [{ 'a.weight': [2, 3, 3, 3] }, { 'c.weight': [2, 3, 1, 1] }];
    const [first, second] = ['b', 'd'].map((name) => ({ [`${name}.weight`]: [2], [`${name}.bias`]: [2] }));
    const from = async (shapes) => convert(await ofShapes(shapes), fresh('.json'), { like: target });
    const { tensors } = await from({ ...wide, ...first, ...narrow, ...second });
    expect(tensors.find(({ name }) => name === 'main/gamma').from).toEqual(['b.weight']);
    await expect(from({ ...wide, ...narrow, ...first, ...second })).rejects.toThrow(/could be swapped/);
  });

  test('a target without a graph, or with a broken one, is refused', async () => {
    const target = await like([4, 4, 3], (x) => through([conv(), layers.flatten(), dense(5)], x));
    const input = await ofShapes({ ...CONV, 'fc.weight': [5, 32] });
    const content = JSON.parse(fs.readFileSync(target));
    const [, first, second] = content.modelTopology.config.layers;
    first.inbound_nodes[0][0][0] = second.name;
    fs.writeFileSync(target, JSON.stringify(content));
    await expect(convert(input, fresh('.json'), { like: target })).rejects.toThrow(/has a circle/);
    fs.writeFileSync(target, JSON.stringify(content.weightsManifest));
    await expect(convert(input, fresh('.json'), { like: target })).rejects.toThrow(/no layer graph/);
  });
});

test('a safetensors file pairs equal shapes by their numbers, and not by its order', async () => {
  const like = await ofShapes({ 'b.0.weight': [2, 2], 'b.1.weight': [2, 2] });
  const from = async (x, y) =>
    convert(await ofShapes({ [x]: [2, 2], [y]: [2, 2] }, '.safetensors'), fresh('.pth'), { like });
  await expect(from('up.weight', 'down.weight')).rejects.toThrow(/could be swapped/);
  expect((await from('a.0.weight', 'a.1.weight')).issues).toContainEqual({
    kind: 'note',
    message: 'renamed',
    names: ['a.0.weight → b.0.weight', 'a.1.weight → b.1.weight'],
  });
});

describe("PyTorch Geometric's weights", () => {
  const { x, edges, outputs } = JSON.parse(fs.readFileSync(fixture('twins', 'geometric.json')));
  const graph = new nn.Graph({ x, edges });
  const source = fixture('twins', 'geometric.pth');
  const sage = { units: 3, concat: false, activation: null };
  const mlp = () =>
    tfl.sequential({
      layers: [layers.dense({ units: 3, activation: 'tanh', inputDim: 3 }), layers.dense({ units: 3 })],
    });
  const LAYERS = {
    gcn: () => new nn.GCN({ units: 3 }),
    sage: () => new nn.MeanGraphSage(sage),
    sum: () => new nn.SumGraphSage(sage),
    gin: () => new nn.GIN({ mlpModel: mlp(), trainEps: true }),
  };
  const closeTo = (kind) => outputs[kind].map((value) => expect.closeTo(value, 4));

  async function load(model, key, extension = '.json') {
    const [like, output] = [fresh(extension), fresh(extension)];
    await model.saveWeights(like);
    await convert(source, output, { like, key });
    await model.loadWeights(output);
    return output;
  }

  function program(conv) {
    const score = new mg.Phi((h, from, _d, _e, _h, _s, to) => [h, tf.leakyRelu(tf.add(from, to), 0.2)]);
    const attend = new mg.Sigma((h, scores, to, n) =>
      mg.segmentSum(tf.mul(h, mg.segmentSoftmax(scores, to, n)), to, n),
    );
    const config = mg.CompilerConfig.xaConfig(new mg.NodeConfig('float32', 3));
    return new mg.MGCompiler(mg.standardPsi, { ...mg.standardSigma, attend }, { score }, config).compile(
      `let conv1 = ${conv}, conv2 = ${conv.replaceAll(/\[(\d)\]/g, '[0$1]')} in conv1 ; conv2`,
    );
  }

  test.each(Object.keys(LAYERS).flatMap((kind) => ['.json', '.pth'].map((extension) => [kind, extension])))(
    '%s as %s gives the same output in a Network, and comes back',
    async (kind, extension) => {
      // The parts are listed in another order than PyTorch's, so only their names can pair them.
      const network = new nn.Network({ conv2: LAYERS[kind](), conv1: LAYERS[kind]() }, ({ conv1, conv2 }, h, g) =>
        conv2.apply([conv1.apply([h, g]), g]),
      );
      network.apply(graph);
      const output = await load(network, kind, extension);
      expect([...network.apply(graph).dataSync()]).toEqual(closeTo(kind));
      const [own, back] = [fresh('.pth'), fresh('.pth')];
      await convert(source, own, { key: kind });
      await convert(output, back, { like: own });
      expect(await contentsOf(back)).toEqual(await contentsOf(own));
    },
  );

  test.each([
    ['sage', 'add(<|mean ; dense[3], linear[3])'],
    ['gat', 'linear[3] ; (i || linear[1] || linear[1]) ; <score|attend ; bias'],
  ])('%s gives the same output in an mG program', async (kind, conv) => {
    const model = program(conv);
    await load(model, kind);
    const result = await model.predict(kind === 'gat' ? mg.addSelfLoops(graph) : graph);
    expect([...[result].flat()[0].dataSync()]).toEqual(closeTo(kind));
  });

  test("a program that does not show which matrix is the neighbours' is refused", async () => {
    await expect(load(program('add(<|mean ; linear[3], dense[3])'), 'sage')).rejects.toThrow(/takes the neighbours/);
  });
});

describe('dtypes', () => {
  const one = (values, dtype) => saved({ mask: tensorFrom(values, dtype, [values.length]) });

  test.each([
    [Uint8Array.of(0, 1), 'uint8', Uint8Array.of(0, 0), 'bool', 'converted'],
    [BigInt64Array.of(-3n, 7n), 'int64', Int32Array.of(0, 0), 'int32', 'converted'],
    [Float32Array.of(-3, 7), 'float32', BigInt64Array.of(0n, 0n), 'int64', 'converted'],
    [Float64Array.of(0.1, 2), 'float64', Float32Array.of(0, 0), 'float32', 'rounded'],
  ])('%p as %s takes the type of the target', async (values, from, zeros, to, how) => {
    const output = fresh('.pth');
    const { issues } = await convert(await one(values, from), output, { like: await one(zeros, to) });
    expect((await contentsOf(output)).mask).toEqual([
      to,
      [2],
      Array.from(values, (value) => Math.fround(Number(value))),
    ]);
    expect(issues).toEqual([{ kind: 'note', message: `${from} is ${how} to the target's ${to}`, names: ['mask'] }]);
  });

  test.each([
    [Uint8Array.of(2), 'uint8', Uint8Array.of(0), 'bool'],
    [Float32Array.of(0.5), 'float32', Int32Array.of(0), 'int32'],
    [Float32Array.of(NaN), 'float32', BigInt64Array.of(0n), 'int64'],
    [Int8Array.of(-1), 'int8', Uint8Array.of(0), 'uint8'],
    [BigInt64Array.of(2n ** 53n + 1n), 'int64', Float64Array.of(0), 'float64'],
  ])('%p as %s is not lost in silence', async (values, from, zeros, to) => {
    const output = fresh('.pth');
    await expect(convert(await one(values, from), output, { like: await one(zeros, to) })).rejects.toThrow(
      `holds ${values[0]}, which the target's ${to} cannot`,
    );
    expect(fs.existsSync(output)).toBe(false);
  });
});

test("a TF.js run's recurrent, separable and flattened weights replay into TF.js", () => {
  const script = `
    const { tf, tfl } = require(${JSON.stringify(require.resolve('./twins'))});
    const { layers } = tfl, cell = { units: 2, returnSequences: true, recurrentInitializer: 'glorotUniform' };
    const model = tfl.sequential({ layers: [
      layers.separableConv2d({ inputShape: [3, 3, 2], filters: 3, kernelSize: 2 }),
      layers.flatten(),
      layers.layerNormalization({ gammaInitializer: 'randomNormal' }),
      layers.dense({ units: 6 }),
      layers.reshape({ targetShape: [3, 2] }),
      layers.lstm(cell),
      layers.bidirectional({ layer: layers.lstm(cell) }),
      layers.gru(cell),
      layers.timeDistributed({ layer: layers.dense({ units: 2 }) }),
    ] });
    console.log(String(model.predict(tf.reshape(tf.sin(tf.range(0, 18)), [1, 3, 3, 2])).dataSync()));`;
  fs.writeFileSync(at('recurrent.js'), script);
  const record = (name, flags) => recordRun(at(name), [process.execPath, at('recurrent.js')], flags).stdout;
  const outputs = record('run-a', ['--level', 'replay']);
  const replayed = record('run-b', ['--replay', at('run-a')]);
  expect(openRun(at('run-b')).manifest.replay.not_loaded).toEqual([]);
  expect(replayed).toBe(outputs);
});
