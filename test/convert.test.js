// mg-convert's names, layouts, maps and targets, and mg-compare on checkpoints.
const fc = require('fast-check');
const fs = require('node:fs');
const { compare, convert, readCheckpoint, readValues, tensorFrom } = require('mg-align');
const { Derived } = require('../dist/converters/derived');
const { outputFormat } = require('../dist/src/formats/save-checkpoint');
const { writeFiles } = require('../dist/src/output');
const { contentsOf, fixture, mgCompare, mgConvert, noise, scratch } = require('./helpers');

const saved = (name) => fixture('checkpoints', name);
const at = scratch();
let count = 0;
const fresh = (extension) => at(`${++count}${extension}`);
const product = (shape) => shape.reduce((a, b) => a * b, 1);
const shapesOf = async (file) =>
  Object.fromEntries([...(await readCheckpoint(file)).tensors].map(([name, { shape }]) => [name, shape]));
const named = ({ issues }, kind) => issues.filter((issue) => issue.kind === kind).flatMap(({ names }) => names);

/** A checkpoint of the given shapes, with values that depend on each tensor's position. */
async function checkpointOf(shapes, extension = '.pth') {
  const tensors = Object.entries(shapes).map(([name, shape], index) => [
    name,
    tensorFrom(noise(product(shape), index), 'float32', shape),
  ]);
  const { file, format } = outputFormat(fresh(extension));
  await writeFiles(format.files(file, new Map(tensors), { strings: new Map() }), {});
  return file;
}

async function converted(input, extension, options) {
  const output = fresh(extension);
  return { output, ...(await convert(input, output, options)) };
}

describe('with no options', () => {
  test("PyTorch's names become those that MindSpore gives the same model, and come back", async () => {
    const there = await converted(saved('training.pth'), '.ckpt');
    expect(await shapesOf(there.output)).toEqual(await shapesOf(saved('port.ckpt')));
    expect(named(there, 'ambiguous')).toEqual(['first.weight', 'third.weight', 'head.weight']);
    expect(named(there, 'left-out')).toEqual([
      'epoch',
      'optimizer',
      'args',
      'history',
      'loss',
      'second.num_batches_tracked',
    ]);
    const back = await converted(there.output, '.pth');
    expect(await contentsOf(back.output)).toEqual(await contentsOf(saved('net.pth')));
  });

  test("MindSpore's optimizer state is left out, unless only the container changes", async () => {
    expect(await shapesOf((await converted(saved('training.ckpt'), '.pth')).output)).toEqual(
      await shapesOf(saved('net.pth')),
    );
    expect(await contentsOf((await converted(saved('training.ckpt'), '.safetensors')).output)).toEqual(
      await contentsOf(saved('training.ckpt')),
    );
  });

  test('tied weights stay tied, and text and a CRC reach a .ckpt', async () => {
    const { tensors } = await readCheckpoint(
      (await converted(saved('net.safetensors'), '.pth', { dtype: 'fp16' })).output,
    );
    expect(tensors.get('head.weight')).toBe(tensors.get('first.weight'));
    expect([tensors.get('bn.bias').dtype, tensors.get('second.num_batches_tracked').dtype]).toEqual([
      'float16',
      'int64',
    ]);
    const { output } = await converted(saved('typed.ckpt'), '.ckpt', { crc: true });
    expect((await readCheckpoint(output)).leftOut).toEqual(['note']);
    expect(fs.readFileSync(output, 'latin1').slice(-17)).toMatch(/^crc_num/);
  });

  test("a GRU is not passed off as TF.js's", async () => {
    const gru = await checkpointOf({
      'fc.weight': [2, 2],
      'fc.bias': [2],
      'rnn.weight_ih_l0': [6, 3],
      'rnn.weight_hh_l0': [6, 2],
    });
    await expect(converted(gru, '.json')).rejects.toThrow(/rnn\.weight_ih_l0 and 1 more are missing/);
  });
});

