// Compiled mG models: kernels, gradients, training, types, checkpoints and the explainer.
const fs = require('node:fs');
const mg = require('mg-align/mg');
const { contentsOf, mgConvert, noise, scratch } = require('./helpers');
const { batchOf, compiler, values } = require('./mg/functions');
const { interpret } = require('./mg/naive');
const { generator } = require('./mg/random');

const {
  tf,
  CompilerConfig,
  Graph,
  MGCompiler,
  NodeConfig,
  EdgeConfig,
  PsiLocal,
  standardPhi,
  standardPsi,
  standardSigma,
} = mg;
const file = scratch();
const EDGES = [
  [2, 0],
  [0, 1],
  [1, 2],
  [0, 2],
  [3, 2],
];
const rows = (count, width, seed) => ({ data: noise(count * width, seed), shape: [count, width] });

function standard(program, { type = 'float32', width = 2, edgeWidth, batch, tolerance, psi, ...options } = {}) {
  const config = new CompilerConfig(
    new NodeConfig(type, width),
    edgeWidth && new EdgeConfig('float32', edgeWidth),
    'uint8',
    tolerance,
    batch,
    options,
  );
  return new MGCompiler({ ...standardPsi, ...psi }, standardSigma, standardPhi, config).compile(program);
}

function expectNear(actual, expected, tolerance) {
  expect(actual).toHaveLength(expected.length);
  expected.forEach((value, i) => expect(Math.abs(actual[i] - value)).toBeLessThanOrEqual(tolerance));
}

/** Compares the gradient of `loss` at `point` with central differences, and returns it. */
function checkGradient(loss, { data, shape }, tolerance = 3e-3) {
  const at = (index, step) =>
    tf.tidy(
      () =>
        loss(
          tf.tensor(
            data.map((x, i) => (i === index ? x + step : x)),
            shape,
          ),
        ).dataSync()[0],
    );
  const gradient = tf.tidy(() => tf.grad(loss)(tf.tensor(data, shape)).dataSync());
  expectNear(
    gradient,
    Array.from(data, (_, index) => (at(index, 2e-3) - at(index, -2e-3)) / 4e-3),
    tolerance,
  );
  return gradient;
}
const weighed = (y) => y.mul(tf.tensor(noise(y.size, 'weights'), y.shape)).sum();

beforeEach(() => mg.seedAll(1));

describe.each(['wasm', 'cpu'])('kernels on %s', (backend) => {
  beforeAll(() => mg.useBackend(backend));
  afterAll(() => mg.useBackend('wasm'));
  const ids = [3, 0, 3, 1, 3, 0, 1];
  const sum = (list) => list.reduce((a, b) => a + b, 0);
  const naive = {
    segmentSum: sum,
    segmentMean: (list) => sum(list) / list.length,
    segmentMax: (list) => Math.max(...list),
    segmentMin: (list) => Math.min(...list),
  };

  test.each(Object.keys(naive).flatMap((name) => [1, 4, 7].map((width) => [name, width])))(
    '%s of width %i',
    (name, width) => {
      const x = rows(ids.length, width, 1); // No two are so close that a step would swap them.
      const expected = Array.from({ length: 5 * width }, (_, at) => {
        const members = ids.flatMap((id, row) =>
          id === Math.floor(at / width) ? x.data[row * width + (at % width)] : [],
        );
        return members.length ? naive[name](members) : 0;
      });
      expectNear(mg[name](tf.tensor(x.data, x.shape), ids, 5).dataSync(), expected, 1e-6);
      checkGradient((point) => weighed(mg[name](point, ids, 5)), x);
    },
  );

  test('softmax, gather and the gradient of tf.gather', () => {
    expectNear(
      mg.segmentSoftmax(tf.tensor([1000, 0, 1000 + Math.log(3)]), [0, 1, 0], 2).dataSync(),
      [0.25, 1, 0.75],
      1e-4,
    );
    checkGradient((x) => weighed(mg.segmentSoftmax(x, ids, 4)), rows(7, 3, 1));
    checkGradient((x) => weighed(mg.gather(x, ids)), rows(4, 3, 2));
    checkGradient((x) => weighed(tf.gather(x, tf.tensor1d(ids, 'int32'))), rows(4, 3, 2));
    expect(() => mg.gather(tf.ones([4, 1]), [4])).toThrow('entry 0 is 4');
  });

  test.each(
    ['weighted', 'plus'].flatMap((phi) =>
      ['sum', 'mean', 'max'].flatMap((sigma) => [1, 5].map((w) => [`<${phi}|${sigma}`, w])),
    ),
  )('the gradients of %s with edge labels of width %i', (program, edgeWidth) => {
    const [model, x, e] = [standard(program, { width: 5, edgeWidth }), rows(4, 5, 3), rows(5, edgeWidth, 4)];
    checkGradient((point) => weighed(model.call({ x: point, e, edges: EDGES })[0]), x);
    checkGradient((point) => weighed(model.call({ x, e: point, edges: EDGES })[0]), e);
  });
});

