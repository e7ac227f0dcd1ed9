// The npy and npz readers and the writer, against files that NumPy wrote and against npyjs.
const fc = require('fast-check');
const fs = require('node:fs');
const path = require('node:path');
const { buffer } = require('node:stream/consumers');
const yazl = require('yazl');
const { openNpy, openNpz, readValues, tensorFrom, writeNpy } = require('mg-align/tensor');
const { fixture, noise, PUBLIC_DATA, ROOT, run, saveNpy, scratch, testWithPublicData } = require('./helpers');

const { files } = require(fixture('arrays', 'expected.json'));
const array = (name) => fixture('arrays', name);
const valuesOf = async (tensor) => [...(await readValues(tensor))];
const cube = Array.from({ length: 24 }, (_, i) => (i - 7) * 1.25);
const at = scratch();

test.each(Object.entries(files))('reads %s as NumPy does', async (name, { dtype, shape, values }) => {
  const tensor = await openNpy(array(`${name}.npy`));
  expect(tensor).toMatchObject({ dtype, shape });
  expect(await valuesOf(tensor)).toEqual(values ? values.split(' ').map(Number) : []);
});

test('reads a compressed npz, Fortran order included', async () => {
  const arrays = await openNpz(array('compressed.npz'));
  expect([...arrays.keys()]).toEqual(['层.0/w', 'flags']);
  expect(await valuesOf(arrays.get('层.0/w'))).toEqual(cube);
  expect(await valuesOf(arrays.get('flags'))).toEqual(cube.map((x) => Number(x > 0)));
});

testWithPublicData('reads a public npz, and refuses a public pickled array', async () => {
  const arrays = await openNpz(path.join(PUBLIC_DATA, 'checkpoints', 'npz-two-arrays.npz'));
  expect(await valuesOf(arrays.get('x'))).toEqual([0, 1, 2, 3, 4, 5, 6, 7, 8, 9]);
  await expect(openNpy(path.join(PUBLIC_DATA, 'checkpoints', 'npy-object-array-pickled.npy'))).rejects.toThrow(
    /pickled/,
  );
});

describe('writeNpy', () => {
  test('writes what npyjs reads', async () => {
    const values = noise(300_000, 1);
    await saveNpy(at('large.npy'), values, [500, 600]);
    const script = `import npy from 'npyjs'; import fs from 'node:fs';
      const { shape, data } = await new npy().load(new Uint8Array(fs.readFileSync(process.argv[1])).buffer);
      console.log(JSON.stringify([shape, data.length, data[0], data[299_999]]));`;
    const { stdout } = run(process.execPath, ['--input-type=module', '-e', script, at('large.npy')], { cwd: ROOT });
    expect(JSON.parse(stdout)).toEqual([[500, 600], 300_000, values[0], values[299_999]]);
  });

  test('keeps the values of every dtype and shape', async () => {
    const widths = {
      float64: 8,
      float32: 4,
      float16: 2,
      bfloat16: 2,
      float8_e4m3fn: 1,
      int8: 1,
      uint16: 2,
      int32: 4,
      uint64: 8,
      bool: 1,
    };
    const shapes = fc.array(fc.nat(4), { maxLength: 4 });
    const property = fc.asyncProperty(
      fc.constantFrom(...Object.keys(widths)),
      shapes,
      fc.nat(),
      async (dtype, shape, seed) => {
        const bytes = Uint8Array.from(
          noise(
            shape.reduce((a, b) => a * b, widths[dtype]),
            seed,
          ),
          (x) => 128 * (x + 1),
        );
        const tensor = tensorFrom(bytes, dtype, shape);
        await writeNpy(at('any.npy'), tensor, { overwrite: true });
        const back = await openNpy(at('any.npy'));
        expect(back.shape).toEqual(shape);
        expect(await valuesOf(back)).toEqual(await valuesOf(tensor));
      },
    );
    await fc.assert(property, { seed: 3, numRuns: 60 });
  });

  test('does not overwrite unasked, and leaves nothing when its source fails', async () => {
    await saveNpy(at('kept', 'x.npy'), [1]);
    const failing = { dtype: 'int8', shape: [4], open: () => Promise.reject(new Error('gone')) };
    await expect(writeNpy(at('kept', 'x.npy'), failing)).rejects.toThrow(/already exists/);
    await expect(writeNpy(at('kept', 'x.npy'), failing, { overwrite: true })).rejects.toThrow(/gone/);
    expect(fs.readdirSync(at('kept'))).toEqual(['x.npy']);
    expect(await valuesOf(await openNpy(at('kept', 'x.npy')))).toEqual([1]);
  });
});

