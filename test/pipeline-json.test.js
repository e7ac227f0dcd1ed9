// Saving a pipeline's steps and loading them again.
const fs = require('node:fs');
const fc = require('fast-check');
const { loadPipeline, openData, Pipeline, samplers, savePipeline } = require('mg-align/data');
const { fixture, scratch } = require('./helpers');

const at = scratch();
const samples = Array.from({ length: 12 }, (_, id) => ({ id, tokens: Array(1 + (id % 4)).fill(id) }));
const jitter = (row, { random }) => ({ ...row, id: row.id + random() });
const isKept = (_, index) => index % 3 > 0;
const twice = (row) => [row, row];
const backwards = (size) => Array.from({ length: size }, (_, index) => size - 1 - index);
const lengthOf = ({ tokens }) => tokens.length;
const supply = { samples, jitter, isKept, twice, backwards, lengthOf };
const epochs = (pipeline) => [0, 1].map((number) => [...pipeline.epoch(number)]);

test('any chain of steps gives the same epochs again, also where the seeds were drawn', () => {
  const first = fc.constantFrom(
    (data) => data,
    ...[
      samplers.sequential({ start: 2, count: Infinity }),
      samplers.random(),
      samplers.random({ replacement: true, count: 5 }),
      samplers.subset(Int32Array.of(3, 1, 4), { shuffle: true }),
      samplers.weighted(
        Float64Array.from(samples, ({ id }) => id),
        { replacement: false, count: 6 },
      ),
      samplers.distributed(5, 1),
      samplers.perClass(
        samples.map(({ id }) => `class ${id % 2}`),
        2,
        undefined,
      ),
      backwards,
    ].map((sampler) => (data) => data.sample(sampler)),
  );
  const middle = fc.constantFrom(
    (data) => data.map(jitter),
    (data) => data.filter(isKept),
    (data) => data.flatMap(twice),
    (data) => data.shuffle(),
    (data) => data.shuffle({ buffer: 3 }),
    (data) => data.repeat(2),
    (data) => data.repeat().take(7),
    (data) => data.skip(1),
    (data) => data.shard(2, 1),
    (data) => data.split([0.25, 0.75])[1],
    (data) => data.concat(data.map(jitter), Pipeline.from(samples)),
    (data) => data.apply((same) => same.take(9)),
  );
  const last = fc.constantFrom(
    (data) => data.batch(3, { pad: { tokens: { value: -1, shape: [5] } }, dropRemainder: true }),
    (data) => data.batch(2, { pad: 0 }),
    (data) => data.zip(data.shuffle().project(['id']).rename({ id: 'other' })),
    (data) => data.bucketByLength({ length: 'tokens', boundaries: [3], batchSizes: [2, 3] }),
    (data) => data.bucketByLength({ length: lengthOf, boundaries: [5], batchSizes: [2, 3], padToBoundary: true }),
  );
  fc.assert(
    fc.property(first, fc.array(middle, { maxLength: 4 }), last, (start, steps, end) => {
      const pipeline = [start, ...steps, end].reduce((data, step) => step(data), Pipeline.from(samples));
      const json = JSON.parse(JSON.stringify(savePipeline(pipeline)));
      const loaded = loadPipeline(json, { supply });
      expect([epochs(loaded), loaded.size, savePipeline(loaded)]).toEqual([epochs(pipeline), pipeline.size, json]);
    }),
    { seed: 3, numRuns: 150 },
  );
});

test('a file of version 1, with a path from its own folder', () => {
  fs.writeFileSync(at('rows.csv'), 'a,b\n1,x\n2,y\n3,z\n');
  const steps = [
    { step: 'openData', path: 'rows.csv' },
    { step: 'skip', count: 1 },
    { step: 'project', names: ['b'] },
  ];
  fs.writeFileSync(at('one.json'), `\ufeff${JSON.stringify({ format: 'mg-align-pipeline', version: 1, steps })}`);
  expect(loadPipeline(at('one.json')).toArray()).toEqual([{ b: 'y' }, { b: 'z' }]);
});

test("the user's functions are named, must be supplied, and are not in the file", () => {
  const [labelOf, plusOne] = [() => (row) => row.label, () => (label) => label + 1];
  const pipeline = openData(fixture('data', 'images'), { labelMap: { cat: 4, dog: 7 } })
    .map(labelOf())
    .map(plusOne());
  savePipeline(pipeline, at('own.json'));
  expect(() => savePipeline(pipeline, at('own.json'))).toThrow(/own.json: .*exists/);
  expect(fs.readFileSync(at('own.json'), 'utf8')).not.toContain('=>');
  expect(() => loadPipeline(at('own.json'), { supply: { map: labelOf() } })).toThrow(
    'own.json: the step map needs your function "map2"',
  );
  expect(loadPipeline(at('own.json'), { supply: { map: labelOf(), map2: plusOne() } }).toArray()).toEqual([5, 5, 8]);
  expect(() => savePipeline(new Pipeline({ rows: () => [] }).take(1))).toThrow('starts with openData or Pipeline.from');
});

const START = { step: 'from', samples: { supply: 'samples' } };
const nested = (depth) => (depth ? [START, { step: 'concat', others: [nested(depth - 1)] }] : [START]);

test.each([
  [{ format: undefined }, 'is not a saved pipeline'],
  [{ version: 2 }, 'is pipeline format 2'],
  [{ steps: [] }, /0: Invalid type/],
  [{ steps: [START, { step: 'save', destination: 'x' }] }, /1.step: .*"save"/],
  [{ steps: [START, { step: 'filter', function: '() => true' }] }, /1.function: Invalid type/],
  [{ steps: [START, { step: 'filter', function: { supply: 'constructor' } }] }, 'needs your function "constructor"'],
  [{ steps: [START, { step: 'batch', size: 2, dropRemaindr: true }] }, 'dropRemaindr'],
  [{ steps: [START, { step: 'take', count: -1 }] }, 'bad.json: count: is -1'],
  [{ steps: [START, ...Array(500).fill({ step: 'skip', count: 0 })] }, '<=500'],
  [{ steps: nested(70) }, 'over 64 deep'],
])('bad file %#', (changes, message) => {
  fs.writeFileSync(
    at('bad.json'),
    JSON.stringify({ format: 'mg-align-pipeline', version: 1, steps: [START], ...changes }),
  );
  expect(() => loadPipeline(at('bad.json'), { supply })).toThrow(message);
});
