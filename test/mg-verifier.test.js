// The verifier: its bounds against samples of the real model, and against arithmetic. MG_SEEDS asks for more programs.
const fs = require('node:fs');
const mg = require('mg-align/mg');
const nn = require('mg-align/nn');
const { ACTIVATIONS, regions } = require('./mg/regions');

const { tf, CompilerConfig, EdgeConfig, MGCompiler, MGVerifier, NodeConfig, Phi, PsiGlobal, PsiLocal, Sigma } = mg;
const SEEDS = Number(process.env.MG_SEEDS ?? 45);
const SAMPLES = 8;

const LAYERS = {
  layer: (activation) => new PsiLocal(tf.layers.dense({ units: 2, activation })),
  activation: (activation) => new PsiLocal(tf.layers.activation({ activation })),
  leaky: new PsiLocal(tf.layers.leakyReLU({ alpha: 0.1 })),
};

function compile(program, { type = 'float32', width = 1, edges, tolerance, psi, phi, sigma } = {}) {
  const [nodes, labels] = [new NodeConfig(type, width), edges ? new EdgeConfig(type, 1) : undefined];
  const config = new CompilerConfig(nodes, labels, 'uint8', tolerance, true, { maxIterations: 200 });
  return new MGCompiler(
    { ...mg.standardPsi, ...LAYERS, ...psi },
    { ...mg.standardSigma, ...sigma },
    { ...mg.standardPhi, ...phi },
    config,
  ).compile(program, { onWarning() {} });
}

function setWeights(model, next) {
  for (const weight of model.weights.values())
    tf.tidy(() => weight.assign(tf.tensor(Array.from({ length: weight.size }, next), weight.shape)));
  return model;
}

/** The first output's bounds as [lower, upper] for each entry. */
function intervals(model, graph, uncertainty, options) {
  const [{ lower, upper }] = new MGVerifier(model, options).bounds(graph, uncertainty);
  return Array.from(lower.data, (end, at) => [end, upper.data[at]]);
}

const near = (pairs, digits = 4) => pairs.map((pair) => pair.map((end) => expect.closeTo(end, digits)));
const outputOf = (model, graph) => tf.tidy(() => Array.from(model.call(graph)[0].dataSync()));

/** Fails if a sample leaves the bounds or the margins. Returns how many values were held to finite bounds. */
function checkSamples(model, source, region, title, options) {
  const bounds = intervals(model, region.graph, region.uncertainty, options);
  const { width } = model.outputs[0];
  let checked = 0;
  try {
    const { classes, margins } = new MGVerifier(model, options).classify(region.graph, region.uncertainty);
    for (let count = 0; count < SAMPLES; count++) {
      const point = source.sample(region);
      const values = outputOf(model, point);
      for (const [at, value] of values.entries()) {
        const [lower, upper] = bounds[at];
        if (!Number.isNaN(lower) && !(lower <= value && value <= upper))
          throw new Error(`${title}: entry ${at} is ${value}, outside ${bounds[at]}, at ${JSON.stringify(point)}`);
        checked += Number(Number.isFinite(upper - lower));
      }
      values.forEach((value, at, all) => {
        const node = Math.floor(at / width);
        if (at % width !== classes[node] && all[node * width + classes[node]] - value < margins[node])
          throw new Error(`${title}: node ${node} leads by less than ${margins[node]}, at ${JSON.stringify(point)}`);
      });
    }
  } catch (error) {
    // A run that fails has no output to bound.
    if (!/this loop (meets NaN|has not settled)|beyond int32/.test(error.message)) throw error;
  }
  return { checked, all: SAMPLES * bounds.length };
}

