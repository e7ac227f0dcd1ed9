// The pipeline and the reference preprocessing.
const fc = require('fast-check');
const { Pipeline, samplers, toArray, vision } = require('mg-align/data');
const mg = require('mg-align/mg');
const { checkTransform } = require('./data/peers');
const { fixture, noise } = require('./helpers');

const { tf } = mg;
const upTo = (count) => Array.from({ length: count }, (_, at) => at);
const sorted = (values) => [...values].sort((x, y) => x - y);
const numbers = (count) => Pipeline.from(upTo(count));

test.each(require(fixture('data', 'expected.json')).transforms)('$name $arguments as the framework', checkTransform);

test("the options for other frameworks' images", () => {
  const image = { ...toArray(noise(70, 1)), shape: [7, 5, 2] };
  const theirs = tf.image.resizeBilinear(tf.tensor(image.data, image.shape), [4, 9]).dataSync();
  expect([...vision.resize(image, [4, 9], { align: 'origin' }).data]).toEqual(
    [...theirs].map((value) => expect.closeTo(value, 6)),
  );
  // Python rounds margins of 1.5 and 0.5 to 2 and 0.
  expect(vision.centerCrop(image, 4, { rounding: 'even' })).toEqual(vision.crop(image, [2, 0], 4));
  expect(vision.randomCrop(image, 4, () => 0.99)).toEqual(vision.crop(image, [3, 1], 4));
  expect(vision.chwToHwc(vision.hwcToChw(image))).toEqual(image);
});

test('any chain of steps gives what lists give, and knows its size or says that it does not', () => {
  const STEPS = {
    map: (n) => [(p) => p.map((x) => x + n), (list) => list.map((x) => x + n)],
    filter: (n) => [(p) => p.filter((x) => x % 4 !== n), (list) => list.filter((x) => x % 4 !== n)],
    flatMap: (n) => [(p) => p.flatMap((x) => [x, n]), (list) => list.flatMap((x) => [x, n])],
    skip: (n) => [(p) => p.skip(n), (list) => list.slice(n)],
    take: (n) => [(p) => p.take(3 * n), (list) => list.slice(0, 3 * n)],
    repeat: (n) => [(p) => p.repeat(n), (list) => upTo(n).flatMap(() => list)],
    shard: (n) => [(p) => p.shard(n + 1, n >> 1), (list) => list.filter((_, at) => at % (n + 1) === n >> 1)],
    concat: (n) => [(p) => p.concat(numbers(n)), (list) => [...list, ...upTo(n)]],
  };
  const step = fc.tuple(fc.constantFrom(...Object.keys(STEPS)), fc.nat(3));
  fc.assert(
    fc.property(fc.nat(12), fc.array(step, { maxLength: 5 }), (count, steps) => {
      const [data, list] = [numbers(count), upTo(count)].map((start, side) =>
        steps.reduce((value, [name, n]) => STEPS[name](n)[side](value), start),
      );
      expect([data.toArray(), data.size ?? list.length, data.count()]).toEqual([list, list.length, list.length]);
    }),
    { seed: 1, numRuns: 500 },
  );
});

test('it is lazy', () => {
  let read = 0;
  const data = Pipeline.from(function* () {
    for (;;) yield read++;
  });
  expect([
    data
      .map((x) => 2 * x)
      .skip(1)
      .take(2)
      .toArray(),
    read,
  ]).toEqual([[2, 4], 3]);
  expect(() => numbers(2).repeat().toArray()).toThrow('needs an end');
});

test.each([{}, { buffer: 8 }])('a shuffle %j follows from its seed and the epoch', (options) => {
  const shuffled = (seed) => numbers(30).shuffle({ ...options, seed });
  const data = shuffled(1);
  const [first, second] = [data.toArray(), data.toArray()];
  expect([sorted(first), shuffled(1).toArray(), [...shuffled(1).epoch(1)]]).toEqual([upTo(30), first, second]);
  expect(new Set([upTo(30), first, second, shuffled(2).toArray()].map(String)).size).toBe(4);
});

test("a sample's randomness does not depend on what else is read", () => {
  const drawn = () => numbers(6).map((_, { random }) => random(), { seed: 3 });
  expect(drawn().skip(4).toArray()).toEqual(drawn().toArray().slice(4));
});

