// The checkpoint readers and writers, on files that the real frameworks saved (test/scripts/make_checkpoints.py).
const fc = require('fast-check');
const fs = require('node:fs');
const path = require('node:path');
const { crc32 } = require('node:zlib');
const { convert, readCheckpoint, readValues, tensorFrom } = require('mg-align');
const { writeMindSpore } = require('../dist/src/formats/mindspore/write');
const { outputFormat } = require('../dist/src/formats/save-checkpoint');
const { writeZip } = require('../dist/src/formats/zip-writer');
const { writeFiles } = require('../dist/src/output');
const { cast } = require('../dist/src/tensor/cast');
const { contentsOf, fixture, mgConvert, noise, PUBLIC_DATA, scratch, testWithPublicData } = require('./helpers');

const { files, roundingCrc } = require(fixture('checkpoints', 'expected.json'));
const saved = (name) => fixture('checkpoints', name);
const at = scratch();
const write = (file, content) => writeFiles([{ file, write: content }], { overwrite: true });

async function bytesOf(tensor, width) {
  const [bytes, reader] = [Buffer.alloc(tensor.shape.reduce((a, b) => a * b, width)), await tensor.open()];
  await reader.read(bytes).finally(() => reader.close());
  return bytes;
}

test.each(Object.keys(files))('%s is read as its framework holds it', async (name) => {
  const tensors = Object.entries(files[name]).map(([key, [dtype, shape, values]]) => [
    key,
    [dtype, shape, values ? values.split(' ').map(Number) : []],
  ]);
  expect(await contentsOf(saved(name))).toEqual(Object.fromEntries(tensors));
});

test('what is beside the state dict is named, and --key chooses', async () => {
  expect((await readCheckpoint(saved('training.pth'))).leftOut).toEqual([
    'epoch',
    'optimizer',
    'args',
    'history',
    'loss',
  ]);
  expect((await readCheckpoint(saved('typed.ckpt'))).leftOut).toEqual(['note']);
  await expect(readCheckpoint(saved('two-models.pth'))).rejects.toThrow(
    /several sets of tensors \(generator, critic\); choose one with --key/,
  );
  const names = async (file, key) => Object.keys(await contentsOf(saved(file), { key }));
  expect(await names('two-models.pth', 'critic')).toEqual(['weight', 'bias']);
  expect(await names('two-models.pth', '.')).toEqual([
    'generator.weight',
    'generator.bias',
    'critic.weight',
    'critic.bias',
  ]);
  expect(await names('training.pth', 'optimizer.state.0')).toEqual(['step', 'exp_avg', 'exp_avg_sq']);
  await expect(names('two-models.pth', 'ema')).rejects.toThrow(/no key "ema"; it holds generator, critic/);
});

test('a tensor that cannot be read fails the conversion unless that is allowed', async () => {
  await expect(convert(saved('unusual.pth'), at('unusual.npz'))).rejects.toThrow(/sparse and 1 more are missing/);
  await convert(saved('unusual.pth'), at('unusual.npz'), { allowMissing: true });
  expect(Object.keys(await contentsOf(at('unusual.npz')))).toEqual(['dense']);
});

test('a pickle that calls something is data, and the tensors beside it load', async () => {
  const command = `touch ${at('ran')}`;
  const call = Buffer.from(
    `X\x01\0\0\0acos\nsystem\nX${String.fromCharCode(command.length)}\0\0\0${command}\x85R`,
    'latin1',
  );
  const original = fs.readFileSync(saved('legacy.pth'));
  const items = original.indexOf('X\x05\0\0\0whole');
  fs.writeFileSync(at('calls.pth'), Buffer.concat([original.subarray(0, items), call, original.subarray(items)]));
  expect(await contentsOf(at('calls.pth'))).toEqual(await contentsOf(saved('legacy.pth')));
  expect((await readCheckpoint(at('calls.pth'))).leftOut).toEqual(['a']);
  expect(fs.existsSync(at('ran'))).toBe(false);
});