describe('soundness', () => {
  test.each(['float32', 'int32'])('random %s programs keep their bounds and margins', (type) => {
    const totals = { checked: 0, all: 0 };
    for (let seed = 0; seed < (type === 'int32' ? SEEDS / 3 : SEEDS); seed++) {
      const source = regions(`${type} ${seed}`, { whole: type === 'int32' });
      const [program, tolerance] = [source.program(), { float32: source.oneOf([0, 1e-5, 0.01, 0.2]) }];
      const model = setWeights(compile(program, { type, width: 2, edges: true, tolerance }), source.number);
      const options = { effort: source.oneOf([0, 300, 1e6, 1e6, 1e6]) };
      const { checked, all } = checkSamples(model, source, source.region(), `seed ${seed}, ${program}`, options);
      totals.checked += checked;
      totals.all += all;
      model.dispose();
    }
    expect(totals.checked / totals.all).toBeGreaterThan(0.85);
  });

  const GRAPH_LAYERS = {
    gcn: () => new nn.GCN({ units: 2, activation: 'relu' }),
    left: () => new nn.GCN({ units: 2, norm: 'left', improved: true, activation: 'leakyRelu' }),
    right: () => new nn.GCN({ units: 2, norm: 'right', addSelfLoop: false, useKernel: false }),
    late: () => new nn.GCN({ units: 2, renorm: false, sym: false }),
    sgc: () => new nn.SGC({ units: 2, k: 2 }),
    meanSage: () => new nn.MeanGraphSage({ units: 2 }),
    sumSage: () => new nn.SumGraphSage({ units: 2, concat: false, activation: 'tanh' }),
  };
  const GCN = fs
    .readFileSync(require.resolve('../examples/mg/gcn.mg'), 'utf8')
    .replaceAll(/linear\[\d+]/g, 'linear[3]');

  test.each([...Object.keys(GRAPH_LAYERS), 'gcn.mg'])('%s keeps its bounds under uncertain edges', (name) => {
    for (let seed = 0; seed < SEEDS / 15; seed++) {
      const [source, edges] = [regions(`${name} ${seed}`), seed % 2 === 1];
      const program = name === 'gcn.mg' ? GCN : `${name} ; ${name}`;
      const model = setWeights(compile(program, { width: 2, edges, psi: GRAPH_LAYERS }), source.number);
      const region = source.region();
      const positive = (rows) => rows.map(([weight]) => [weight + 2.5]);
      const { lower, upper } = region.uncertainty.e;
      region.uncertainty.e = edges ? { lower: positive(lower), upper: positive(upper) } : undefined;
      region.graph.e = region.uncertainty.e?.lower;
      const { checked, all } = checkSamples(model, source, region, `seed ${seed}`);
      if (name !== 'right' && name !== 'late') expect(checked).toBe(all);
    }
  });

  describe.each(['cpu', 'wasm'])('on %s', (backend) => {
    beforeAll(() => mg.useBackend(backend));
    const count = 3 * SEEDS;
    const sizes = Array.from({ length: count }, (_, k) => [20 * (k / count), 10 ** (76 * (k / count) - 38)]).flat();
    const x = [0, Infinity, ...sizes].map((size, k) => [size, -size, (k % 7) - 3]);

    test.each([
      ...ACTIVATIONS.map((name) => `activation[${name}]`),
      'leaky',
      'pow[-0.5]',
      'pow[3]',
      'pow[-2]',
      'div(col[2], i)',
    ])('the error allowed for %s covers the backend', (program) => {
      const model = compile(program, { width: 3 });
      const [bounds, values] = [intervals(model, { x }), outputOf(model, { x })];
      const outside = (value, at) =>
        !Number.isNaN(bounds[at][0]) && !(bounds[at][0] <= value && value <= bounds[at][1]);
      expect(
        values.flatMap((value, at) => (outside(value, at) ? [[x.flat()[at], value, bounds[at]]] : [])).slice(0, 3),
      ).toEqual([]);
      expect(bounds.filter(([lower]) => !Number.isNaN(lower)).length).toBeGreaterThan(values.length / 3);
    });
  });

  test('the bounds cover what rounding loses', () => {
    // In real numbers this is x. In float32 it is 0 or 2.
    const model = compile('shift[16777216] ; shift[-16777216]');
    expect([0.9, 1.1].map((x) => outputOf(model, { x: [x] })[0])).toEqual([0, 2]);
    expect(intervals(model, { x: [1] }, { x: 0.1 })).toEqual([[0, 2]]);
  });

  test.each(['swish', 'mish', 'gelu', 'gelu_new'])('the dip of %s is inside its bounds', (name) => {
    const model = compile(`activation[${name}]`);
    const least = Math.min(...outputOf(model, { x: Array.from({ length: 3000 }, (_, k) => -k / 1000) }));
    const [[lower]] = intervals(model, { x: [-1] }, { x: 2 });
    expect(least - lower).toBeGreaterThanOrEqual(0);
    expect(least - lower).toBeLessThan(1e-5);
  });
});

