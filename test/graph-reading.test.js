// Graph files that could be read in more than one way, nodes with names, and PPI.
const fs = require('node:fs');
const { parse } = require('csv-parse/sync');
const g = require('mg-align/graph');
const { fixture, mgRun, ROOT, run, scratch } = require('./helpers');

const at = scratch();
const write = (name, content) => (
  fs.mkdirSync(at(name, '..'), { recursive: true }),
  fs.writeFileSync(at(name), content),
  at(name)
);
const arrows = (graph) =>
  graph.a
    .toArray()
    .map((ends) => ends.join('>'))
    .join(' ');

async function read(file, options) {
  const notes = [];
  const graph = await g.readGraph(file, { ...options, onNote: (note) => notes.push(note) });
  return { graph, edges: arrows(graph), notes };
}

describe('a 2 × 2 array of edges', () => {
  // The example of MindSpore's manual, which means rows.
  const SQUARE = '[[1, 2], [0, 1]]';
  const [PAIRS, ROWS] = ['1>2 0>1', '1>0 2>1'];

  test('is told by its key in JSON', async () => {
    const json = (key, edges = SQUARE) => write('square.json', `{ "x": [0, 0, 0], "${key}": ${edges} }`);
    expect(await read(json('edges'))).toMatchObject({ edges: PAIRS, notes: [] });
    expect(await read(json('edge_index'))).toMatchObject({ edges: ROWS, notes: [] });
    expect(await read(json('edges'), { edgeLayout: 'rows' })).toMatchObject({ edges: ROWS, notes: [] });
    await expect(read(json('edges', '[[0, 1, 2], [1, 2, 0]]'))).rejects.toThrow('targets as "edge_index"');
  });

  test.each([
    ['npz', () => fixture('graphs', 'square.npz')],
    ['text', () => write('square.txt', '1.0e+00 2.0e+00\n0.0e+00 1.0e+00\n')],
  ])('gets a note in %s, unless the caller chooses', async (_, file) => {
    const note = expect.stringMatching(/pairs 1 → 2 and 0 → 1, not .*\(1 → 0 and 2 → 1\).*--edge-layout/);
    expect(await read(file())).toMatchObject({ edges: PAIRS, notes: [note] });
    expect(await read(file(), { edgeLayout: 'pairs' })).toMatchObject({ edges: PAIRS, notes: [] });
    expect(await read(file(), { edgeLayout: 'rows' })).toMatchObject({ edges: ROWS, notes: [] });
  });

  test('gets none if a header tells, or both readings agree; a longer one is told by its shape', async () => {
    expect(await read(write('titled.csv', 'source,target\n1,2\n0,1\n'))).toMatchObject({ edges: PAIRS, notes: [] });
    expect((await read(write('path.csv', '0,1\n1,2\n'))).notes).toEqual([]);
    expect(await read(fixture('graphs', 'rows.npz'))).toMatchObject({ edges: '0>1 1>2 3>4', notes: [] });
  });

  test('two long lines of text may be rows too', () => {
    const args = ['<|sum', '--json', '--graph', write('index.txt', '0 1 2\n2 2 0\n')];
    expect(mgRun(args).stderr).toMatch(/index.txt: has two lines, and was read as 2 edges with features/);
    expect(JSON.parse(mgRun([...args, '--edge-layout', 'rows']).stdout)).toEqual([[[1], [0], [2]]]);
  });

  test('in a constructor gives one warning, unless its form tells', () => {
    const stderrOf = (code) =>
      run(process.execPath, ['-e', `const g = require('mg-align/graph'); ${code}`], { cwd: ROOT }).stderr;
    expect(
      stderrOf(`for (const _ of [1, 2]) new g.Graph({ edges: ${SQUARE} })`).match(/2 × 2.*edgeIndex/g),
    ).toHaveLength(1);
    expect(stderrOf(`new g.HeteroGraph({ edges: { buys: ${SQUARE} } })`)).toMatch(/buys is 2 × 2/);
    expect(stderrOf(`new g.Graph({ edgeIndex: ${SQUARE} }).hasEdges(${SQUARE})`)).toBe('');
    const graph = new g.Graph({ edgeIndex: JSON.parse(SQUARE) });
    expect([arrows(graph), graph.attributes, arrows(graph.with({ edgeIndex: [[2], [0]] }))]).toEqual([ROWS, {}, '2>0']);
  });
});

