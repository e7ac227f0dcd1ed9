// Compares the width of the verifier's bounds with libmg's and with the range that sampling finds.
// Usage: node bench/verifier.js [--libmg PYTHON] [--cora FOLDER]
// PYTHON must have libmg 2.2 and auto_LiRPA. PyPI has neither in a version that will do; install them from their sources.
const { parseArgs } = require('node:util');
const { alea } = require('seedrandom');
const mg = require('mg-align/mg');
const { buildModel, loadCora, split } = require('../examples/mg/gcn');
const { askPeer, milliseconds } = require('./timing');

const { tf } = mg;
const [NODES, FEATURES, HIDDEN, CLASSES] = [40, 8, 16, 3];
const SAMPLES = 2000;
const CASES = [
  { name: 'features ±0.01', depth: 2, xRadius: 0.01 },
  { name: 'features ±0.1', depth: 2, xRadius: 0.1 },
  { name: 'features ±0.1, 4 layers', depth: 4, xRadius: 0.1 },
  { name: 'features ±0.1, weights ±0.02', depth: 2, xRadius: 0.1, eRadius: 0.02 },
  { name: '10% of edges uncertain', depth: 2, share: 0.1 },
  { name: 'the same, features ±0.1', depth: 2, xRadius: 0.1, share: 0.1 },
  { name: 'the same, 4 layers', depth: 4, xRadius: 0.1, share: 0.1 },
];

/** A GCN with random weights, on a random graph whose edge labels are its normalised adjacency: what libmg can bound. */
function makeCase({ depth, xRadius = 0, eRadius = 0, share = 0 }) {
  const random = alea('verifier');
  const row = (width, size) => Array.from({ length: width }, () => Math.fround(size * (2 * random() - 1)));
  const nodes = [...Array(NODES).keys()];
  const joined = nodes.map(() => nodes.map(() => random() < 4 / NODES));
  const edges = nodes.flatMap((u) =>
    nodes.filter((v) => u === v || joined[Math.min(u, v)][Math.max(u, v)]).map((v) => [u, v]),
  );
  const degree = (node) => edges.filter(([u]) => u === node).length;
  const x = nodes.map(() => row(FEATURES, 1));
  const uncertain = edges.filter(([u, v]) => random() < share && u !== v);
  const widths = [FEATURES, ...Array(depth - 1).fill(HIDDEN), CLASSES];
  const layers = widths.slice(1).map((units, turn) => ({
    kernel: Array.from({ length: widths[turn] }, () => row(units, Math.sqrt(6 / (widths[turn] + units)))),
    bias: row(units, 0.1),
    activation: turn < depth - 1 ? 'relu' : 'linear',
  }));
  const e = edges.map(([u, v]) => Math.fround((degree(u) * degree(v)) ** -0.5));
  const program = layers.map((_, turn) => `<x|+ ; d${turn}`).join(' ; ');
  return { program, layers, x, edges, e, uncertain, xRadius, eRadius };
}

function compile({ program, layers }) {
  const psi = layers.map(({ kernel, bias, activation }, turn) => {
    const weights = [tf.tensor(kernel), tf.tensor(bias)];
    return [`d${turn}`, new mg.PsiLocal(tf.layers.dense({ units: bias.length, activation, weights }))];
  });
  const config = mg.CompilerConfig.xaeConfig(new mg.NodeConfig('float32', FEATURES), new mg.EdgeConfig('float32', 1));
  const [sigma, phi] = [{ '+': mg.standardSigma.sum }, { x: mg.standardPhi.weighted }];
  return new mg.MGCompiler(Object.fromEntries(psi), sigma, phi, config).compile(program);
}

