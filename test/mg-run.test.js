// mg-run, the examples that it runs, and mg-dump on mG models.
const fs = require('node:fs');
const path = require('node:path');
const { compare, openRun } = require('mg-align');
const { column, mgRun, PUBLIC_DATA, recordRun, ROOT, run, scratch, testWithPublicData } = require('./helpers');

const file = scratch();
const example = (name) => path.join(ROOT, 'examples', 'mg', name);
const GRAPH = example('graph.json');
const saved = (name, content) => (fs.writeFileSync(file(name), content), file(name));
const json = (program, ...flags) => JSON.parse(mgRun([program, '--graph', GRAPH, '--json', ...flags]).stdout);
const flat = (labels) => labels.map((rows) => rows.flat());

test('the standard functions give what arithmetic does', () => {
  const graph = saved(
    'three.json',
    JSON.stringify({
      x: [
        [1, -2],
        [3, 0.5],
        [-1, 4],
      ],
      edges: [
        [0, 1],
        [2, 1],
      ],
      e: [[2], [10]],
    }),
  );
  const expected = {
    'col[1]': [-2, 0.5, 4],
    'col[0] ; (gt[1] || lt[1] || eq[1]) ; or ; not': [false, false, false],
    'and(true, col[0] ; eq[3])': [false, true, false],
    '(col[0] || col[1]) ; div': [-0.5, 6, -0.25],
    'min(col[0], col[1]) ; scale[0.1] ; relu': [0, 0.05, 0],
    'sub(mul(i, i), total) ; shift[1]': [-1, 2.5, 7, -1.25, -1, 14.5],
    '<weighted|sum': [0, 0, -8, 36, 0, 0],
    '<|mean': [0, 0, 0, 1, 0, 0],
    '<|min': [0, 0, -1, -2, 0, 0],
    '|>max': [3, 0.5, 0, 0, 3, 0.5],
    'false ; <|all': [true, false, true],
    'true ; <|any': [false, true, false],
    'scale[0] ; (softmax || sigmoid || tanh) ; add': [1, 1, 1, 1, 1, 1],
    'div(col[0], const[0])': ['Infinity', 'Infinity', '-Infinity'],
  };
  const program = Object.keys(expected)
    .map((one) => `(${one})`)
    .join(' || ');
  expect(flat(JSON.parse(mgRun([program, '--graph', graph, '--json']).stdout))).toEqual(Object.values(expected));
});

test('node types follow the values, in a file as Windows saves it', () => {
  const windows = (text) => Buffer.from(`\ufeff${text}\r\n`, 'utf16le');
  const result = (program, x) =>
    mgRun([
      saved('p.mg', windows(`# 注释\r\n${program}`)),
      '--json',
      '--graph',
      saved('g.json', windows(`{"x": ${x}, "edges": []}`)),
    ]).stdout;
  expect(result('not', '[[true], [false]]')).toBe('[[[false],[true]]]\n');
  expect(result('shift[2]', '[[16777217]]')).toBe('[[[16777219]]]\n');
  expect(result('scale[0.5]', '[[3]]')).toBe('[[[1.5]]]\n');
});

test('the CTL example finds the states that each formula holds in', () => {
  const states = flat(json(example('ctl.mg'))).map((holds) => [0, 1, 2, 3, 4, 5].filter((state) => holds[state]));
  expect(states).toEqual([
    [0, 1, 2, 3],
    [1, 2],
    [4, 5],
  ]);
});

test('the PageRank example equals power iteration', () => {
  const edges = [
    [0, 1],
    [0, 2],
    [1, 2],
    [2, 0],
    [2, 3],
  ];
  let ranks = [0.25, 0.25, 0.25, 0.25];
  for (let round = 0; round < 200; round++) {
    const share = (node) => ranks[node] / edges.filter(([from]) => from === node).length;
    ranks = ranks.map((_, node) =>
      edges.reduce((sum, [from, to]) => sum + (to === node ? 0.85 * share(from) : 0), (0.15 + 0.85 * ranks[3]) / 4),
    );
  }
  const [result] = flat(
    json(
      example('pagerank.mg'),
      '--tolerance',
      '1e-7',
      '--graph',
      saved('web.json', JSON.stringify({ x: ranks, edges })),
    ),
  );
  ranks.forEach((rank, node) => expect(result[node]).toBeCloseTo(rank, 5));
});

testWithPublicData('the GCN example reaches 80% on Cora, as the mean of 5 seeds', () => {
  const { stdout } = run(process.execPath, [example('gcn.js'), path.join(PUBLIC_DATA, 'cora'), '--seeds', '5']);
  expect(Number(/mean: (.*)/.exec(stdout)[1])).toBeGreaterThanOrEqual(0.8);
});