describe('a column of text', () => {
  test.each([
    'source,target,weight,Remarks\n0,1,2.5,checked\n1,2,4,\n2,0,1,12\n',
    'source,target,weight,Note\n0,1,2.5,checked\n1,2,4\n2,0,1\n',
    'who,source,target,weight\nAnn,0,1,2.5\nBo,1,2,4\n,2,0,1\n',
    '0,1,2.5,2024-01-05\n1,2,4,2024-01-06\n2,0,1,2024-01-07\n',
  ])('is ignored with a note in %j', async (text) => {
    const { graph, edges, notes } = await read(write('remarks.csv', text));
    expect([edges, graph.e.toArray().flat(), notes]).toEqual([
      '0>1 1>2 2>0',
      [2.5, 4, 1],
      [expect.stringMatching(/column .* is ignored/)],
    ]);
  });

  test.each([
    ['source,target,cost\n0,1,2.5\n1,2,4.O\n', '4.O'],
    ['source,target,weight\n0,1,heavy\n', 'heavy'],
    ['source,target,cost\n0,1,"1,200.5"\n1,2,$3\n', '1,200.5'],
  ])('that was meant as numbers is refused in %j', (text, cell) =>
    expect(read(write('typo.csv', text))).rejects.toThrow(`holds "${cell}" where a number belongs`),
  );
});

describe('names', () => {
  const NAMES = ['Nan', '007', '7', '=1+1', '</script><b>', 'a\x1b[2Jb', '1.10'];
  const chain = () =>
    write(
      'chain.csv',
      `source,target\n${NAMES.slice(1)
        .map((name, to) => `${NAMES[to]},${name}\n`)
        .join('')}`,
    );

  test('stay as they were written, also in a subgraph and in a saved graph', async () => {
    const { graph } = await read(chain());
    await g.saveGraph(g.subgraph(graph, [2, 0]), at('saved'));
    expect([graph.nodeNames, (await g.readGraph(at('saved'))).nodeNames]).toEqual([NAMES, ['7', 'Nan']]);
  });

  test("are text in mg-run's table, CSV and picture", () => {
    const table = mgRun(['<|sum', '--graph', chain(), '--draw', at('chain.html')])
      .stdout.trim()
      .split('\n');
    expect(table.slice(1).map((line) => line.split(' ')[0])).toEqual(NAMES.with(5, 'a\\x1b[2Jb'));
    const html = fs.readFileSync(at('chain.html'), 'utf8');
    const { nodes } = JSON.parse(/id="data"[^>]*>(.*?)<\/script>/s.exec(html)[1]);
    expect(nodes.map(({ name }) => name)).toEqual(NAMES);
    expect(parse(mgRun(['(<|sum || scale[-2]) ; concat', '--graph', chain(), '--csv']).stdout)).toEqual([
      ['node', 'label_0', 'label_1'],
      ...NAMES.with(3, "'=1+1").map((name, node) => [name, node ? '1' : '0', '-2']),
    ]);
  });

  test.each([
    ['source,target\nAnn,Bo\nBo,ann\n', '"Ann" and "ann" are spelt differently'],
    ['source,target\nZo\u00e9,Bo\nBo,Zoe\u0301\n', 'are read as two nodes'],
    ['source,target\n0,1\n1,2\n2,NA\n', 'most nodes are numbers, but "NA" is not'],
  ])('that look like a slip get a note in %j', async (text, note) => {
    expect((await read(write('slip.csv', text))).notes).toEqual([expect.stringContaining(note)]);
  });

  test('are not taken from a column of weights', () =>
    expect(read(write('short.csv', 'target,weight\nBo,2.5\n'))).rejects.toThrow(
      '"weight" where a column of nodes belongs',
    ));

  test('choose the node to explain, before positions do', () => {
    const explain = (node) => mgRun(['<|sum', '--graph', chain(), '--json', '--explain', node]);
    expect(JSON.parse(explain('007').stdout)).toMatchObject({
      nodes: [0, 1],
      names: ['Nan', '007'],
      hierarchy: [1, 0],
    });
    const { stdout, stderr } = explain('2');
    expect([JSON.parse(stdout).names, stderr]).toEqual([
      ['007', '7'],
      expect.stringContaining('position, from 0, is "7"'),
    ]);
    expect(explain('nan')).toMatchObject({ status: 2, stderr: expect.stringContaining('did you mean "Nan"') });
  });
});

test('PPI is read as tf_geometric reads it', async () => {
  const folder = fixture('graphs', 'ppi');
  const expected = require(fixture('graphs', 'functions.json')).ppi;
  const plain = ({ x, y, a }) => ({ x: x.toArray(), y: y.toArray(), edges: a.toArray().sort() });
  const sorted = expected.map((split) => split.map((one) => ({ ...one, edges: one.edges.toSorted() })));
  expect(Object.values(await g.readPpi(folder)).map((split) => split.map(plain))).toEqual(sorted);
  const all = await g.readGraph(folder);
  expect(g.unbatch(all).map(plain)).toEqual(sorted.flat());
  expect([[...all.nodeOffsets], all.nodeFeatures.valMask.data.join('')]).toEqual([
    [0, 4, 7, 10, 12, 16],
    '0000000111110000',
  ]);
  fs.cpSync(folder, at('ppi'), { recursive: true });
  fs.copyFileSync(at('ppi', 'test_feats.npy'), at('ppi', 'valid_feats.npy'));
  await expect(g.readPpi(at('ppi'))).rejects.toThrow('valid_feats.npy: has 4 rows, but the graph has 5 nodes');
});