test.each([1, 5, 18])("a product of %i columns with a sparse matrix, and its gradients, equal TF.js's", (units) => {
  const x = tf.tensor(
    noise(300 * 280, 1).map((value) => (value > 0.96 ? value : 0)),
    [300, 280],
  );
  const model = standard(`linear[${units}]`, { width: 280 });
  const [kernel] = model.trainableWeights;
  const [ours, stock] = [() => model.call({ x })[0], () => tf.matMul(x, kernel)].map((product) => {
    const { value, grads } = tf.engine().gradients(() => product().square(), [x, kernel]);
    return [...value.dataSync(), ...grads[0].slice(0, 3).dataSync(), ...grads[1].dataSync()];
  });
  expectNear(ours, stock, 1e-4);
});

describe('gradients through a fixpoint', () => {
  const program = 'dense[2] ; (fix X = scale[0] in add(i, X ; <|mean ; dense[2] ; tanh ; scale[0.3]))';
  const lossOf = (model) => (x) => weighed(model.call({ x, edges: EDGES })[0]);

  test('reach what precedes it', () => {
    const gradient = checkGradient(lossOf(standard(program, { tolerance: { float32: 1e-7 } })), rows(4, 2, 5));
    expect(Math.max(...gradient.map(Math.abs))).toBeGreaterThan(0.1);
  });

  test('are right in a batch whose graphs settle and branch apart', () => {
    const model = standard(`(if total ; gt[0] then tanh else scale[40]) ; (${program})`, {
      batch: true,
      tolerance: { float32: 1e-6 },
    });
    const x = { data: Float32Array.of(0.5, 0.6, 0.1, 0.2, -0.01, -0.02, 0.01, -0.01), shape: [4, 2] };
    checkGradient(
      (point) =>
        weighed(
          model.call({
            x: point,
            edges: [
              [0, 1],
              [1, 0],
              [2, 3],
            ],
            i: [0, 0, 1, 1],
          })[0],
        ).div(10),
      x,
      0.01,
    );
  });

  test('reach only the body with "last-step"', () => {
    const model = standard(program, { tolerance: { float32: 1e-6 }, gradient: 'last-step' });
    const { grads } = tf.variableGrads(() => lossOf(model)(rows(4, 2, 5)), model.trainableWeights);
    expect([...model.weights].filter(([, { name }]) => grads[name]).map(([name]) => name)).toEqual([
      'dense_2/kernel',
      'dense_2/bias',
    ]);
  });
});

