// Reading and writing data sets, and mg-data.
const { spawn } = require('node:child_process');
const fs = require('node:fs');
const path = require('node:path');
const fc = require('fast-check');
const { MindRecordReader, MindRecordWriter, openData, Pipeline, saveGraphRecord, toArray } = require('mg-align/data');
const { readGraph } = require('mg-align/graph');
const { plain } = require('./data/peers');
const { commandFile, fixture, mgData, PUBLIC_DATA, scratch, testWithPublicData } = require('./helpers');

const at = scratch();
const { sets, paging } = require(fixture('data', 'expected.json'));
const SMALL = { headerSize: 1 << 14, pageSize: 1 << 15 };
const rowsOf = (file, options) => openData(file, options).toArray().map(plain);

let copies = 0;
function copyOf(name) {
  const folder = at(`copy-${copies++}`);
  fs.cpSync(fixture('data', name), folder, { recursive: true });
  return (file = '') => path.join(folder, file);
}

describe('reading', () => {
  test.each(Object.keys(sets))('%s, and again after conversion to MindRecord', (name) => {
    expect(rowsOf(fixture('data', name))).toEqual(sets[name]);
    const output = at(`${name.replace('/', ' ')} 数据`);
    expect(mgData(['convert', fixture('data', name), output, '--shards', '2', '--header-size', '16KiB']).status).toBe(
      0,
    );
    const widened = (value) =>
      value.hex && value.shape ? { shape: value.shape, values: [...Buffer.from(value.hex, 'hex')] } : value;
    expect(rowsOf(output)).toEqual(
      sets[name].map((row) => Object.fromEntries(Object.entries(row).map(([key, value]) => [key, widened(value)]))),
    );
  });

  test('TFRecord', () => {
    expect(rowsOf(fixture('data', 'examples.tfrecord'))).toEqual(
      [0, 1, 2].map((row) => ({
        label: row - 1,
        ids: { shape: [row + 2], values: [5, 300, 2 ** 40, -7].slice(0, row + 2) },
        box: { shape: [2], values: [row / 2, -1.25] },
        data: { hex: `0${row}ff` },
      })),
    );
  });

  test.each([
    ['clean', 'id,name,score\n1,"猫, a",0.5\n2,b,-3\n'],
    ['from a spreadsheet', '\ufeffid;name;score\r\n1;猫, a;0,5\r\n;;\r\n2;b;-3\r\n'],
    ['in UTF-16 with a title', Buffer.from('\ufeffMy data\n\nid\tname\tscore\n1\t猫, a\t0.5\n2\tb\t-3', 'utf16le')],
  ])('CSV, %s', (name, content) => {
    fs.writeFileSync(at(`${name}.csv`), content);
    expect(rowsOf(at(`${name}.csv`))).toEqual([
      { id: 1, name: '猫, a', score: 0.5 },
      { id: 2, name: 'b', score: -3 },
    ]);
  });

  test('a stray word among numbers is pointed out', () => {
    fs.writeFileSync(at('stray.csv'), 'a\n1\nn/a\n');
    expect(openData(at('stray.csv')).warnings).toEqual([expect.stringContaining('line 3 holds "n/a"')]);
  });

  test('a label map numbers the classes', () => {
    fs.writeFileSync(at('map.txt'), 'dog 4\r\ncat 9\r\n');
    expect(rowsOf(fixture('data', 'images'), { labelMap: at('map.txt') }).map(({ label }) => label)).toEqual([4, 9, 9]);
  });

  test('categories and pages are those of MindPage', () => {
    const reader = new MindRecordReader(fixture('data', 'records', 'set.mindrecord1'));
    expect(reader.categories('label').map((one) => ({ ...one, name: `${one.name}` }))).toEqual(paging.categories);
    expect(reader.page('label', 1, 1, 2).map(({ name }) => name)).toEqual(paging.names);
  });

  testWithPublicData("MindSpore's own graph data, and the same after saving it", async () => {
    const file = path.join(PUBLIC_DATA, 'mindrecord', 'testdata');
    const data = openData(file);
    expect([data.size, plain(data.toArray()[0])]).toMatchObject([
      60,
      { first_id: 101, node_feature_1: { values: [0, 1, 0, 0, 0] } },
    ]);
    const graph = await readGraph(file);
    expect([graph.nodeCount, graph.edgeCount]).toEqual([20, 40]);
    saveGraphRecord(graph, at('graph'), SMALL);
    const { a, nodeFeatures, edgeFeatures, nodeTypes } = await readGraph(at('graph'));
    expect([a.sources, a.targets, nodeTypes]).toEqual([graph.a.sources, graph.a.targets, graph.nodeTypes]);
    expect([nodeFeatures, edgeFeatures].map(Object.values)).toEqual(
      [graph.nodeFeatures, graph.edgeFeatures].map(Object.values),
    );
  });
});

