// Live runs of PyTorch Geometric against faithful and faulty ports, through mg-compare and through mg-align.
const path = require('node:path');
const { compare, investigate, pythonPath } = require('mg-align');
const { env, PYTHON } = require('../frameworks/helpers');
const { CASES, expectOutcome, PORT, PORTS, replayed } = require('../geometric-ports');
const { recordRun, ROOT, run, scratch } = require('../helpers');

const at = scratch();
const REFERENCE = path.join(ROOT, 'test', 'scripts', 'geometric_references.py');

/** [reference, the words of a second PyTorch Geometric script, and for a fault its cause, a part of its fix, and its place]. */
const WITHIN_GEOMETRIC = [
  ['gcn+directed+weighted', 'shuffled'],
  ['gat+directed', 'shuffled'],
  ['gcn', 'shuffled+no-loops', 'self-loops', 'add_self_loops=True'],
  ['sage+directed', 'shuffled+max', 'aggregation', "aggr='mean'"],
  ['gat+directed', 'backwards', 'edge-direction', 'flow'],
  ['gin+directed', 'max', 'aggregation', "aggr='sum'"],
  ['sage+directed+masked', 'rewired', 'edges', 'in any order', 'edge_index'],
  ['sage+directed', 'rewired', 'edges', 'in any order', 'edge_index'],
  ['gcn+directed+weighted', 'shuffled+stale-weights', '', '', 'edge_weight'],
].map(([reference, words, cause, fix, place = 'conv2']) => ({ reference, words, cause, fix, place }));

beforeAll(() => {
  const pairs = WITHIN_GEOMETRIC.flatMap(({ reference, words }) => [reference, `${reference}+${words}`]);
  const names = new Set([...Object.keys(PORTS), ...pairs]);
  const options = { env: { ...env, PYTHONPATH: pythonPath() } };
  const { status, stderr } = run(PYTHON, [REFERENCE, at(), '1,2', ...names], options);
  if (status !== 0) throw new Error(stderr);
});

test.each(CASES)('$reference replayed into $words', async (port) => {
  expectOutcome(await replayed(at(port.reference), port, at(`${port.reference} ${port.words}`)), port);
});

test.each(WITHIN_GEOMETRIC)('$reference against PyTorch Geometric with $words', async (port) => {
  expectOutcome(await compare(at(port.reference), at(`${port.reference}+${port.words}`)), port);
});

test('without whole tensors, the settings give the cause', async () => {
  for (const name of ['sage', 'sage+shuffled+max'])
    recordRun(at(`plain-${name}`), [PYTHON, REFERENCE, name], [], { env });
  const result = await compare(at('plain-sage'), at('plain-sage+shuffled+max'));
  expectOutcome(result, { cause: 'aggregation', fix: "aggr='mean'", place: 'conv2' });
});

test.each([
  ['gat+heads+looped', 'nn+shuffled', []],
  ['gat+dropout', 'nn', []],
  ['sage+directed+dropout', 'mg+unnamed', []],
  ['gcn+batch+pooled', 'nn+left', ['graph-normalisation']],
  ['gat+directed', 'mg+by-source', ['softmax-groups']],
  ['sage+directed', 'nn+rewired', [expect.any(String)]],
])('mg-align: %s and %s', async (reference, words, causes) => {
  const commands = [
    [PYTHON, REFERENCE, reference],
    [process.execPath, PORT, `${reference}+${words}`],
  ];
  const { verdict, faults } = await investigate(...commands, { output: at(`align ${reference} ${words}`), env });
  expect([verdict, faults.map((fault) => fault.causes[0]?.id)]).toEqual([causes[0] ? 'diverged' : 'aligned', causes]);
});
