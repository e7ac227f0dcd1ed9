// Integer labels are exact or refused, a node without messages gets a stated value, and the fast kernels equal plain loops.
const mg = require('mg-align/mg');
const { mgRun, noise, scratch } = require('./helpers');
const fs = require('node:fs');

const { Graph, tf } = mg;
const at = scratch();
const [BIG, MOST] = [2 ** 24 + 1, 2 ** 31 - 1];

/** The first label's values, and the warnings. */
function outcome(program, graph, options) {
  const warnings = [];
  const [{ data }] = mg.runProgram(program, new Graph(graph), { onWarning: (text) => warnings.push(text), ...options });
  return { values: [...data], warnings };
}
const valuesOf = (...args) => outcome(...args).values;
const pair = (x, e) => ({ x, edges: [[0, 1]], e: e && [e] });
const PATHS = { x: [0, Infinity, Infinity, Infinity], edges: { sources: [0, 2], targets: [1, 3] }, e: [5, 1] };

describe.each(['wasm', 'cpu'])('on %s', (backend) => {
  beforeAll(() => mg.useBackend(backend));

  test.each([
    ['<plus|min[0]', pair([BIG, 0], 2), [0, BIG + 2]],
    ['<plus|sum', pair([2, 0], BIG), [0, BIG + 2]],
    ['<weighted|sum', pair([BIG, 0], 3), [0, 3 * BIG]],
    ['sub(mul(i, const[101]), total)', pair([BIG, 2]), [100 * BIG - 2, 200 - BIG]],
    ['float ; shift[2]', pair([BIG, 0]), [BIG + 1, 2]],
    ['<|min[inf]', pair([BIG, 0]), [MOST, BIG]],
    ['<|max[-inf]', pair([BIG, 0]), [-MOST - 1, BIG]],
  ])('%s is exact', (program, graph, expected) => expect(valuesOf(program, graph)).toEqual(expected));

  test.each([
    ['<plus|sum', pair([BIG, 0], 0.5), 'no exact float32'],
    ['<|mean', pair([BIG, 0]), 'no exact float32'],
    ['max(i, const[0.5])', pair([BIG, 0]), 'no exact float32'],
    ['mul(i, i)', pair([BIG, 0]), `${BIG} × ${BIG}: is beyond int32`],
    ['shift[1]', pair([MOST, 0]), 'beyond int32'],
    ['total', pair([MOST, 1]), 'beyond int32'],
    ['<|min[0.5]', pair([BIG, 0]), 'is no int32'],
    ['i', pair([BIG, Infinity]), 'float32 would round'],
  ])('%s is refused', (program, graph, reason) => {
    const before = tf.memory().numTensors;
    expect(() => valuesOf(program, graph)).toThrow(reason);
    expect(tf.memory().numTensors).toBe(before);
  });

  test('small whole numbers that grow past float32 get a warning, and are exact as int32', () => {
    expect(outcome('total', pair([2 ** 24, 1])).warnings).toEqual([expect.stringContaining('int32')]);
    expect(outcome('total', pair([2 ** 24, 1]), { type: 'int32' })).toEqual({ values: [BIG, BIG], warnings: [] });
  });

  test('shortest paths come out right with the identity, and the default warns once', () => {
    const paths = (sigma) => outcome(`fix D = i in min(D, D ; <plus|${sigma})`, PATHS);
    expect(paths('min[inf]')).toEqual({ values: [0, 5, Infinity, Infinity], warnings: [] });
    expect(paths('min')).toEqual({
      values: [0, 5, 0, 1],
      warnings: [expect.stringMatching(/^program:1:31: .*min\[inf]/)],
    });
    expect(paths('min[0]')).toEqual({ values: [0, 5, 0, 1], warnings: [] });
  });

  test.each([
    ['<|max', pair([-1, -2]), 1],
    ['<|max', pair([1, 2]), 0],
    ['<|min ; dense[1]', pair([1, 2]), 0],
    ['<|min', { x: [1, 2], edges: { sources: [0, 1], targets: [1, 0] } }, 0],
  ])('%s on %j gives %i warnings', (program, graph, count) => {
    expect(outcome(program, graph).warnings).toHaveLength(count);
  });

  test('an empty segment takes the given value, and passes no gradient', () => {
    const least = (x) => mg.segmentMin(x, [0, 0], 2, { empty: 7 });
    const { value, grad } = tf.valueAndGrad(least)(tf.tensor([7, 9]));
    expect([value.arraySync(), grad.arraySync()]).toEqual([
      [7, 7],
      [1, 0],
    ]);
  });

  test.each([1, 3, 4, 7, 9, 21])('reductions of width %i over many edges equal plain loops', (width) => {
    const [nodes, count] = [5000, 17_000];
    const ids = Int32Array.from(noise(count, 1), (value) => value ** 4 * (nodes - 1));
    const x = noise(count * width, 2);
    const [sums, trues, sizes] = [0, 0, 0].map(() => new Float64Array(nodes * width));
    x.forEach((value, k) => {
      const place = ids[Math.floor(k / width)] * width + (k % width);
      [sums[place], trues[place], sizes[place]] = [sums[place] + value, trues[place] + (value > 0), sizes[place] + 1];
    });
    const floats = tf.tensor(x, [count, width]);
    const firstMiss = (name, input, expected) =>
      mg[name](input, ids, nodes)
        .dataSync()
        .findIndex((value, k) => value !== Math.fround(expected(k)));
    expect([
      firstMiss('segmentSum', floats, (k) => sums[k]),
      firstMiss('segmentMean', floats, (k) => sums[k] / (sizes[k] || 1)),
      firstMiss('segmentMax', floats.greater(0), (k) => trues[k] > 0),
      firstMiss('segmentMin', floats.greater(0), (k) => trues[k] === sizes[k]),
    ]).toEqual([-1, -1, -1, -1]);
  });

  test.each([-0.999, -0.7, 0.7, 0.999])('any and all are right where the labels over %d are true', (bound) => {
    const [nodes, count] = [5003, 17_000];
    const [sources, targets] = [4, 5].map((seed) =>
      Int32Array.from(noise(count, seed), (value) => Math.abs(value) * nodes),
    );
    const x = noise(nodes, 6);
    const [any, all] = [new Uint8Array(nodes), new Uint8Array(nodes).fill(1)];
    sources.forEach((source, k) => (x[source] > bound ? (any[targets[k]] = 1) : (all[targets[k]] = 0)));
    const program = `gt[${bound}] ; (<|any || <|all || and(i, <|any) || or(i, <|all))`;
    const result = mg.runProgram(program, new Graph({ x, edges: { sources, targets } }));
    const [both, either] = [any.map((one, k) => one && x[k] > bound), all.map((one, k) => one || x[k] > bound)];
    expect(result.map(({ data }) => data.join(''))).toEqual([any, all, both, either].map((data) => data.join('')));
  });

  test.each([
    [1, 1],
    [3, 1],
    [1, 7],
    [7, 7],
    [9, 1],
  ])("arithmetic on widths %i and %i, and its gradients, equal TF.js's", (...widths) => {
    const sides = widths.map((width, seed) => tf.tensor(noise(5 * width, seed), [5, width]));
    for (const name of ['add', 'sub', 'mul']) {
      const [ours, stock] = [(a, b) => mg.standardPsi[name].func(a, b), tf[name]].map((op) => {
        const { value, grads } = tf.valueAndGrads((a, b) => op(a, b).square())(sides);
        return [value, ...grads].map((tensor) => tensor.arraySync());
      });
      expect(ours).toEqual(stock);
    }
  });

  test('what is remembered for a graph serves no other graph, and no function with state', () => {
    let calls = 0;
    const psi = { ...mg.standardPsi, counted: new mg.PsiLocal((x) => x.mul(++calls)) };
    const config = mg.CompilerConfig.xaConfig(new mg.NodeConfig('float32', 1));
    const program = 'mul(i, const[2] ; <|sum ; shift[1]) || const[1] ; counted';
    const model = new mg.MGCompiler(psi, mg.standardSigma, {}, config).compile(program);
    const { a } = new Graph(pair([0, 0]));
    calls = 0;
    const inputs = [
      { x: [1, 1], a },
      { x: [5, 7], a },
      { x: [5, 7], edges: [[1, 0]] },
    ];
    expect(inputs.map((one) => model.call(one).flatMap((label) => [...label.dataSync()]))).toEqual([
      [1, 3, 1, 1],
      [5, 21, 2, 2],
      [15, 7, 3, 3],
    ]);
  });

  test('a graph is still right after many others have pushed it out of wasm memory', () => {
    const graphs = Array.from({ length: 40 }, (_, k) => new Graph({ x: noise(41, 3), edges: [[k, k + 1]] }));
    for (const graph of [...graphs, ...graphs]) {
      const [[from, to]] = graph.a.toArray();
      expect(mg.runProgram('<|sum', graph)[0].data[to]).toBe(graph.x.data[from]);
    }
  });
});

test('mg-run prints the warning on one line, and the result', () => {
  fs.writeFileSync(at('g.json'), JSON.stringify(pair([1, 2])));
  expect(mgRun(['<|min', '--graph', at('g.json'), '--json'])).toMatchObject({
    status: 0,
    stdout: '[[[0],[1]]]\n',
    stderr: expect.stringMatching(/^mg-run: program:1:3: a node without messages.*\n$/),
  });
});

test('classes that are given as a list suit tf.oneHot', () => {
  const { y } = new Graph({ ...pair([1, 2]), y: [1, 0] });
  expect([...tf.oneHot(y.take([0, 1]).data, 2).dataSync()]).toEqual([0, 1, 1, 0]);
});