describe('writing MindRecord', () => {
  const schema = {
    n: { type: 'int64' },
    text: { type: 'string' },
    x: { type: 'float64' },
    ids: { type: 'int64', shape: [-1] },
    data: { type: 'bytes' },
  };

  test('any rows come back, over pages, shards and appends', () => {
    const long = fc.bigInt({ min: -(2n ** 63n), max: 2n ** 63n - 1n });
    const row = fc.record({
      n: long,
      text: fc.string({ unit: 'grapheme' }),
      x: fc.double(),
      ids: fc.array(fc.oneof(long, fc.bigInt({ min: -40000n, max: 40000n }))).map((ids) => toArray(ids, 'int64')),
      data: fc.integer({ min: 0, max: 20000 }).map((size) => Buffer.alloc(size, size)),
    });
    fc.assert(
      fc.property(fc.array(row), fc.array(row), fc.integer({ min: 1, max: 3 }), (first, more, shards) => {
        const writer = MindRecordWriter.create(at(`any-${copies++}-`), { schema, shards, ...SMALL }).write(first);
        writer.commit();
        const again = MindRecordWriter.append(writer.files[0]);
        for (const one of more) again.add(one);
        again.commit();
        expect(rowsOf(writer.files.at(-1))).toEqual([...first, ...more].map(plain));
      }),
      { seed: 1, numRuns: 25 },
    );
  });

  test.each([
    [{ n: 1.5 }, 'row 1: n holds 1.5, which is no int64'],
    [{ text: 3 }, 'row 1: text is not one string'],
    [{ ids: [[1], [2]] }, 'row 1: ids has the shape'],
    [{ data: undefined }, 'row 1: data is missing'],
    [{ other: 1 }, 'row 1: other is not in the schema'],
    [{ data: Buffer.alloc(40000) }, 'raise the page size'],
  ])('a row that breaks the schema is named, and nothing is left: %#', async (change, message) => {
    const row = { n: 1, text: '', x: 0, ids: [1], data: Buffer.alloc(1) };
    const folder = at(`bad-${copies++}`);
    await expect(
      Pipeline.from([row, { ...row, ...change }]).save(path.join(folder, 'set'), { schema, ...SMALL }),
    ).rejects.toThrow(message);
    expect(fs.readdirSync(folder)).toEqual([]);
  });

  test.each(['SIGKILL', 'SIGINT'])('%s leaves nothing that looks complete', async (signal) => {
    fs.writeFileSync(at('long.csv'), `a,b\n${'1,2\n'.repeat(300_000)}`);
    fs.mkdirSync(at(signal));
    const child = spawn(process.execPath, [commandFile('mg-data'), 'convert', at('long.csv'), at(signal, 'set')]);
    const watcher = fs.watch(at(signal), () => (watcher.close(), child.kill(signal)));
    await new Promise((resolve) => child.on('exit', resolve));
    expect(fs.readdirSync(at(signal)).filter((name) => signal === 'SIGINT' || !name.startsWith('.'))).toEqual([]);
  });
});

describe('damage is named with its position', () => {
  const cut = (bytes) => (file) => fs.truncateSync(file, fs.statSync(file).size - bytes);
  test.each([
    ['records', 'set.mindrecord1', cut(5), /set\.mindrecord1: row \d, at byte \d+, is cut short/],
    ['records', 'set.mindrecord1', fs.rmSync, /set\.mindrecord1: is missing: it is shard 1 of the 2/],
    ['cifar10', 'data_batch_1.bin', cut(1), /record 1, at byte 3073, is cut short/],
    ['mnist', 'train-labels-idx1-ubyte', cut(1), /record 1 of 2 is cut short/],
    ['mnist', 'train-labels-idx1-ubyte', fs.rmSync, /labels-idx1-ubyte: is missing/],
    ['megatron', 'text.bin', cut(2), /text\.bin: sequence 2, at byte 12, is cut short/],
    ['batches', 'step_1/rank_0/tokens.npy', cut(8), /step_1.rank_0.tokens\.npy: /],
    ['.', 'examples.tfrecord', cut(6), /examples\.tfrecord: record 2/],
  ])('%s/%s', (name, file, damage, message) => {
    const inside = copyOf(name);
    damage(inside(file));
    const { status, stderr } = mgData(['convert', inside(name === '.' ? file : ''), inside('out')]);
    expect([status, stderr.trimEnd().split('\n'), fs.existsSync(inside('out'))]).toEqual([
      2,
      [expect.stringMatching(message)],
      false,
    ]);
  });

  test('without its index a set is read with a warning, but not paged or added to', () => {
    const inside = copyOf('records');
    fs.rmSync(inside('set.mindrecord1.db'));
    const { status, stderr } = mgData(['list', inside()]);
    expect([status, stderr]).toEqual([0, expect.stringContaining('set.mindrecord1.db: the index is missing')]);
    expect(() => new MindRecordReader(inside('set.mindrecord0')).categories('label')).toThrow('index is missing');
    expect(() => MindRecordWriter.append(inside('set.mindrecord0'))).toThrow('index is missing');
  });
});

describe('mg-data', () => {
  test('list shows the schema, the count and the first rows', () => {
    const file = fixture('data', 'megatron', 'text.bin');
    expect(JSON.parse(mgData(['list', file, '--json', '--rows', '1']).stdout)).toEqual({
      format: 'Megatron',
      count: 3,
      schema: { tokens: { type: 'uint16', shape: [-1] } },
      rows: [{ tokens: { shape: [5], start: sets['megatron/text'][0].tokens.values } }],
    });
    const { status, stdout, stderr } = mgData(['list', file, '--vocab-size', '1']);
    expect([status, stdout, stderr]).toEqual([
      1,
      expect.stringContaining('Megatron, 3 rows'),
      expect.stringContaining('15 token ids out of range'),
    ]);
  });

  test('batch folders are padded, dealt to ranks, and not overwritten unasked', () => {
    const args = [
      'convert',
      fixture('data', 'megatron'),
      at('dealt'),
      '--batch-size',
      '2',
      '--ranks',
      '2',
      '--pad',
      '0',
    ];
    expect([mgData(args).status, mgData(args).status, mgData([...args, '--overwrite']).status]).toEqual([0, 2, 0]);
    const [first, second, third] = sets['megatron/text'].map(({ tokens }) => tokens.values);
    const held = (rank) => rowsOf(at('dealt'), { rank }).map(({ tokens }) => tokens.values);
    expect([held(0), held(1)]).toEqual([[first, [...second, 0, 0, 0, 0]], [third]]);
  });
});