test("MindSpore 2.2's scalars and bfloat16 are read", async () => {
  const record = (name, dims, type, content) => {
    const tensor = [
      8,
      dims,
      18,
      type.length,
      ...Buffer.from(type),
      26,
      content.byteLength,
      ...new Uint8Array(content.buffer),
    ];
    return [10, tensor.length + 5, 10, 1, name.charCodeAt(0), 18, tensor.length, ...tensor];
  };
  fs.writeFileSync(
    at('old.ckpt'),
    Buffer.from([
      ...record('s', 0, 'Uint8', Uint8Array.of(7)),
      ...record('h', 2, 'BFloat16', Float32Array.of(1.5, -3)),
    ]),
  );
  expect(await contentsOf(at('old.ckpt'))).toEqual({ s: ['uint8', [], [7]], h: ['bfloat16', [2], [1.5, -3]] });
});

test('TF.js weights are read across files, and dequantised', async () => {
  const weights = [
    { name: 'q', shape: [3], dtype: 'float32', quantization: { dtype: 'uint8', scale: 0.5, min: -1 } },
    { name: 'i', shape: [], dtype: 'int32' },
  ];
  fs.writeFileSync(at('one.bin'), Buffer.from([0, 1, 4, 2]));
  fs.writeFileSync(at('two.bin'), Buffer.from([1, 0, 0]));
  fs.writeFileSync(at('manifest.json'), JSON.stringify([{ paths: ['one.bin', 'two.bin'], weights }]));
  expect(await contentsOf(at('manifest.json'))).toEqual({
    q: ['float32', [3], [-1, -0.5, 1]],
    i: ['int32', [], [258]],
  });
});

test.each([
  ['x.pth', { float64: 8, float32: 4, bfloat16: 2, float8_e5m2: 1, uint16: 2, int64: 8 }],
  ['x.ckpt', { float64: 8, float32: 4, bfloat16: 2, float16: 2, uint32: 4, int8: 1 }],
  ['x.safetensors', { float32: 4, bfloat16: 2, float8_e4m3fn: 1, int64: 8 }],
  ['x.npz', { float64: 8, float16: 2, int16: 2 }],
  ['folder/', { float32: 4, float16: 2 }],
  ['bins/model.bin.index.json', { float32: 4, bfloat16: 2 }],
  ['model.json', { float32: 4, int32: 4 }],
])('%s keeps every name, shape and bit', async (name, widths) => {
  const text = fc.oneof(
    fc.string({ unit: fc.constantFrom(...'ab.7 "层😀'), minLength: 1 }),
    fc.constantFrom('7', '__proto__', 'constructor'),
  );
  const tensor = fc.tuple(
    text,
    fc.constantFrom(...Object.keys(widths)),
    fc.array(fc.integer({ min: 1, max: 5 }), { maxLength: 3 }),
  );
  const property = fc.asyncProperty(
    fc.uniqueArray(tensor, { minLength: 1, maxLength: 5, selector: ([key]) => key }),
    async (specs) => {
      const data = specs.map(([key, dtype, shape]) =>
        Buffer.from(
          Uint8Array.from(
            noise(
              shape.reduce((a, b) => a * b, widths[dtype]),
              key,
            ),
            (x) => 128 * (x + 1),
          ),
        ),
      );
      const { file, format } = outputFormat(at('any') + path.sep + name);
      const tensors = new Map(specs.map(([key, dtype, shape], index) => [key, tensorFrom(data[index], dtype, shape)]));
      await writeFiles(format.files(file, tensors, { strings: new Map(), shardBytes: 60, crc: specs.length > 2 }), {
        overwrite: true,
      });
      const back = (await readCheckpoint(file)).tensors;
      expect(back.size).toBe(specs.length);
      for (const [index, [key, dtype, shape]] of specs.entries()) {
        expect(back.get(key)).toMatchObject({ dtype, shape });
        expect(await bytesOf(back.get(key), widths[dtype])).toEqual(data[index]);
      }
    },
  );
  await fc.assert(property, { seed: 7, numRuns: 25 });
});

