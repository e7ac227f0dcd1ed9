// The streaming core against PyTorch's decoding, the Python probe's vectors, and naive float64 arithmetic.
const fc = require('fast-check');
const fs = require('node:fs');
const {
  difference,
  estimateDistance,
  fingerprint,
  readValues,
  samplePositions,
  tensorFrom,
} = require('mg-align/tensor');
const { npyHeader } = require('../dist/src/formats/npy-header');
const { stridedReader } = require('../dist/src/tensor/storage');
const { expectClose, fixture, noise, ROOT, run, scratch } = require('./helpers');

const expected = require(fixture('arrays', 'expected.json'));
const numbers = (text) => (text ? text.split(' ').map(Number) : []);
const flat = (data, dtype = data instanceof Float32Array ? 'float32' : 'float64') =>
  tensorFrom(data, dtype, [data.length]);
const total = (values) => values.reduce((sum, x) => sum + x, 0);
const norm = (values) => Math.sqrt(total(values.map((x) => x * x)));
const most = (values) => values.reduce((a, b) => Math.max(a, b), -Infinity);
const at = scratch();

test.each(Object.keys(expected.small))('%s decodes as PyTorch does', async (dtype) => {
  const wide = dtype.endsWith('16');
  const codes = (wide ? Uint16Array : Uint8Array).from({ length: 256 }, (_, i) => (wide ? 257 * i : i));
  expect([...(await readValues(flat(codes, dtype)))]).toEqual(numbers(expected.small[dtype]));
});

describe('fingerprint', () => {
  test.each(expected.vectors)('of $count values is the one that the Python probe takes', async (vector) => {
    const value = (i) => (i % 1999 === 5 ? -Infinity : i % 997 === 3 ? NaN : (((i * 7919) % 1013) - 500) / 8);
    const values = Float32Array.from({ length: vector.count }, (_, i) => value(i));
    const print = await fingerprint(flat(values));
    const [max, min, mean, l2, ...counts] = numbers(vector.statistics);
    expect([print.max, print.min, print.mean, print.nan, print.posInf, print.negInf]).toEqual([
      max,
      min,
      mean,
      ...counts,
    ]);
    expectClose([print.l2], [l2], 1e-14);
    expect([...print.sketch]).toEqual(numbers(vector.sketch));
    expect(samplePositions(vector.count)).toEqual(numbers(vector.positions));
    expect([...print.sample]).toEqual(numbers(vector.positions).map(value));
  });

  test('has the sketch that docs/run-format.md defines', async () => {
    const sign = (index, stream, bit) => {
      let x = BigInt(4 * index + stream);
      x = ((x ^ (x >> 16n)) * 0x85ebca6bn) % 2n ** 32n;
      x = ((x ^ (x >> 13n)) * 0xc2b2ae35n) % 2n ** 32n;
      return ((x ^ (x >> 16n)) >> BigInt(bit)) & 1n ? -1 : 1;
    };
    const values = [...noise(1500, 1, Float64Array)];
    const entry = (k) => total(values.map((x, i) => sign(i >> 6, 1, k >> 3) * x * sign(i % 64, 2, k % 8)));
    const { sketch } = await fingerprint(flat(Float64Array.from(values)));
    expectClose(
      sketch,
      Array.from({ length: 64 }, (_, k) => entry(k)),
      1e-10,
    );
  });

  test('estimates distances that statistics cannot see', async () => {
    const a = noise(300_000, 2);
    const nudges = noise(a.length, 3);
    const single = a.slice();
    single[123_457] += 0.5;
    for (const b of [a.map((x, i) => x + 0.01 * nudges[i]), a.toReversed(), single]) {
      const ratio =
        estimateDistance(await fingerprint(flat(a)), await fingerprint(flat(b))) / norm([...a].map((x, i) => x - b[i]));
      expect(ratio).toBeGreaterThan(0.75);
      expect(ratio).toBeLessThan(1.3);
    }
  });

  test.each([1e200, 1e-200])('has the right norm for values of %p', async (size) => {
    expectClose([(await fingerprint(flat(Float64Array.of(3 * size, -4 * size)))).l2], [5 * size], 1e-15);
  });
});