test('--dtype warns of overflow', async () => {
  const big = { from: 'whole', to: 'big', steps: [] };
  const { file, format } = outputFormat(fresh('.pth'));
  const tensors = new Map([
    ['whole', tensorFrom(Float32Array.of(65519, 65520), 'float32', [2])],
    ['fine', tensorFrom(Float32Array.of(Infinity), 'float32', [1])],
  ]);
  await writeFiles(format.files(file, tensors, {}), {});
  const result = await converted(file, '.npz', { dtype: 'float16', map: [big] });
  expect(named(result, 'overflow')).toEqual(['big']);
  expect((await contentsOf(result.output)).big[2]).toEqual([65504, Infinity]);
});

describe('--like', () => {
  const dense = (name, outputs, inputs = outputs) => ({
    [`${name}.weight`]: [outputs, inputs],
    [`${name}.bias`]: [outputs],
  });
  const sourcesOf = ({ tensors }) => Object.fromEntries(tensors.map(({ name, from }) => [name, from.join()]));

  test('gives the names, shapes and order of the target, and has nothing to guess', async () => {
    const result = await converted(saved('net.pth'), '.ckpt', { like: saved('port.ckpt') });
    expect(Object.entries(await shapesOf(result.output))).toEqual(Object.entries(await shapesOf(saved('port.ckpt'))));
    expect(
      await contentsOf((await converted(saved('net.pth'), '.ckpt', { like: saved('training.ckpt') })).output),
    ).toEqual(await contentsOf(result.output));
    expect(named(result, 'ambiguous')).toEqual([]);
  });

  test('pairs other names by structure, through shifted indexes, and lists what it pairs by order alone', async () => {
    const input = await checkpointOf({
      ...dense('f.0', 4, 3),
      ...dense('f.2', 4),
      ...dense('f.3', 4),
      ...dense('skip', 5, 3),
      ...dense('extra', 7),
    });
    const like = await checkpointOf(
      { ...dense('shortcut', 5, 3), ...dense('f.1', 4, 3), ...dense('f.3', 4), ...dense('f.5', 4) },
      '.ckpt',
    );
    const result = await converted(input, '.ckpt', { like });
    expect(sourcesOf(result)).toMatchObject({
      'f.1.weight': 'f.0.weight',
      'f.3.bias': 'f.2.bias',
      'f.5.weight': 'f.3.weight',
      'shortcut.bias': 'skip.bias',
    });
    expect(named(result, 'ambiguous')).toEqual(['f.2.weight → f.3.weight', 'f.3.weight → f.5.weight']);
    expect(named(result, 'surplus')).toEqual(['extra.weight', 'extra.bias']);
  });

  test('takes a recorded run, and fills a tied weight', async () => {
    const norm = (name, parts) => Object.fromEntries(parts.map((part) => [`${name}.${part}`, [12]]));
    const shapes = {
      ...dense('a', 12, 6),
      ...norm('b', ['weight', 'bias', 'running_mean', 'running_var']),
      ...dense('c', 12),
      ...norm('d', ['weight', 'bias']),
      ...dense('e', 3, 12),
    };
    const result = await converted(await checkpointOf(shapes), '.ckpt', { like: fixture('runs', 'mindspore') });
    expect(sourcesOf(result)).toMatchObject({
      'stem_norm.moving_variance': 'b.running_var',
      'branch.1.gamma': 'd.weight',
      'head.bias': 'e.bias',
    });
    expect(result.tensors).toHaveLength(12);

    const { output } = await converted(saved('port.ckpt'), '.ckpt', { map: { head: null } });
    expect(sourcesOf(await converted(output, '.pth', { like: saved('net.pth') }))['head.weight']).toBe(
      'first.embedding_table',
    );
  });

  test('a missing or mis-shaped tensor fails unless it is allowed, and a transpose is never guessed', async () => {
    const input = await checkpointOf({ 'a.weight': [4, 3], 'b.weight': [2, 5], 'c.weight': [6, 6], 'c.bias': [6] });
    const like = await checkpointOf({ ...dense('a', 4, 3), 'other.weight': [5, 2], ...dense('c', 6) }, '.ckpt');
    const failed = mgConvert([input, at('failed.ckpt'), '--like', like]);
    expect([failed.status, fs.existsSync(at('failed.ckpt'))]).toEqual([2, false]);
    expect(failed.stderr).toMatch(
      /shape: \[2, 5\] does not fit the target's \[5, 2\][^]*other\.weight[^]*missing: .*\n {2}a\.bias\n/,
    );
    await expect(converted(input, '.ckpt', { like, allowMissing: true })).rejects.toThrow(
      /other\.weight is of the wrong shape/,
    );
    expect(
      Object.keys(sourcesOf(await converted(input, '.ckpt', { like, allowMissing: true, allowMismatch: true }))),
    ).toEqual(['a.weight', 'c.weight', 'c.bias']);
    const map = [
      { from: 'b.weight', to: 'other.weight', transpose: true },
      { to: 'a.bias', zeros: { dtype: 'float32', shape: [4] } },
    ];
    expect((await converted(input, '.ckpt', { like, map })).issues).toEqual([]);
  });
});