describe('exact answers', () => {
  // Node 3 hears from the others.
  const STAR = { x: [1, 5, -3, 0], edges: [0, 1, 2].map((node) => [node, 3]) };
  const [first, ...others] = STAR.edges;

  test.each([
    ['sum', [], [1.5, 4.5]],
    ['sum', others, [-3, 7]],
    ['mean', others, [-1.5, 3.5]],
    ['mean', STAR.edges, [-3.5, 5.5]],
    ['max', others, [0.5, 5.5]],
    ['max', STAR.edges, [-3.5, 5.5]],
    ['min', [first], [-3.5, -2.5]],
    ['min', others, [-3.5, 1.5]],
  ])('<|%s with the uncertain edges %j', (sigma, edges, expected) => {
    const bounds = intervals(compile(`<|${sigma}`), STAR, { x: 0.5, edges });
    expect(bounds).toEqual([[0, 0], [0, 0], [0, 0], expected]);
  });

  test('an affine program gets its true range, which intervals alone miss', () => {
    const model = compile('sub(<|sum ; scale[3], add(<|sum, <|sum))');
    expect(intervals(model, STAR, { x: 0.5 }).slice(3)).toEqual(near([[1.5, 4.5]]));
    expect(intervals(model, STAR, { x: 0.5 }, { effort: 0 })[3]).toEqual([-4.5, 10.5]);
    expect(intervals(model, STAR, { edges: others }).slice(3)).toEqual(near([[-2, 6]]));
  });

  test('two dense layers are bounded as their product', () => {
    const weights = [1, 1, 1, -1, 1, 1];
    const model = setWeights(compile('linear[2] ; linear[1]', { width: 2 }), () => weights.shift());
    // (a + b) + (a − b) is 2a.
    expect(intervals(model, { x: [[1, 7]] }, { x: [[0.25, 3]] })).toEqual(near([[1.5, 2.5]]));
  });

  test('edge labels keep to their edges, in whatever order these come', () => {
    const graph = {
      x: [2, 3, 0],
      edges: [
        [1, 2],
        [0, 1],
      ],
      e: [10, 1],
    };
    const bounds = intervals(compile('<weighted|sum', { edges: true }), graph, { e: [1, 0.5] });
    expect(bounds).toEqual([
      [0, 0],
      [1, 3],
      [27, 33],
    ]);
  });

  const CHAIN = [
    [0, 1],
    [1, 2],
    [2, 3],
  ];

  test('reachability is true, false or open for each node', () => {
    const verifier = new MGVerifier(compile('fix X = false in or(gt[4], X ; |>any)'));
    const [{ lower, upper }] = verifier.bounds({ x: [0, 0, 9, 0], edges: CHAIN }, { x: 1, edges: [[0, 1]] });
    expect(lower.toArray().flat()).toEqual([false, true, true, false]);
    expect(upper.toArray().flat()).toEqual([true, true, true, false]);
  });

  test.each([
    ['float32', Infinity],
    ['int32', 2 ** 30 + 1],
  ])('shortest paths in %s lie between those with all the uncertain edges and with none', (type, far) => {
    const model = compile('fix D = i in min(D, D ; <plus|min[inf])', { type, edges: true });
    const graph = { x: [0, far, far, far], edges: [...CHAIN, [0, 2]], e: [2, 5, 4, 3] };
    const bounds = intervals(model, graph, { e: 1, edges: graph.edges.slice(2) });
    expect(bounds).toEqual([
      [0, 0],
      [1, 3],
      [2, 9],
      [5, far],
    ]);
  });

  test('a contraction is bounded near its limit, and a loop that grows is not bounded', () => {
    const tolerance = { float32: 1e-6 };
    const halving = compile('fix X = scale[0] in add(i, X ; scale[0.5])', { tolerance });
    expect(intervals(halving, { x: [2] }, { x: 1 })).toEqual(near([[2, 6]]));
    expect(intervals(compile('scale[1.01]*', { tolerance }), { x: [0] }, { x: 1 })).toEqual([[-Infinity, Infinity]]);
  });

  test('each graph of a batch takes its own branch, or both', () => {
    const model = compile('if gt[0] then const[1] else const[5]');
    expect(intervals(model, { x: [2, -2, 0], i: [0, 1, 2] }, { x: 1 })).toEqual([
      [1, 1],
      [5, 5],
      [1, 5],
    ]);
  });

  test('integers stay exact, and a radius keeps to their type', () => {
    const model = compile('shift[16777217]', { type: 'uint8' });
    expect(intervals(model, { x: [1] }, { x: 2.5 })).toEqual([[16777217, 16777220]]);
  });

  test('what may be NaN has no bounds and no certain class', () => {
    const model = compile('concat(pow[0.5], const[-9])');
    expect(intervals(model, { x: [0] }, { x: 1 })[0]).toEqual([NaN, NaN]);
    expect(new MGVerifier(model).classify({ x: [0, 4] }, { x: 1 }).certain).toEqual([false, true]);
  });

  test.each(['i', 'softmax', 'activation[logSoftmax]'])('classes are certain by their gap, after %s', (last) => {
    // The scores x + 1 and x overlap, but the first always leads. The third overtakes them below -4.
    const model = compile(`concat(shift[1], i, const[-3]) ; ${last}`);
    expect(new MGVerifier(model).classify({ x: [0, -3.5, -9] }, { x: 2 })).toMatchObject({
      classes: [0, 0, 2],
      certain: [true, false, true],
    });
  });

  test('bounds follow the weights, and no tensor is left', () => {
    const model = compile('dense[2]');
    const verifier = new MGVerifier(setWeights(model, () => 1));
    setWeights(model, () => 2);
    const before = tf.memory().numTensors;
    expect(verifier.bounds({ x: [3] })[0].upper.data[0]).toBeCloseTo(8, 4);
    verifier.classify({ x: [3] }, { x: 1 });
    expect(tf.memory().numTensors).toBe(before);
  });
});