/** The outputs at random corners, and at the corners that each output's gradient points to. The true range is no narrower. */
function sampled(model, { x, edges, e, uncertain, xRadius, eRadius }) {
  const random = alea('samples');
  const [lower, upper] = [Infinity, -Infinity].map((start) => new Float32Array(NODES * CLASSES).fill(start));
  const visit = (xSide, eSide) => {
    const sides = edges.map((_, edge) => eSide(edge));
    const present = (_, edge) => sides[edge] > 0 || !uncertain.includes(edges[edge]);
    const point = {
      x: x.map((values, node) => values.map((value, k) => value + xRadius * xSide(node * FEATURES + k))),
      e: e.map((value, edge) => value + eRadius * sides[edge]).filter(present),
      edges: edges.filter(present),
    };
    for (const [at, value] of tf.tidy(() => model.call(point)[0].dataSync()).entries())
      [lower[at], upper[at]] = [Math.min(lower[at], value), Math.max(upper[at], value)];
  };
  const coin = () => (random() < 0.5 ? -1 : 1);
  for (let count = 0; count < SAMPLES; count++) visit(coin, coin);
  for (let at = 0; at < lower.length; at++) {
    const entry = (labels, weights) => model.call({ x: labels, e: weights, edges })[0].flatten().slice(at, 1).sum();
    const [dx, de] = tf.tidy(() =>
      tf
        .grads(entry)([tf.tensor(x), tf.tensor(e, [e.length, 1])])
        .map((gradient) => gradient.dataSync()),
    );
    for (const side of [1, -1]) visit(...[dx, de].map((slopes) => (k) => side * Math.sign(slopes[k])));
  }
  return { lower, upper };
}

function timed(action) {
  const started = performance.now();
  return { ...action(), seconds: (performance.now() - started) / 1000 };
}

function compare(python) {
  const cases = CASES.map(makeCase);
  const peers = python && askPeer(python, 'verifier_peer.py', [], { input: JSON.stringify(cases) });
  console.log('Mean width over that of the sampled range; time; outputs with a sample outside the bounds');
  for (const [k, one] of cases.entries()) {
    const model = compile(one);
    const range = sampled(model, one);
    const ours = (options) =>
      timed(() => {
        const uncertainty = { x: one.xRadius, e: one.eRadius, edges: one.uncertain };
        const [{ lower, upper }] = new mg.MGVerifier(model, options).bounds(one, uncertainty);
        return { lower: lower.data, upper: upper.data };
      });
    const widthOf = ({ lower, upper }) => upper.reduce((total, end, at) => total + end - lower[at], 0);
    const results = { ours: ours(), 'ours, intervals only': ours({ effort: 0 }) };
    for (const [algorithm, bounds] of Object.entries(peers?.[k] ?? {})) results[`libmg ${algorithm}`] = bounds;
    console.log(CASES[k].name);
    for (const [name, bounds] of Object.entries(results)) {
      const beyond = (end, at) => Math.max(bounds.lower[at] - end, range.upper[at] - bounds.upper[at]);
      const missed = Array.from(range.lower, beyond).filter((amount) => !(amount <= 0));
      const misses = missed.length > 0 ? `${missed.length}, by up to ${Math.max(...missed).toPrecision(1)}` : 'none';
      const ratio = (widthOf(bounds) / widthOf(range)).toFixed(2);
      console.log(`  ${name.padEnd(22)}${ratio.padStart(8)}${milliseconds(bounds.seconds).padStart(10)}  ${misses}`);
      if (missed.length > 0 && name.startsWith('ours')) process.exitCode = 1;
    }
  }
}

/** The share of nodes whose class is certain, for the example's trained GCN. */
async function cora(folder) {
  mg.seedAll(0);
  const graph = await loadCora(folder);
  const model = buildModel(graph);
  await model.fit(split(graph, 'trainMask'), { epochs: 200 });
  const random = alea('cora');
  const edges = Array.from(graph.a.sources, (u, k) => [u, graph.a.targets[k]]).filter(() => random() < 0.05);
  const regions = { 'features ±0.0001': { x: 1e-4 }, '5% of edges uncertain': { edges } };
  for (const [name, uncertainty] of Object.entries(regions)) {
    for (const effort of [undefined, 0]) {
      const { certain, seconds } = timed(() => new mg.MGVerifier(model, { effort }).classify(graph, uncertainty));
      const share = ((100 * certain.filter(Boolean).length) / certain.length).toFixed(1);
      console.log(
        `Cora, ${name}${effort === 0 ? ', intervals only' : ''}: ${share}% certain, ${milliseconds(seconds)}`,
      );
    }
  }
}

const { values: flags } = parseArgs({ options: { libmg: { type: 'string' }, cora: { type: 'string' } } });
compare(flags.libmg);
if (flags.cora) void cora(flags.cora);