test('functions come from CommonJS or an ES module', () => {
  const body = '({ PsiLocal }) => ({ psi: { neg: new PsiLocal((x) => x.neg()) } })';
  for (const module of [saved('f.js', `module.exports = ${body}`), saved('f.mjs', `export default ${body}`)])
    expect(flat(json('shift[1] ; neg', '--functions', module))).toEqual([[-1, -2, -2, -6, -1, -2]]);
});

test('it normalises, explains and draws', () => {
  expect(mgRun(['let a = f ; g in a || a', '--normalize']).stdout).toBe('f ; g || f ; g\n');
  expect(json('|>sum', '--explain', '2', '--draw', file('why.html'))).toMatchObject({
    nodes: [1, 2, 3],
    hierarchy: [1, 0, 1],
  });
  const hostile = 'scale[1]</script><img src=x>';
  json(
    'odd[</script><img src=x>]',
    '--draw',
    file('all.html'),
    '--functions',
    saved('odd.js', 'module.exports = (mg) => ({ psi: { odd: (text) => mg.standardPsi.float } })'),
  );
  const page = fs.readFileSync(file('all.html'), 'utf8');
  expect(page).not.toContain(hostile.slice(8));
  expect(JSON.parse(/id="data">(.*?)<\/script>/.exec(page)[1]).nodes[3].text).toBe('[5]');
  json('relu ; <|sum ; tanh', '--draw', file('all.html'), '--layer', '<|sum', '--overwrite');
  expect(fs.readFileSync(file('all.html'), 'utf8')).toContain('"name":"3","text":"[6]"');
  expect(mgRun(['i', '--graph', GRAPH, '--draw', file('all.html')]).stderr).toMatch('already exists');
});

test.each([
  [
    'relu ; rellu',
    undefined,
    'mg-run: program:1:8: unknown ψ function "rellu"; did you mean "relu"?\n  relu ; rellu\n         ^^^^^\n',
  ],
  ['absent.mg', undefined, 'absent.mg: no such file'],
  ['shift[1]*', undefined, 'has not settled after 10000 rounds'],
  ['i', '{"x": [[1]], "edges": [[0, 1]]}', 'bad.json: edges: the target of edge 0 is 1'],
  ['i', '{"x": [[1], [1, 2]], "edges": []}', 'bad.json: x: row 1 has 2 values'],
  ['i', '{"x": [[1]], "edges": [[0, 0]], "e": []}', 'bad.json: e: has 0 rows'],
  [
    'i',
    '{"x": [[1099511627777]], "edges": []}',
    "bad.json: x: row 0 holds 1099511627777, which is beyond TF.js's int32",
  ],
  ['i', '{"x": [[1]', 'bad.json: '],
])('%s on %s is refused', (program, graph, message) => {
  const { status, stdout, stderr } = mgRun([program, '--graph', graph ? saved('bad.json', graph) : GRAPH]);
  expect([status, stdout]).toEqual([2, '']);
  expect(stderr).toContain(message);
});

describe('mg-dump on an mG model', () => {
  const PROGRAM = 'let encode = dense[4] ; tanh in encode ; (fix X = i in add(i, X ; <|mean ; scale[0.4])) ; dense[1]';
  const record = (name, ...args) => (
    recordRun(file(name), [process.execPath, path.join(__dirname, 'scripts', 'mg_training.js'), ...args]),
    file(name)
  );
  let reference;
  beforeAll(() => (reference = record('reference', PROGRAM)));

  test('records subexpressions, rounds, iteration counts, gradients and updates', () => {
    const [rank] = openRun(reference).ranks;
    const names = (kind) => rank.rows(1).flatMap((row) => (row.kind === kind ? row.name : []));
    expect(names('output')).toEqual(expect.arrayContaining(['encode.dense[4]', 'encode', '<|mean (round 2)', 'model']));
    expect(names('grad_input')).toContain('<|mean (round 2)');
    expect(names('update').sort()).toEqual(['dense_1.bias', 'dense_1.kernel', 'dense_2.bias', 'dense_2.kernel']);
    const counts = column(
      rank,
      [...rank.metrics().columns.keys()].find((name) => name.startsWith('iterations fix X')),
    );
    expect(counts).toHaveLength(3);
    expect(names('output').filter((name) => name.startsWith('<|mean'))).toHaveLength(counts[0] + 1);
  });

  test('the same program, a renamed one and one in bfloat16 are aligned', async () => {
    const others = [
      record('again', PROGRAM),
      record('renamed', PROGRAM.replaceAll('encode', 'first')),
      record('half', PROGRAM, 'bfloat16'),
    ];
    for (const other of others) expect(await compare(reference, other)).toMatchObject({ verdict: 'aligned' });
  });

  test('a wrong aggregator is found in its first round', async () => {
    const { first } = await compare(reference, record('wrong', PROGRAM.replace('<|mean', '<|max')));
    expect(first).toMatchObject({ step: 1, stage: 'forward', a: '<|mean (round 1)', b: '<|max (round 1)' });
  });
});