test('the parts of a split never share a sample, even after a shuffle', () => {
  const [train, held] = numbers(20).shuffle({ seed: 1 }).split([0.8, 0.2], { seed: 2 });
  expect([held.size, sorted([...train.epoch(0), ...held.epoch(5)])]).toEqual([4, upTo(20)]);
});

test('batches, padding and buckets', () => {
  const data = Pipeline.from([[1], [2, 3, 4], [5, 6], [7, 8, 9, 1]]).map((ids, { index }) => ({ ids, index }));
  const shown = (batches) => batches.toArray().map(({ ids }) => [ids.shape, ...ids.data]);
  expect(() => data.batch(2).toArray()).toThrow('pad it');
  expect(shown(data.batch(3, { pad: -1, dropRemainder: true }))).toEqual([[[3, 3], 1, -1, -1, 2, 3, 4, 5, 6, -1]]);
  expect(shown(data.bucketByLength({ length: 'ids', boundaries: [3], batchSizes: [2, 2] }))).toEqual([
    [[2, 2], 1, 0, 5, 6],
    [[2, 4], 2, 3, 4, 0, 7, 8, 9, 1],
  ]);
});

test('zip, project and rename', () => {
  const data = numbers(3).map((x) => ({ x, y: -1 }));
  expect(data.zip(data.skip(2).rename({ x: 'z' }).project(['z'])).toArray()).toEqual([{ x: 0, y: -1, z: 2 }]);
  expect(() => data.zip(data).toArray()).toThrow('both sides have a column "x"');
  expect(() => data.project(['X']).toArray()).toThrow('"X"');
});

test('samplers', () => {
  const picked = (sampler) => numbers(5).sample(sampler, { seed: 1 }).toArray();
  expect(picked(samplers.sequential({ start: 3 }))).toEqual([3, 4]);
  expect(picked(samplers.subset([4, 0]))).toEqual([4, 0]);
  expect(picked(samplers.distributed(2, 1, { shuffle: false }))).toEqual([1, 3, 0]);
  expect(picked(samplers.perClass(['b', 'a', 'b', 'b', 'a'], 2))).toEqual([1, 4, 0, 2]);
  expect(sorted(picked(samplers.weighted([1, 0, 1, 0, 9], { replacement: false, count: 3 })))).toEqual([0, 2, 4]);
  const draws = picked(samplers.weighted([1, 0, 0, 0, 3], { count: 4000 }));
  expect([new Set(draws).size, draws.filter(Boolean).length / 4000]).toEqual([2, expect.closeTo(0.75, 1)]);
});

test('it trains a TF.js model', async () => {
  const model = tf.sequential({ layers: [tf.layers.dense({ units: 1, inputShape: [1], kernelInitializer: 'zeros' })] });
  model.compile({ optimizer: tf.train.sgd(0.3), loss: 'meanSquaredError' });
  const data = numbers(16).map((n) => ({ x: [n / 8 - 1], y: [3 * (n / 8 - 1) + 1] }));
  await model.fitDataset(data.shuffle({ seed: 1 }).batch(4).forTfjs(tf, { xs: 'x', ys: 'y' }), {
    epochs: 15,
    verbose: 0,
  });
  expect(model.getWeights().map((weight) => weight.dataSync()[0])).toEqual([
    expect.closeTo(3, 2),
    expect.closeTo(1, 2),
  ]);
});

test('it trains an mG model on batches of graphs', async () => {
  const graphs = upTo(8).map((n) => {
    const x = [[n / 8], [-n / 8]];
    return new mg.Graph({ x, edges: [[0, 1]], y: x.map(([value]) => [2 * value]) });
  });
  const config = new mg.CompilerConfig(new mg.NodeConfig('float32', 1), undefined, 'uint8', undefined, true);
  const model = new mg.MGCompiler(mg.standardPsi, mg.standardSigma, mg.standardPhi, config).compile('linear[1]');
  model.compile({ optimizer: tf.train.sgd(0.5), loss: 'mse' });
  await model.fit(Pipeline.from(graphs).shuffle({ seed: 1 }).batch(4), { epochs: 20 });
  expect(model.trainableWeights[0].dataSync()[0]).toBeCloseTo(2, 3);
});
