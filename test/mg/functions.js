// The host functions that the mG tests use, for the compiler. naive.js has the same on plain numbers.
const mg = require('mg-align/mg');

const { tf, Phi, PsiGlobal, PsiLocal, Sigma, segmentMax, segmentSum } = mg;
const local = (f) => new PsiLocal(f);

const psi = {
  inc: local((x) => x.add(1)),
  dbl: local((x) => x.mul(2)),
  half: local((x) => x.div(2)),
  mod: local((x) => x.sub(x.div(7).floor().mul(7))),
  cap: local((x) => x.minimum(9)),
  add: local((a, b) => a.add(b)),
  sub: local((a, b) => a.sub(b)),
  larger: local((a, b) => a.maximum(b)),
  swap: local((a, b) => [b, a]),
  pair: local((x) => [x, x.add(1)]),
  true: new mg.Constant(true),
  false: new mg.Constant(false),
  and: local((a, b) => a.logicalAnd(b)),
  or: local((a, b) => a.logicalOr(b)),
  gt: PsiLocal.makeParametrized('gt', (k, x) => x.greater(Number(k))),
  lt: PsiLocal.makeParametrized('lt', (k) => (x) => x.less(Number(k))),
  total: new PsiGlobal(
    (x) => x.sum(0),
    (x, i) => segmentSum(x, i, i.max().dataSync()[0] + 1),
  ),
  top: new PsiGlobal((x) => x.max(0)),
  '+': mg.makeKOperator((...x) => tf.addN(x)),
};
const phi = {
  w: new Phi((i, e) => i.mul(e)),
  weighted: mg.standardPhi.weighted,
  diff: new Phi((i, e, j) => i.sub(j)),
  mix: new Phi((i1, i2, e, j1, j2) => i1.mul(e).add(i2).sub(j2.mul(10))),
};
const sigma = {
  sum: new Sigma((m, to, n) => segmentSum(m, to, n)),
  keep: new Sigma((m, to, n, x) => segmentSum(m, to, n).add(x.mul(100))),
  max: new Sigma((m, to, n) => segmentMax(m, to, n)),
  any: new Sigma((m, to, n) => segmentMax(m, to, n)),
  fsum: mg.standardSigma.sum,
  fmax: mg.standardSigma.max,
};

function compiler({ batch = false, tolerance = {}, width = 1, options, tables = {} } = {}) {
  const make = batch ? mg.CompilerConfig.xaeiConfig : mg.CompilerConfig.xaeConfig;
  const config = make(
    new mg.NodeConfig('float32', width),
    new mg.EdgeConfig('float32', 1),
    'uint8',
    tolerance,
    options,
  );
  return new mg.MGCompiler({ ...psi, ...tables.psi }, { ...sigma, ...tables.sigma }, { ...phi, ...tables.phi }, config);
}

/** Each label as a flat list, with the tensors disposed. */
function values(labels) {
  const lists = labels.map((label) => Array.from(label.dataSync(), label.dtype === 'bool' ? Boolean : (x) => x + 0));
  tf.dispose(labels);
  return lists;
}

const batchOf = (graphs) =>
  new mg.MultipleGraphLoader(
    graphs.map((graph) => new mg.Graph(graph)),
    { batchSize: graphs.length, shuffle: false },
  )
    .load()
    .next().value;

module.exports = { batchOf, compiler, phi, psi, sigma, values };