describe('--map', () => {
  const MAP = `
version: 1
rules:
  - { from: [h.*.q, h.*.k], to: layers.*.qk, concatenate: 0 }
  - { from: h.*.fused, to: [layers.*.a, layers.*.b], split: { axis: 1, sizes: [1, 2] } }
  - { from: table, to: padded, pad: { axis: 0, size: 3 }, transpose: true }
  - { from: junk, drop: true }
  - { from: old_*, to: new.* }
`;
  const shapes = {
    'h.0.q': [1, 2],
    'h.0.k': [2, 2],
    'h.0.fused': [2, 3],
    table: [2, 2],
    'junk.x': [1],
    'old_ln.weight': [2],
    'old_ln.bias': [2],
  };

  test('joins, splits, pads, transposes, drops and renames; the built-in rules do the rest', async () => {
    const input = await checkpointOf(shapes);
    fs.writeFileSync(at('map.yaml'), MAP);
    const { output } = await converted(input, '.ckpt', { map: at('map.yaml') });
    const [q, k, f, t, , weight, bias] = Object.values(await contentsOf(input)).map(([, , values]) => values);
    expect(await contentsOf(output)).toEqual({
      'layers.0.qk': ['float32', [3, 2], [...q, ...k]],
      'layers.0.a': ['float32', [2, 1], [f[0], f[3]]],
      'layers.0.b': ['float32', [2, 2], [f[1], f[2], f[4], f[5]]],
      padded: ['float32', [2, 3], [t[0], t[2], 0, t[1], t[3], 0]],
      'new.ln.gamma': ['float32', [2], weight],
      'new.ln.beta': ['float32', [2], bias],
    });
  });

  test.each([
    ['training.pth', '.json'],
    ['training.ckpt', '.pth'],
  ])('the plan for %s, saved by a dry run, gives the same %s', async (name, extension) => {
    const [map, output] = [fresh('.yaml'), fresh(extension)];
    const { status, stdout } = mgConvert([saved(name), output, '--dry-run', '--save-map', map]);
    expect([status, fs.existsSync(output)]).toEqual([0, false]);
    expect(stdout).toMatch(
      /^from +to +dtype +shape +how\n[^]*line.weight +line.(kernel|weight) +float32 +\[\d, 3, \d\] +(permute|reshape)/,
    );
    await convert(saved(name), output, { map });
    expect(Object.entries(await contentsOf(output))).toEqual(
      Object.entries(await contentsOf((await converted(saved(name), extension)).output)),
    );
  });

  test.each([
    [[{ from: 'tabel', to: 'x' }], '"tabel" matches no tensor'],
    [[{ from: 'table', to: 'x', transpse: true }], 'rule 1: transpse: is not a known key'],
    [[{ from: 'table' }], 'needs "to"'],
    [[{ from: 'table', to: 'x', reshape: [3, -1] }], 'table: float32 [2, 2] cannot be reshaped to [3, -1]'],
    [[{ from: 'table', to: 'x', permute: [0, 0] }], 'cannot be permuted'],
    [[{ from: 'h.0.fused', to: ['x', 'y'], split: 1 }], 'cannot be split along axis 1 into 2 equal parts'],
    [[{ from: ['table', 'h.0.fused'], to: 'x', concatenate: 0 }], 'cannot be joined along axis 0 with h.0.fused'],
    [{ table: 'h.0.q' }, 'both table and h.0.q would get this name'],
    [{ version: 2, rules: [] }, 'is map version 2'],
  ])('%j is refused', async (map, message) => {
    await expect(converted(await checkpointOf(shapes), '.pth', { map })).rejects.toThrow(message);
  });

  test('any chain of steps gives what index arithmetic does', async () => {
    const indexes = (shape) =>
      shape.reduce((all, size) => all.flatMap((index) => Array.from({ length: size }, (_, i) => [...index, i])), [[]]);
    const flat = (index, shape) => index.reduce((position, i, axis) => position * shape[axis] + i, 0);
    const property = fc.asyncProperty(fc.array(fc.tuple(fc.nat(4), fc.nat(99)), { maxLength: 6 }), async (moves) => {
      let [shape, values] = [[2, 3, 4], [...noise(24, 1)]];
      let value = Derived.of('x', tensorFrom(Float32Array.from(values), 'float32', shape));
      const remake = (next, get) => ([shape, values] = [next, indexes(next).map(get)]);
      for (const [move, choice] of moves) {
        const [axis, size] = [choice % 3, shape[choice % 3]];
        const old = (index) => values[flat(index, shape)];
        const axes = [
          [1, 0, 2],
          [2, 0, 1],
          [0, 2, 1],
        ][axis];
        if (move === 0) value = value.apply({ permute: axes });
        if (move === 0)
          remake(
            axes.map((from) => shape[from]),
            (index) => old([0, 1, 2].map((to) => index[axes.indexOf(to)])),
          );
        if (move === 1) value = value.apply({ reshape: (shape = shape.toReversed()) });
        if (move === 2 && size > 1) value = value.apply({ slice: { axis, start: 1, end: size } });
        if (move === 2 && size > 1)
          remake(shape.with(axis, size - 1), (index) => old(index.with(axis, index[axis] + 1)));
        if (move === 3) value = value.apply({ pad: { axis, size: size + 1 } });
        if (move === 3) remake(shape.with(axis, size + 1), (index) => (index[axis] < size ? old(index) : 0));
        if (move === 4) value = Derived.concatenate([value, value], axis);
        if (move === 4) remake(shape.with(axis, 2 * size), (index) => old(index.with(axis, index[axis] % size)));
      }
      expect([value.shape, [...(await readValues(value.tensor))]]).toEqual([shape, values]);
    });
    await fc.assert(property, { seed: 9, numRuns: 150 });
  });
});