test('a .ckpt written in slices is one tensor again, also when it is transposed', async () => {
  const values = noise(60, 1);
  const tensors = new Map([['w', tensorFrom(values, 'float32', [6, 10])]]);
  await write(at('sliced.ckpt'), (output) => writeMindSpore(output, tensors, { strings: new Map(), sliceBytes: 64 }));
  await convert(at('sliced.ckpt'), at('sliced.npz'), { map: [{ from: 'w', to: 't', transpose: true }] });
  expect((await contentsOf(at('sliced.npz'))).t[2]).toEqual(
    [...values].map((_, i) => values[(i % 6) * 10 + Math.floor(i / 6)]),
  );
});

test.each(Object.entries(roundingCrc))('rounding to %s gives the bits that PyTorch does', async (dtype, expected) => {
  const bits = Array.from({ length: 21_846 }, (_, i) =>
    [0, 0x1000, 0x1001, 0x3000, 0x8000, 0x8001].map((low) => ((3 * i) << 16) | low),
  );
  const singles = new Float32Array(Uint32Array.from(bits.flat()).buffer).filter((x) => !Number.isNaN(x));
  expect(
    crc32(await bytesOf(cast(tensorFrom(singles, 'float32', [singles.length]), dtype), dtype.endsWith('16') ? 2 : 1)),
  ).toBe(expected);
  expect([...(await readValues(cast(tensorFrom(Float32Array.of(NaN), 'float32', []), dtype)))]).toEqual([NaN]);
});

describe('the public checkpoints', () => {
  const publicFile = (name) => path.join(PUBLIC_DATA, 'checkpoints', name);

  testWithPublicData('hold what their sources say', async () => {
    expect((await contentsOf(publicFile('torch-zip-fortran-strides.pth'))).tensor_fortran).toEqual([
      'int64',
      [2, 3, 4],
      Array.from({ length: 24 }, (_, i) => i + 1),
    ]);
    expect((await contentsOf(publicFile('torch-zip-nested-model-state-dict.pt'))).test).toEqual([
      'int64',
      [2, 4],
      [1, 2, 3, 4, 5, 6, 7, 8],
    ]);
    expect((await contentsOf(publicFile('ms-lenet-momentum-f64-scalars.ckpt'))).momentum[1]).toEqual([]);
    await expect(readCheckpoint(publicFile('ms-parallel-strategy-not-weights.ckpt'))).rejects.toThrow(
      /parallel strategy/,
    );
  });

  testWithPublicData("lose their optimizers' state and their wrappers on the way to PyTorch", async () => {
    const names = async (file) =>
      (await convert(publicFile(file), at('x.pth'), { dryRun: true })).tensors.map(({ name }) => name);
    expect(await names('ms-mlp-adam-state.ckpt')).toEqual(
      [0, 1, 2].flatMap((i) => [`cell_list.${i}.weight`, `cell_list.${i}.bias`]),
    );
    expect(await names('ms-lenet-momentum-f64-scalars.ckpt')).toHaveLength(8);
    expect(await names('ms-attention-block-layernorm.ckpt')).toContain('ffn_norm.weight');
  });
});