describe('training', () => {
  const graphs = Array.from({ length: 6 }, (_, k) => {
    const x = [0, 1, 2, 3].map((node) => [(k % 2 ? 1 : -1) * (0.2 + node / 4 + k / 20)]);
    return new Graph({ x, edges: EDGES, y: x.map(([value]) => [value > 0 ? 2 * value : 1 - value]) });
  });

  test('trains weights in loops and branches, and leaks nothing in 1,000 steps', async () => {
    const model = standard('if gt[0] then rep dense[1] for 2 else (dense[1] ; (fix X = i in max(X, i)))', {
      width: 1,
      batch: true,
    });
    model.compile({ optimizer: tf.train.adam(0.02), loss: 'mse', metrics: ['mae'] });
    const loader = new mg.MultipleGraphLoader(graphs, { batchSize: 3 });
    const counts = [];
    const callbacks = { onEpochEnd: () => counts.push(tf.memory().numTensors) };
    const { history } = await model.fit(loader.load(), { stepsPerEpoch: loader.stepsPerEpoch, epochs: 500, callbacks });
    expect(history.loss.at(-1)).toBeLessThan(1e-4);
    expect(new Set(counts).size).toBe(1);
    expect(model.evaluate(loader).mae).toBeLessThan(0.01);
    const plain = new mg.MultipleGraphLoader(graphs, { batchSize: 4, shuffle: false });
    expectNear(
      values(model.predict(plain.load(), { steps: 2 }))[0],
      graphs.flatMap(({ y }) => [...y.data]),
      0.02,
    );
  });

  test('one step of SGD is the one that arithmetic gives, with a mask or with weights', () => {
    for (const [weights, loss, slope] of [
      [undefined, 14 / 3, 28 / 3],
      [[true, false, true], 2.5, 5],
      [[3, 0, 1.5], 3, 6],
    ]) {
      const model = standard('linear[1]', { width: 1 }).compile({ optimizer: 'sgd', loss: 'mean_squared_error' });
      model.trainableWeights[0].assign(tf.tensor([[1]]));
      expect(model.trainOnBatch({ x: [1, 3, 2] }, [0, 0, 0], weights).loss).toBeCloseTo(loss, 5);
      expect(model.trainableWeights[0].dataSync()[0]).toBeCloseTo(1 - 0.01 * slope, 6);
    }
  });

  test('stops early by a callback of TF.js, and frees all with dispose', async () => {
    const tensors = tf.memory().numTensors;
    const model = standard('dense[1]', { width: 1 }).compile({ optimizer: 'adam', loss: 'mae' });
    const callbacks = [tf.callbacks.earlyStopping({ monitor: 'val_loss', minDelta: 1, patience: 2 })];
    const { epoch } = await model.fit(new mg.SingleGraphLoader([graphs[0]]), {
      epochs: 50,
      validationData: graphs[1],
      callbacks,
    });
    expect(epoch).toEqual([0, 1, 2]);
    model.dispose();
    expect(tf.memory().numTensors).toBe(tensors);
  });

  test('an instance is shared, and a factory makes weights for each use', () => {
    const psi = {
      one: new PsiLocal(tf.layers.dense({ units: 2, useBias: false })),
      each: PsiLocal.make('each', tf.layers.dense({ units: 2, useBias: false })),
      held: ((w) => new PsiLocal((x) => x.mul(w)))(tf.variable(tf.ones([2]))),
    };
    const names = (program) => [...standard(program, { psi }).weights.keys()];
    expect(names('one ; one ; held')).toEqual(['one_1/kernel', 'held_1/weight_1']);
    expect(names('let a = each in a ; a ; rep each for 3')).toEqual([
      'each_1/kernel',
      'each_2/kernel',
      'each_3/kernel',
    ]);
  });

  test('a frozen layer stays, a constraint holds, and a misspelt option is refused', async () => {
    const layer = (options) =>
      new PsiLocal(tf.layers.dense({ units: 1, useBias: false, kernelInitializer: 'ones', ...options }));
    const psi = { frozen: layer({ trainable: false }), positive: layer({ kernelConstraint: 'nonNeg' }) };
    const model = standard('frozen ; positive', { width: 1, psi }).compile({ optimizer: 'sgd', loss: 'mse' });
    const graph = new Graph({ x: [1, 2, 3], y: [-9, -9, -9] });
    await model.fit(graph, { epochs: 20 });
    expect([...model.weights.values()].map((weight) => weight.dataSync()[0] + 0)).toEqual([1, 0]);
    await expect(model.fit(graph, { validation_data: graph })).rejects.toThrow('did you mean "validationData"');
  });

  test('dropout acts in training only, at its rate', () => {
    const [model, x] = [standard('dropout[0.25]', { width: 1 }), Array(4001).fill(3)];
    expect(values(model.call({ x }))[0]).toEqual(x);
    const [dropped] = values(model.call({ x }, { training: true }));
    expect(new Set(dropped)).toEqual(new Set([0, 4]));
    expect(Math.abs(dropped.filter(Boolean).length / 4001 - 0.75)).toBeLessThan(0.025);
  });
});