describe('the command', () => {
  test('a saved map takes the place of no checkpoint, and overwriting leaves no old shards', () => {
    const [output, folder] = [fresh('.ckpt'), fresh('/')];
    expect(mgConvert([saved('net.pth'), output, '--save-map', output]).stderr).toMatch(
      'also an input or another output',
    );
    mgConvert([saved('net.pth'), folder, '--shard-size', '400']);
    expect(fs.readdirSync(folder).length).toBeGreaterThan(2);
    mgConvert([saved('net.pth'), folder, '--overwrite']);
    expect(fs.readdirSync(folder)).toEqual(['model-00001-of-00001.safetensors', 'model.safetensors.index.json']);
  });

  test('--list prints names, dtypes and shapes', () => {
    const { status, stdout, stderr } = mgConvert(['--list', saved('training.pth'), '--json']);
    expect([status, JSON.parse(stdout)[0]]).toEqual([
      0,
      { name: 'module.first.weight', dtype: 'float32', shape: [9, 3] },
    ]);
    expect(stderr).toContain('epoch, optimizer, args');
    expect(mgConvert(['--list', saved('port.ckpt')]).stdout).toMatch(/\nline\.weight +float32 \[4, 3, 1, 2\]\n/);
  });

  test('never overwrites unasked, not even one file of several', () => {
    fs.writeFileSync(at('kept.weights.bin'), 'mine');
    const args = [saved('net.pth'), at('kept.json')];
    expect(mgConvert(args)).toMatchObject({
      status: 2,
      stderr: expect.stringContaining('kept.weights.bin: already exists'),
    });
    expect([fs.readFileSync(at('kept.weights.bin'), 'utf8'), fs.existsSync(at('kept.json'))]).toEqual(['mine', false]);
    expect(mgConvert([...args, '--overwrite']).status).toBe(0);
  });

  test('a conversion that is stopped leaves nothing', async () => {
    const stop = new AbortController();
    await expect(
      convert(saved('net.pth'), at('stopped', 'x.ckpt'), { signal: stop.signal, onProgress: () => stop.abort() }),
    ).rejects.toThrow(/abort/);
    expect(fs.existsSync(at('stopped'))).toBe(false);
  });

  test.each([
    [['net.pth', 'x.onnx'], 'must end in .pth'],
    [['net.pth', 'x.ckpt', '--dtype', 'int8'], 'dtype: must be one of float64'],
    [['net.pth', 'x.ckpt', '--to', 'megatron'], 'does not have the names of a Llama'],
    [['views.pth', 'x.ckpt'], 'cannot hold empty'],
    [['typed.ckpt', 'x.json'], 'TF.js has no float64'],
    [['net.pth'], 'OUT: is missing'],
  ])('%j is refused in one line', ([input, ...rest], message) => {
    const { status, stderr } = mgConvert([saved(input), ...rest], { cwd: at() });
    expect([status, stderr.split('\n').length]).toEqual([2, 2]);
    expect(stderr).toContain(message);
  });
});