describe('bad input', () => {
  const cut = (name, bytes) => fs.readFileSync(saved(name)).subarray(0, bytes);
  const safetensors = (header, data = 0, length = header.length) =>
    Buffer.concat([Buffer.from(BigUint64Array.of(BigInt(length)).buffer), Buffer.from(header), Buffer.alloc(data)]);
  const entry = (shape, begin, end) => `{"dtype":"F32","shape":[${shape}],"data_offsets":[${begin},${end}]}`;
  const flipped = (name, position) =>
    fs.readFileSync(saved(name)).map((byte, index) => (index === position ? byte ^ 1 : byte));

  test.each([
    ['is empty', ''],
    ['Git LFS pointer', 'version https://git-lfs.github.com/spec/v1\n'],
    ['web page', '<!DOCTYPE html>'],
    ['none of the known formats', 'hello'],
    ['encrypted', cut('encrypted.ckpt')],
    ['TorchScript', cut('script.pt')],
    ['truncated or damaged zip', cut('net.pth', -100)],
    ['is truncated', cut('legacy.pth', -1)],
    ['truncated inside its pickle', cut('legacy.pth', 300)],
    ['is truncated', cut('port.ckpt', -1)],
    ['is truncated', cut('net.safetensors', -1)],
    ['fails its CRC check', flipped('typed.ckpt', 100)],
    [
      'fails its CRC check',
      flipped('views.pth', cut('views.pth').indexOf(Buffer.from(Float32Array.of(0.25, 0.5).buffer))),
    ],
    ['torch.save did not write', Buffer.from('\x80\x04}.', 'latin1')],
    ['claims a header of 4000000000 bytes', safetensors('{}', 0, 4e9)],
    ['ends at byte 4000000', safetensors(`{"a":${entry(1e9, 0, 4e9)}}`, 4)],
    ['needs 8 bytes but has 4', safetensors(`{"a":${entry(2, 0, 4)}}`, 4)],
    ['names a tensor twice', safetensors(`{"a":${entry(1, 0, 4)},"a":${entry(1, 0, 4)}}`, 4)],
    ['gap or an overlap', safetensors(`{"a":${entry(1, 0, 4)},"b":${entry(1, 0, 4)}}`, 4)],
    ['points outside the folder', '{"weight_map": {"a": "../elsewhere.safetensors"}}'],
    ['points outside the folder', '[{"paths": ["/elsewhere.bin"], "weights": []}]'],
  ])('%s: one line, and no output', (reason, bytes) => {
    const folder = fs.mkdtempSync(at('bad-'));
    fs.writeFileSync(path.join(folder, 'input'), bytes);
    const { status, stdout, stderr } = mgConvert([
      path.join(folder, 'input'),
      path.join(folder, 'new', 'out.safetensors'),
    ]);
    expect({ status, stdout, left: fs.readdirSync(folder) }).toEqual({ status: 2, stdout: '', left: ['input'] });
    expect(stderr).toMatch(new RegExp(`^mg-convert: ${folder}.*${reason}.*\n$`));
  });

  test.each([
    ['nested more than 64 deep', `]${'\x85'.repeat(100_000)}`],
    ['more than 8000000 values', `]q\0${'0(h\0h\0h\0h\0tq\0'.repeat(30)}`],
    ['more than 4000000 opcodes', 'N0'.repeat(2_100_000)],
  ])('a pickle with %s is refused', async (reason, body) => {
    await write(at('bomb.pth'), (output) =>
      writeZip(output, [{ name: 'a/data.pkl', parts: [Buffer.from(`${body}.`, 'latin1')] }]),
    );
    await expect(readCheckpoint(at('bomb.pth'))).rejects.toThrow(reason);
  });

  test.each(['legacy.pth', 'training.pth', 'port.ckpt', 'net.safetensors'])(
    '%s with random damage is read, or refused in one line',
    async (name) => {
      const original = fs.readFileSync(saved(name));
      const damage = fc.tuple(
        fc.array(fc.tuple(fc.nat(Math.min(original.length, 2500) - 1), fc.nat(255)), { minLength: 1, maxLength: 4 }),
        fc.nat(5 * original.length),
      );
      let refused = 0;
      const property = fc.asyncProperty(damage, async ([changes, length]) => {
        const bytes = Buffer.from(original);
        for (const [position, value] of changes) bytes[position] = value;
        fs.writeFileSync(at('fuzzed'), bytes.subarray(0, length));
        await convert(at('fuzzed'), at('fuzzed.json'), { overwrite: true, dryRun: true, dtype: 'float32' })
          .then(() => contentsOf(at('fuzzed')))
          .catch((error) => {
            refused++;
            expect(error).toMatchObject({ name: 'InputError' });
          });
      });
      await fc.assert(property, { seed: 8, numRuns: 300 });
      expect(refused).toBeGreaterThan(50);
    },
  );
});
