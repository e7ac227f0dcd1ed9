// The quick ways through tensors and rows give what the general ways give.
const fs = require('node:fs');
const { difference, fingerprint, tensorFrom } = require('mg-align/tensor');
const { screenOf } = require('../dist/compare/ranks/screen');
const { TensorFiles, tensorInFile } = require('../dist/src/dumps/tensor-files');
const { quickRows } = require('../dist/src/run/quick-rows');
const { ROW_KINDS } = require('../dist/src/run/row');
const { formatRows, readRows } = require('../dist/src/run/rows');
const { sketchOfOnes } = require('../dist/src/tensor/fingerprint');
const { BLOCK } = require('../dist/src/tensor/kernels');
const { noise, saveNpy, scratch } = require('./helpers');
const { rowOf } = require('./rows');

const at = scratch();
const narrow = (values) => tensorFrom(values, 'float32', [values.length]);
const wide = (values) => tensorFrom(Float64Array.from(values), 'float64', [values.length]);
const rounded = (result) => JSON.stringify(result, (_, x) => (typeof x === 'number' ? x.toPrecision(9) : x));

describe('float32 tensors differ as their float64 copies do', () => {
  function pair(x, y) {
    const a = noise(6 * BLOCK + 3, 1);
    const b = noise(a.length, 2).map((error, i) => a[i] * (1 + (i < BLOCK ? 0.02 : 0.01) * error));
    [a[4 * BLOCK + 7], b[4 * BLOCK + 7]] = [x, y];
    return [a, b];
  }

  test.each([
    ['nothing special', 1, 1],
    ['the largest error', 50, 51],
    ['the largest relative error', 1e-6, 2e-6],
    ['a ratio beyond float32', 1e-44, 1e-3],
    ['a zero in A', 0, 1e-6],
    ['zeros', 0, -0],
    ['a NaN in A', NaN, 1],
    ['a NaN in B', 1, NaN],
    ['infinities', -Infinity, -Infinity],
    ['the fill of a mask', -1e9, -1e9],
  ])('with %s in a late block', async (_, x, y) => {
    const [a, b] = pair(x, y);
    expect(rounded(await difference(narrow(a), narrow(b)))).toBe(rounded(await difference(wide(a), wide(b))));
  });

  test('when two comparisons run at once', async () => {
    const pairs = [pair(50, 51), pair(1, 1).reverse()];
    const all = (as) => Promise.all(pairs.map(([a, b]) => difference(as(a), as(b))));
    expect(rounded(await all(narrow))).toBe(rounded(await all(wide)));
  });
});

test('the sketch of a tensor with long rows is that of its elements', async () => {
  const [values, positions] = [new Float32Array(300_001), Array.from({ length: 3001 }, (_, k) => 100 * k)];
  for (const position of positions) values[position] = 1;
  expect([...(await fingerprint(narrow(values))).sketch]).toEqual([...sketchOfOnes(positions, values.length)]);
});

test("two dumps' files with like names are read together, and others alone", async () => {
  const save = async (folder, name, count, seed) => {
    await saveNpy(at(folder, `${name}.forward.0.output.0.npy`), noise(count, seed), [count]);
    return at(folder, `${name}.forward.0.output.0.npy`);
  };
  const a = [await save('a', 'Module.fc.Linear', 500, 1), await save('a', 'Module.act.GELU', 500, 2)];
  const b = [await save('b', 'Cell.fc.Dense', 500, 3), await save('b', 'Cell.act.GELU', 400, 4)];
  const expected = await difference(await tensorInFile(a[0]), await tensorInFile(b[0]));
  const prints = await Promise.all(b.map(async (file) => fingerprint(await tensorInFile(file))));

  const files = new TensorFiles(at('b'));
  await files.fingerprints(a);
  fs.rmSync(b[0]);
  const found = await files.fingerprints(b);
  expect(b.map((file) => found.get(file))).toEqual(prints);
  expect(files.differenceOf(a[0], b[0])).toEqual(expected);
  expect([files.differenceOf(a[0], b[1]), files.differenceOf(a[1], b[1])]).toEqual([undefined, undefined]);
});

describe('rows', () => {
  const [x, y] = [1, 2].map((seed) => rowOf([...noise(200, seed)]));

  function write(name, shard, start = '') {
    const lines = formatRows([x, x, y]).split('\n');
    lines[1] = lines[1].replace(/,([^,]*,[^,]*,f\d\d:)/, `${shard},$1`);
    fs.writeFileSync(at(name), start + lines.join('\n'));
    return at(name);
  }

  test('of shards are read quickly, and as the CSV parser reads them', () => {
    const file = write('plain.csv', '[50]@[100]');
    const rows = quickRows(file, formatRows([]).trim(), ROW_KINDS);
    expect(rows[0].shard).toEqual({ shape: [50], corner: [100] });
    expect(rows).toEqual(readRows(write('saved.csv', '[50]@[100]', '\ufeff'), 1e6));
  });

  test('are refused if a shard has other axes than its tensor', () => {
    expect(() => readRows(write('wrong.csv', '"[5,10]@[0,0]"'), 1e6)).toThrow(/shard/);
  });

  test('that share a sketch are each screened in their own place', () => {
    const rows = [1, 2].map((tensor) => ({ ...x, kind: 'output', tensor }));
    const entryOf = (row) => ({ pair: { a: row, b: row }, check: { status: 'ok', kind: row.kind, limit: 0.5 } });
    const { checks } = screenOf(rows, rows, [...rows, { ...x, kind: 'update' }].map(entryOf));
    expect([...checks]).toEqual([0, 0, 0.5, 1, 1, 0.5]);
  });
});