describe('mg-compare on checkpoints', () => {
  test.each(['.ckpt', '.json', '.safetensors', '/'])(
    'a conversion to %s is aligned with its source, both ways',
    async (extension) => {
      const { output } = await converted(saved('net.pth'), extension);
      for (const sides of [
        [saved('training.pth'), output],
        [output, saved('net.pth')],
      ]) {
        expect(await compare(...sides)).toMatchObject({
          verdict: 'aligned',
          coverage: { paired: 16, onlyA: 0, onlyB: 0 },
        });
      }
    },
  );

  test.each([
    ['block.mix.weight', undefined],
    ['bn.weight', 'shape'],
  ])('says that %s is transposed', async (name, mismatch) => {
    const { output } = await converted(saved('net.pth'), '.ckpt', { map: [{ from: name, to: name, transpose: true }] });
    const { status, stdout } = mgCompare([saved('net.pth'), output, '--json']);
    const { first, causes } = JSON.parse(stdout);
    expect([status, first.stage, first.a, first.mismatch, causes[0].id]).toEqual([
      1,
      'weights',
      name,
      mismatch,
      'transposed',
    ]);
  });

  test('other values diverge under both names, and a lacking weight is not aligned', async () => {
    expect((await compare(saved('net.pth'), saved('port.ckpt'))).first).toMatchObject({
      a: 'first.weight',
      b: 'first.embedding_table',
    });
    const { output } = await converted(saved('net.pth'), '.ckpt', { map: { 'line.bias': null } });
    expect(await compare(saved('net.pth'), output)).toMatchObject({
      verdict: 'inconclusive',
      coverage: { unpairedA: ['line.bias'] },
    });
    expect((await compare(saved('net.pth'), output, { map: { 'line.bias': null } })).verdict).toBe('aligned');
  });
});