describe('difference', () => {
  test('agrees with plain float64 arithmetic', async () => {
    const sizes = fc.oneof(fc.integer({ min: 1, max: 40 }), fc.constantFrom(16_383, 16_385, 270_001));
    const property = fc.asyncProperty(
      sizes,
      fc.nat(),
      fc.constantFrom(1e-3, 1, 1e5),
      fc.boolean(),
      async (count, seed, scale, wide) => {
        const a = noise(count, seed).map((x) => x * scale);
        const b = noise(count, seed + 1, wide ? Float64Array : Float32Array).map((x, i) => a[i] * (1 + 0.01 * x));
        const [x, y] = [[...a], [...b]];
        const gaps = x.map((value, i) => Math.abs(value - y[i]));
        const relative = gaps.map((gap, i) => gap / Math.abs(x[i]));
        const share = (limit) => gaps.filter((gap, i) => gap <= limit * Math.abs(x[i])).length / count;
        const found = await difference(flat(a), flat(b));
        expectClose(
          [found.distance, found.cosine, found.b.l2],
          [norm(gaps), total(x.map((v, i) => v * y[i])) / norm(x) / norm(y), norm(y)],
          1e-11,
        );
        if (scale <= 1) expectClose([found.relativeL2], [norm(gaps) / norm(x)], 1e-11);
        expect(found.withinOneThousandth).toBeCloseTo(share(0.001), 12);
        expect(found.withinFiveThousandths).toBeCloseTo(share(0.005), 12);
        expect([found.a.max, found.a.min]).toEqual([most(x), -most(x.map((v) => -v))]);
        expect(found.maxAbsolute).toMatchObject({ value: most(gaps), index: [gaps.indexOf(most(gaps))] });
        expect(found.maxRelative).toMatchObject({ value: most(relative), index: [relative.indexOf(most(relative))] });
      },
    );
    await fc.assert(property, { seed: 1, numRuns: 14 });
  });

  test('sets NaN and Inf apart, and says where they first differ', async () => {
    const [a, b] = [
      Float32Array.of(3, NaN, -Infinity, 4, 1, Infinity),
      Float32Array.of(3, NaN, -Infinity, 5, NaN, -Infinity),
    ];
    const found = await difference(tensorFrom(a, 'float32', [2, 3]), tensorFrom(b, 'float32', [2, 3]));
    expect(found).toMatchObject({
      distance: 1,
      relativeL2: 0.2,
      nonFiniteMismatch: { value: 2, index: [1, 1], a: 1, b: NaN },
    });
  });

  test('does not let the fill of a mask hide an error', async () => {
    const found = await difference(flat(Float32Array.of(-1e9, 3, 4)), flat(Float32Array.of(-1e9, 3, 5)));
    expect(found.relativeL2).toBe(0.2);
  });

  test('tells apart 64-bit integers that float64 cannot', async () => {
    const [a, b] = [2n ** 62n, 2n ** 62n + 1n].map((value) => flat(BigInt64Array.of(value), 'int64'));
    expect((await difference(a, b)).distance).toBe(1);
  });
});

test('a strided tensor is read in row-major order through tiles of any size', async () => {
  const shapes = fc.array(fc.integer({ min: 1, max: 6 }), { minLength: 1, maxLength: 4 });
  const property = fc.asyncProperty(
    shapes,
    fc.constantFrom(1, 2, 4, 8),
    fc.constantFrom(8, 24, 64, 4096),
    async (shape, width, tile) => {
      const strides = shape.map((_, axis) => shape.slice(0, axis).reduce((a, b) => a * b, 1));
      const positions = shape.reduce(
        (all, size, axis) => all.flatMap((p) => Array.from({ length: size }, (_, i) => p + i * strides[axis])),
        [0],
      );
      const bytes = Uint8Array.from(noise(3 + positions.length * width, width), (x) => 128 * (x + 1));
      const storage = { readAt: async (into, position) => into.set(bytes.subarray(position, position + into.length)) };
      const reader = stridedReader(storage, { offset: 3, width, shape, strides }, tile);
      const read = new Uint8Array(positions.length * width);
      for (let done = 0; done < read.length; done += 5 * width)
        await reader.read(read.subarray(done, done + 5 * width));
      expect([...read]).toEqual(positions.flatMap((p) => [...bytes.subarray(3 + p * width, 3 + (p + 1) * width)]));
    },
  );
  await fc.assert(property, { seed: 2, numRuns: 80 });
});

test('memory does not depend on the size of a tensor, in either order', () => {
  const shape = [8192, 12_288];
  const header = npyHeader('float32', shape);
  for (const [name, bytes] of [
    ['c.npy', header],
    ['f.npy', Buffer.from(header.toString('latin1').replace('False', 'True '), 'latin1')],
  ]) {
    fs.writeFileSync(at(name), bytes);
    fs.truncateSync(at(name), header.length + 4 * shape[0] * shape[1]);
  }
  const script = `require('mg-align').compare(...process.argv.slice(1)).then(({ verdict }) => console.log(verdict, process.resourceUsage().maxRSS))`;
  const [verdict, kilobytes] = run(process.execPath, ['-e', script, at('c.npy'), at('f.npy')], {
    cwd: ROOT,
  }).stdout.split(' ');
  expect(verdict).toBe('aligned');
  expect(Number(kilobytes)).toBeLessThan(160 * 1024); // each tensor is 384 MiB
});