describe('bad files', () => {
  const good = fs.readFileSync(array('version-2.npy'));
  const edited = (from, to) => Buffer.from(good.toString('latin1').replace(from, to), 'latin1');

  test.each([
    ['is empty', Buffer.alloc(0)],
    ['is not an npy file', Buffer.from('step,loss\n1,2\n')],
    ['truncated inside its npy header', good.subarray(0, 40)],
    ['promises 96 bytes of data, but 95 follow', good.subarray(0, -1)],
    ['promises 4e\\+30 bytes', edited(/\(2, 3, 4\), \} {27}/, '(1000000000000000,1000000000000000), } ')],
    ['npy version 9', edited('NUMPY\x02', 'NUMPY\x09')],
    ['header of 4294967295 bytes \\(limit 65536\\)', Buffer.concat([good.subarray(0, 8), Buffer.alloc(4, 255), good])],
    ['damaged npy header', edited('(2, 3, 4)', '(2,-3, 4)')],
    ['complex', fs.readFileSync(array('complex.npy'))],
    ['structured', fs.readFileSync(array('structured.npy'))],
  ])('%s', async (reason, bytes) => {
    fs.writeFileSync(at('bad.npy'), bytes);
    await expect(openNpy(at('bad.npy'))).rejects.toThrow(new RegExp(`^\\S+bad\\.npy: .*${reason}`));
  });

  async function zipOf(members) {
    const zip = new yazl.ZipFile();
    for (const [name, bytes] of members) zip.addBuffer(bytes, name, { compress: false });
    zip.end();
    return buffer(zip.outputStream);
  }

  async function readAll(bytes, open) {
    fs.writeFileSync(at('bad.bin'), bytes);
    const opened = await open(at('bad.bin'));
    for (const tensor of opened instanceof Map ? opened.values() : [opened]) await readValues(tensor);
  }

  test('an npz with a changed byte, a cut end, a repeated name or no arrays', async () => {
    const zip = await zipOf([['x.npy', good]]);
    const changed = Buffer.from(zip);
    changed[zip.indexOf(good) + good.length - 2] ^= 1;
    await expect(readAll(changed, openNpz)).rejects.toThrow(/\(x\.npy\): fails its CRC check/);
    await expect(readAll(zip.subarray(0, -30), openNpz)).rejects.toThrow(/truncated or damaged zip/);
    await expect(
      readAll(
        await zipOf([
          ['x.npy', good],
          ['x.npy', good],
        ]),
        openNpz,
      ),
    ).rejects.toThrow(/two arrays named "x"/);
    await expect(readAll(await zipOf([['data.pkl', good]]), openNpz)).rejects.toThrow(/without npy arrays/);
  });

  test.each([
    ['fortran-big-endian-f4.npy', openNpy],
    ['compressed.npz', openNpz],
  ])('%s with random bytes changed is read, or refused in one line', async (name, open) => {
    const original = fs.readFileSync(array(name));
    const edits = fc.array(fc.tuple(fc.nat(original.length - 1), fc.nat(255)), { minLength: 1, maxLength: 4 });
    let refused = 0;
    const property = fc.asyncProperty(edits, async (changes) => {
      const bytes = Buffer.from(original);
      for (const [position, value] of changes) bytes[position] = value;
      await readAll(bytes, open).catch((error) => {
        refused++;
        expect(error).toMatchObject({ name: 'InputError', message: expect.stringContaining('bad.bin') });
      });
    });
    await fc.assert(property, { seed: 4, numRuns: 200 });
    expect(refused).toBeGreaterThan(50);
  });
});