describe('checkpoints', () => {
  const make = () =>
    standard('dense[3] ; norm ; <|sum ; linear[3] ; bias', {
      psi: { norm: PsiLocal.make('norm', tf.layers.layerNormalization({ betaInitializer: 'randomNormal' })) },
    });
  const inputs = { x: rows(4, 2, 1), edges: EDGES };

  test.each(['pth', 'ckpt', 'safetensors', 'npz', 'json', 'safetensors.index.json'])(
    'round-trip through .%s and mg-convert',
    async (ending) => {
      const [model, same, converted] = [make(), make(), make()];
      await model.saveWeights(file(`w.${ending}`));
      await expect(same.saveWeights(file(`w.${ending}`))).rejects.toThrow('already exists');
      await same.loadWeights(file(`w.${ending}`));
      expect(mgConvert([file(`w.${ending}`), file(`${ending}.ckpt`)]).status).toBe(0);
      await converted.loadWeights(file(`${ending}.ckpt`));
      for (const other of [same, converted]) expect(values(other.call(inputs))).toEqual(values(model.call(inputs)));
    },
  );

  test("a .pth has PyTorch's layout, and one that does not fit changes nothing", async () => {
    await make().saveWeights(file('layout.pth'));
    expect((await contentsOf(file('layout.pth')))['dense_1.weight'][1]).toEqual([3, 2]);
    const other = standard('dense[3]');
    const before = values(other.call(inputs));
    await expect(other.loadWeights(file('layout.pth'))).rejects.toThrow(/holds norm_1.weight and 3 more/);
    expect(values(other.call(inputs))).toEqual(before);
  });
});

