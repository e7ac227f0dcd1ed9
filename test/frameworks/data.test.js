// Data sets and preprocessing against live MindSpore and PyTorch.
const { createHash } = require('node:crypto');
const fs = require('node:fs');
const path = require('node:path');
const { compare } = require('mg-align');
const { MindRecordReader, MindRecordWriter, openData, samplers, toArray } = require('mg-align/data');
const { checkTransform, plain } = require('../data/peers');
const { noise, run, scratch } = require('../helpers');
const { env, PYTHON, SCRIPTS } = require('./helpers');

const at = scratch();

function python(script, ...args) {
  const { status, stdout, stderr } = run(PYTHON, [path.join(SCRIPTS, script), ...args], { env });
  if (status !== 0) throw new Error(stderr);
  return stdout.trimEnd().split('\n').at(-1);
}
const peer = (...args) => JSON.parse(python('mindrecord_peer.py', ...args));

const hash = (value) =>
  createHash('md5')
    .update(Float64Array.from(toArray(value).data, Number))
    .digest('hex');
const digest = (row) =>
  Object.fromEntries(
    Object.entries(row).map(([name, value]) => [name, typeof value === 'string' ? value : hash(value)]),
  );

test('other files and inputs than the fixtures', () => {
  python('../../scripts/make_data.py', at('made'), '1');
  const { sets, transforms } = JSON.parse(fs.readFileSync(at('made', 'expected.json'), 'utf8'));
  for (const [name, rows] of Object.entries(sets))
    expect(openData(at('made', name)).toArray().map(plain)).toEqual(rows);
  transforms.forEach(checkTransform);
});

test('MindDataset, FileReader and MindPage read what we write, and FileWriter adds to it', () => {
  const FIELDS = {
    label: [{ type: 'int32' }, (n) => n % 3],
    name: [{ type: 'string' }, (n) => `图 ${n}`.repeat(40)],
    big: [{ type: 'int64' }, (n) => (n % 2 ? 2n ** 60n : -n)],
    score: [{ type: 'float64' }, (n) => n / 4],
    ids: [{ type: 'int64', shape: [-1] }, (n) => [n, -200, 70000, 2 ** 40].slice(n % 4)],
    mask: [{ type: 'int32', shape: [2, 2] }, (n) => [n, -1, 2 ** 20, 0]],
    x: [{ type: 'float32', shape: [-1, 2] }, (n) => noise(2 + 2 * (n % 5), n)],
    data: [{ type: 'bytes' }, (n) => Buffer.alloc(1 + ((37 * n) % 900), 1 + (n % 255))],
  };
  const small = { headerSize: 1 << 14, pageSize: 1 << 15 };
  const cases = [
    [Object.keys(FIELDS), {}],
    [Object.keys(FIELDS), { shards: 3, indexFields: ['label'], ...small }],
    [['label', 'name', 'score'], small],
    [['ids'], small],
    [['label', 'data'], small],
  ].map(([names, options], number) => {
    const table = (make) => Object.fromEntries(names.map((name) => [name, make(...FIELDS[name])]));
    const rows = Array.from({ length: 400 }, (_, n) => table((__, value) => value(n)));
    const writer = MindRecordWriter.create(at(`ours ${number}-`), { schema: table((field) => field), ...options });
    writer.write(rows.slice(0, 300)).commit();
    const more = MindRecordWriter.append(writer.files[0]);
    for (const row of rows.slice(300)) more.add(row);
    more.commit();
    return { file: writer.files[0], rows };
  });
  peer('read', ...cases.map(({ file }) => file)).forEach((seen, number) => {
    const { rows } = cases[number];
    const page =
      'label' in rows[0]
        ? rows
            .filter(({ label }) => label === 1)
            .slice(3, 6)
            .map(digest)
        : undefined;
    expect(seen).toEqual({ dataset: rows.map(digest), reader: rows.map(digest), page });
  });
  const { file, rows } = cases[0];
  peer('append', file);
  expect([...new MindRecordReader(file)].map(digest)).toEqual([...rows, rows[1]].map(digest));
});

test("we read what MindSpore's converters write, and its binary sets as it does", async () => {
  const [sets] = peer('convert', at('sets'));
  for (const [name, rows] of Object.entries(sets))
    expect(openData(at('sets', name)).take(50).toArray().map(digest)).toEqual(rows);
  const verdict = async (source, record, options) =>
    (await compare(at('sets', source), at('sets', 'mr', record), options)).verdict;
  expect(await verdict('table.csv', 'table')).toBe('aligned');
  expect(await verdict('images', 'images', { labelMap: at('sets', 'map.txt') })).toBe('aligned');
  // The converters store JPEG, which cannot show agreement.
  expect(await verdict('cifar100', 'cifar100')).toBe('inconclusive');
  await openData(at('sets', 'cifar100'))
    .sample(samplers.subset([3, 2, 1, 0]))
    .save(at('reversed'), { batchSize: 4 });
  expect((await compare(at('reversed'), at('sets', 'mr', 'cifar100'))).causes).toMatchObject([{ id: 'data-order' }]);
});