describe("a user's functions", () => {
  const tables = {
    psi: {
      relu: new PsiLocal((x) => x.neg()),
      pool: new PsiGlobal((x) => x.max(0)),
      plus: mg.standardPsi.add,
      second: new mg.Pi(1),
      row: new mg.Constant([4, 5]),
      gat: new nn.GAT({ units: 1 }),
    },
    phi: { times: new Phi((i, e) => i.mul(e)), rise: new Phi((i, _, j) => j.sub(i)) },
    sigma: { '+': new Sigma((m, receivers, n) => mg.segmentSum(m, receivers, n)) },
    edges: true,
  };
  const GRAPH = { x: [1, 4], edges: [[0, 1]], e: [2] };
  const bounded = (program, rules, uncertainty = { x: 0.5 }) =>
    intervals(compile(program, tables), GRAPH, uncertainty, { rules });

  test.each([
    ['tanh ; relu', /1:8: "relu" has no interval rule; give one in the verifier's rules.psi/],
    ['<times|sum', /"times" has no interval rule.*rules.phi/],
    ['<|+', /"\+" has no interval rule.*rules.sigma/],
    ['if true then i else gat', /"gat" has no interval rule/],
  ])('%s is refused by name', (program, message) => {
    expect(() => new MGVerifier(compile(program, tables))).toThrow(message);
  });

  test('a subclass of a known layer is refused', () => {
    class Negated extends tf.layers.dense({ units: 1 }).constructor {
      call = (x) => super.call(x).neg();
    }
    const psi = { odd: new PsiLocal(new Negated({ units: 1 })) };
    expect(() => new MGVerifier(compile('odd', { psi }))).toThrow(/"odd" has no interval rule/);
  });

  test('standard functions under other names, Pi, Constant and Sequential need no rule', () => {
    expect(bounded('plus(i, row ; second)')).toEqual([
      [5.5, 6.5],
      [8.5, 9.5],
    ]);
    const layers = [
      tf.layers.dense({ units: 1, inputShape: [1] }),
      tf.layers.dropout({ rate: 0.5 }),
      tf.layers.reLU({ maxValue: 3 }),
    ];
    const model = setWeights(compile('mlp', { psi: { mlp: new PsiLocal(tf.sequential({ layers })) } }), () => 2);
    expect(intervals(model, { x: [0, -1] }, { x: 0.75 })).toEqual(
      near([
        [0.5, 3],
        [0, 1.5],
      ]),
    );
  });

  test('rules are used', () => {
    const relu = ([{ lower, upper }]) => ({ lower: upper.neg(), upper: lower.neg() });
    expect(bounded('relu', { psi: { relu } })).toEqual(
      near([
        [-1.5, -0.5],
        [-4.5, -3.5],
      ]),
    );
    expect(bounded('pool', { psi: { pool: 'increasing' } })).toEqual(
      near([
        [3.5, 4.5],
        [3.5, 4.5],
      ]),
    );
    expect(bounded('<times|+', { phi: { times: 'weighted' }, sigma: { '+': 'sum' } })).toEqual([
      [0, 0],
      [1, 3],
    ]);

    const rise = ([i], _, [j]) => ({ lower: j.lower.sub(i.upper), upper: j.upper.sub(i.lower) });
    const total = ([{ lower, upper }], { receivers, uncertain, n }) => {
      const orAbsent = (ends, outer) => tf.where(tf.tensor2d(uncertain, [uncertain.length, 1]), outer(ends, 0), ends);
      const summed = (ends, outer) => mg.segmentSum(orAbsent(ends, outer), receivers, n);
      return { lower: summed(lower, tf.minimum), upper: summed(upper, tf.maximum) };
    };
    const rules = { phi: { rise }, sigma: { '+': total } };
    expect(bounded('<rise|+', rules)).toEqual(
      near([
        [0, 0],
        [2, 4],
      ]),
    );
    expect(bounded('<|+', rules, { edges: GRAPH.edges })).toEqual(
      near([
        [0, 0],
        [0, 1],
      ]),
    );
  });

  test('an increasing function of what may be NaN has no bounds', () => {
    const [[lower, upper]] = bounded('pow[0.5] ; pool', { psi: { pool: 'increasing' } }, { x: 2 });
    expect([lower, upper]).toEqual([NaN, NaN]);
  });

  test.each([
    ['increasing', /the rule for "relu" fails: in row 0 its lower bound -0.5 is above -1.5/],
    ['rising', /rules.psi.relu: is "rising", not one of increasing/],
    [7, /neither a function nor a name/],
    [() => 3, /must give \{ lower, upper \} tensors/],
    [([x]) => [x, x], /gives \(float32\[1\], float32\[1\]\), but the function gives float32\[1\]/],
    [() => ({ lower: tf.zeros([1, 1]), upper: tf.zeros([1, 1]) }), /shapes \[1, 1\] and \[1, 1\] for 2 rows/],
  ])('a wrong rule is reported (%#)', (relu, message) => {
    expect(() => bounded('relu', { psi: { relu } })).toThrow(message);
  });
});

test.each([
  [{ x: -1 }, /uncertainty.x: in row 0, the radius -1 is no number from 0 up/],
  [{ x: [1, 2, 3] }, /uncertainty.x: is 3 × 1, but the labels are 2 × 1/],
  [{ x: { lower: [0, 2], upper: [1, 1] } }, /in row 1, no float32 lies between 2 and 1/],
  [{ x: { lower: [0, 0] } }, /uncertainty.x.upper/],
  [{ e: 1 }, /not configured for edge labels/],
  [{ edges: [[1, 0]] }, /\[1, 0\] is not in the graph/],
  [{ edge: [] }, /did you mean "edges"/],
  [0.1, /must be an object/],
])('the uncertainty %j is refused', (uncertainty, message) => {
  expect(() => intervals(compile('i'), { x: [0, 1], edges: [[0, 1]] }, uncertainty)).toThrow(message);
});

test('half precision, and classes from one column, are refused', () => {
  expect(() => new MGVerifier(compile('i', { type: 'float16' }))).toThrow(/not float16/);
  expect(() => new MGVerifier(compile('i')).classify({ x: [1] })).toThrow(/2 classes or more/);
});