describe('types and inputs', () => {
  const run = (program, x, options) =>
    values(
      standard(program, { width: 1, ...options }).call({
        x,
        edges: [
          [0, 1],
          [1, 1],
        ],
      }),
    );

  test('integers are exact, and what does not fit is refused unless narrowed', () => {
    const big = 2 ** 30 + 1;
    expect(
      run(`<|sum ; shift[2] || gt[${big - 1}] || eq[${big - 1}] || max(i, i) || relu || sub(i, scale[1])`, [big, 2], {
        type: 'int64',
      }),
    ).toEqual([
      [2, big + 4],
      [true, false],
      [false, false],
      [big, 2],
      [big, 2],
      [0, 0],
    ]);
    expect(() => run('i', [2 ** 40, 0], { type: 'int64' })).toThrow("beyond TF.js's int32");
    expect(run('i', [2n ** 40n, 0n], { type: 'int64', narrow: true })).toEqual([[2 ** 31 - 1, 0]]);
    expect(() => run('i', [256, 0], { type: 'uint8' })).toThrow('row 0 holds 256, which is no uint8');
    expect(() => run('i', [1, 0], { type: 'float64' })).toThrow('no float64');
    expect(run('i', [0.1, 0], { type: 'float64', narrow: true })).toEqual([[Math.fround(0.1), 0]]);
  });

  test('half types round every result to nearest even', () => {
    expect(run('shift[1]', [256, 258], { type: 'bfloat16' })).toEqual([[256, 260]]);
    expect(run('shift[1]', [2048, 65520], { type: 'float16' })).toEqual([[2048, Infinity]]);
  });

  test('edge labels follow their edges, and a repeated edge counts once', () => {
    const model = standard('<weighted|sum', { width: 1, edgeWidth: 1 });
    const edges = [
      [1, 0],
      [0, 1],
      [1, 0],
    ];
    expect(values(model.predictOnBatch({ x: [1, 10], edges, e: [2, 3, 2] }))).toEqual([[20, 3]]);
    expect(
      values(
        model.call([
          [1, 10],
          [
            [0, 1],
            [1, 0],
          ],
          [3, 2],
        ]),
      ),
    ).toEqual([[20, 3]]);
    expect(() => model.call({ x: [1, 10], edges, e: [2, 3, 4] })).toThrow('no parallel edges');
    expect(() =>
      model.call({
        x: [
          [1, 1],
          [1, 1],
        ],
        edges,
        e: [2, 3, 2],
      }),
    ).toThrow('configured for 1');
  });

  test('graphs without edges or nodes run', () => {
    const model = standard('<|max || gt[0] ; (|>any || |>all) || total || (<|sum)* || dense[1] ; softmax', {
      width: 1,
    });
    expect(values(model.call({ x: [5] }))).toEqual([[0], [false], [true], [5], [0], [1]]);
    expect(values(model.call({ x: [] }))).toEqual([[], [], [], [], [], []]);
  });

  test('trace, the summary, and a data set that downloads once', () => {
    const made = compiler({ batch: true });
    const model = made.compile('let next = inc in next ; inc*');
    expect(made.trace(made.compile('<w|sum'), 'predictOnBatch')[1]).toBeGreaterThan(0);
    expect(model.summary()).toMatch(/^ {2}next +float32\[1\] +float32\[1\]$/m);
    process.env.MG_DATASETS = file('sets');
    let downloads = 0;
    class Tiny extends mg.Dataset {
      download = () => fs.writeFileSync(`${this.path}/x`, String(++downloads));
      read = () => [new Graph({ x: [Number(fs.readFileSync(`${this.path}/x`, 'utf8'))], e: [] })];
    }
    expect([new Tiny().length, values(made.compile('inc').call(batchOf([...new Tiny()])))]).toEqual([1, [[2]]]);
  });
});

describe('the explainer', () => {
  const path = {
    x: [1, 1, 1, 1, 9],
    edges: [
      [0, 1],
      [1, 2],
      [3, 2],
      [4, 3],
    ],
    e: [1, 1, 1, 1],
  };
  const explain = (program, node, graph = path) => new mg.MGExplainer(compiler().compile(program)).explain(node, graph);

  test('follows dependencies backwards', () => {
    const { attributes, a, x } = explain('<|sum ; |>sum', 1);
    expect([attributes.nodes, attributes.hierarchy]).toEqual([
      [0, 1, 2, 3],
      [1, 0, 1, 2],
    ]);
    expect([a.toArray(), x.rows]).toEqual([
      [
        [0, 1],
        [1, 2],
        [3, 2],
      ],
      4,
    ]);
    expect(explain('(<|sum || i) ; p2', 2).attributes.nodes).toEqual([2]);
    expect(explain('inc ; larger(i, <|max)*', 2).attributes.nodes).toEqual([0, 1, 2, 3, 4]);
    expect(explain('total', 0, { x: [1, 2], e: [] }).attributes.nodes).toEqual([0, 1]);
  });

  test('leaves out no node whose label matters to a program without fixpoints', () => {
    let narrowed = 0;
    for (let seed = 0; seed < 400; seed++) {
      const random = generator(seed);
      const [program, graph] = [random.program(), random.graph()];
      const before = !/fix|\*/.test(program) && interpret(mg.parse(program), graph);
      if (!before) continue;
      const { nodes } = explain(program, 0, graph).attributes;
      const after = interpret(mg.parse(program), {
        ...graph,
        x: graph.x.map((x, node) => (nodes.includes(node) ? x : x + 3)),
      });
      if (after) expect([program, after.map(([first]) => first)]).toEqual([program, before.map(([first]) => first)]);
      narrowed += nodes.length < graph.x.length;
    }
    expect(narrowed).toBeGreaterThan(30);
  });
});
