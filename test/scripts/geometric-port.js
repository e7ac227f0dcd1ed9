// The ports of geometric_references.py, to mg-align/nn or with the word "mg" to mG. Faults are planted in the last layer.
// Usage: node geometric-port.js WORD+WORD...
const mg = require('mg-align/mg');
const nn = require('mg-align/nn');
const GRAPHS = require('../fixtures/geometric/graphs.json');

const { tf } = nn;
const has = (word) => process.argv[2].split('+').includes(word);
const pick = (table, otherwise, isOn = has) => table[Object.keys(table).find(isOn)] ?? otherwise;
const faultsIf = (isLast) => (word) => isLast && has(word);
const [WIDTH, HIDDEN, CLASSES] = [5, 6, 3];
const heads = has('heads') ? 2 : 1;
const optimizer = tf.train.adam(0.01, 0.9, 0.999, 1e-8);

function graphOf({ x, edges, weights, y }) {
  const order = edges.map((_, at) => (has('shuffled') ? (at + 5) % edges.length : at));
  const pairs = order.map((at) => [...edges[at]]);
  if (has('rewired')) [pairs[0][1], pairs[1][1]] = [pairs[1][1], pairs[0][1]];
  const e = has('weighted') ? order.map((at, place) => [weights[has('stale-weights') ? place : at]]) : undefined;
  return new nn.Graph({ x, edges: pairs, e, y: (has('pooled') ? y.slice(0, 1) : y).map((label) => [label]) });
}

const graphs = pick(GRAPHS, GRAPHS.undirected).map(graphOf);
let graph = has('batch') ? nn.batch(graphs) : graphs[0];
if (has('unlooped')) graph = nn.removeSelfLoops(graph);
if (has('two-way')) graph = nn.bothDirections(graph);
if (has('data-loops') || (has('mg') && has('gat') && !has('no-loops') && !has('layers')))
  graph = nn.addSelfLoops(graph);

function layer(units, isLast) {
  const fault = faultsIf(isLast);
  const activation = fault('relu') || (has('fused') && !isLast) ? 'relu' : null;
  if (has('gcn')) {
    const options = { left: { norm: 'left' }, 'out-degrees': { sym: false }, late: { renorm: false } };
    return new nn.GCN({ units, activation, addSelfLoop: !fault('no-loops'), ...pick(options, {}, fault) });
  }
  if (has('sage'))
    return new (fault('sum') || has('weighted') ? nn.SumGraphSage : nn.MeanGraphSage)({
      units,
      activation,
      concat: false,
    });
  if (has('gin')) {
    const layers = [
      tf.layers.dense({ units: 7, activation: 'relu', inputShape: [isLast ? HIDDEN : WIDTH] }),
      tf.layers.dense({ units }),
    ];
    return new nn.GIN({ mlpModel: tf.sequential({ layers }), trainEps: has('eps') });
  }
  return new nn.GATConv({
    units: isLast ? units : units / heads,
    numHeads: heads,
    concat: isLast ? has('joined') : !has('averaged'),
    addSelfLoop: !fault('no-loops'),
    negativeSlope: fault('slope') ? 0.01 : 0.2,
    edgeDropRate: has('dropout') ? 0.25 : 0,
    activation,
  });
}

function trainNetwork() {
  const parts = { conv1: layer(HIDDEN, false), conv2: layer(CLASSES, true), pool: new nn.MeanPool() };
  if (has('dropout')) parts.dropout = new nn.Dropout({ rate: 0.5 });
  const network = new nn.Network(parts, ({ conv1, conv2, pool, dropout }, x, around, options) => {
    const first = conv1.apply([x, around], options);
    const hidden = has('fused') ? first : first.relu();
    const rows = conv2.apply([dropout?.apply([hidden, around], options) ?? hidden, around], options);
    return has('pooled') ? pool.apply([rows, around]) : rows;
  });
  const input = has('unreversed') ? graph : nn.reverseEdges(graph);
  const labels = tf.oneHot(Int32Array.from(graph.y.data), network.apply(input).shape[1]);
  for (let step = 0; step < 3; step++)
    optimizer.minimize(() => tf.losses.softmaxCrossEntropy(labels, network.apply(input, { training: true })));
}

function expression(units, isLast) {
  const fault = faultsIf(isLast);
  const image = (phi, sigma) => (fault('backwards') ? `|${phi}>${sigma}` : `<${phi}|${sigma}`);
  const gather = (sigma) =>
    image(
      has('weighted') && !fault('unweighted') ? 'weighted' : '',
      pick({ sum: 'sum', mean: 'mean', max: 'max' }, sigma, fault),
    );
  if (has('layers')) return isLast ? 'last' : 'first';
  if (has('gcn')) {
    const messages = fault('no-loops') ? gather('sum') : `add(i, ${gather('sum')})`;
    return `mul(mul(linear[${units}], norm) ; ${messages}, ${fault('half-norm') ? 'const[1]' : 'norm'}) ; bias`;
  }
  if (has('gin'))
    return `${fault('no-loops') ? gather('sum') : `add(i, ${gather('sum')})`} ; dense[7] ; relu ; dense[${units}]`;
  if (has('sage')) {
    const mean = gather(has('weighted') ? 'sum' : 'mean');
    if (has('projected')) return `add(linear[${units}] ; ${mean} ; bias, linear[${units}])`;
    if (has('self-first')) return `add(linear[${units}], ${mean} ; dense[${units}])`;
    if (has('self-biased')) return `add(dense[${units}], ${mean} ; linear[${units}])`;
    return `add(${mean} ; dense[${units}], linear[${units}])`;
  }
  const attend = fault('by-source') ? 'bySource' : 'attend';
  const merge =
    (isLast ? has('joined') : !has('averaged')) || heads === 1
      ? ''
      : fault('summed')
        ? '; meanOfHeads ; scale[2]'
        : '; meanOfHeads';
  const score = heads === 1 ? 'linear[1]' : `scores[${isLast ? units : units / heads}]`;
  const phi = has('target-first') ? 'targetFirst' : `score[${fault('slope') ? 0.01 : 0.2}]`;
  return `linear[${isLast ? units * heads : units}] ; (i || ${score} || ${score} || node) ; ${image(phi, attend)} ${merge} ; bias`;
}

const byHead = (rows) => rows.reshape([rows.shape[0], heads, -1]);
const mixed = (h, shares, to, n) => mg.segmentSum(byHead(h).mul(shares.expandDims(2)).reshape(h.shape), to, n);

/** A φ function of nodes that have four labels: features, two scores and their number. It adds a score of each end. */
const scoring =
  (slope, ofSender, ofReceiver) =>
  (...labels) => {
    const [sender, receiver] = [labels.slice(0, 4), labels.slice(5)];
    return [sender[0], tf.leakyRelu(sender[ofSender].add(receiver[ofReceiver]), slope), sender[3]];
  };

async function trainProgram() {
  const psi = {
    ...mg.standardPsi,
    ...(has('layers') && { first: layer(HIDDEN, false), last: layer(CLASSES, true) }),
    node: new mg.PsiLocal((x) => tf.range(0, x.shape[0], 1, 'int32').reshape([-1, 1])),
    meanOfHeads: new mg.PsiLocal((x) => byHead(x).mean(1)),
    scores(units) {
      const vectors = tf.variable(tf.randomNormal([heads, Number(units)]));
      return new mg.PsiLocal((x) => byHead(x).mul(vectors).sum(2));
    },
  };
  const phi = {
    ...mg.standardPhi,
    score: mg.Phi.makeParametrized('score', (slope) => scoring(Number(slope), 1, 2)),
    targetFirst: new mg.Phi(scoring(0.2, 2, 1)),
  };
  const sigma = {
    ...mg.standardSigma,
    attend: new mg.Sigma((h, scores, _from, to, n) => mixed(h, mg.segmentSoftmax(scores, to, n), to, n)),
    bySource: new mg.Sigma((h, scores, from, to, n) => mixed(h, mg.segmentSoftmax(scores, from.flatten(), n), to, n)),
  };
  const [first, last] = [expression(HIDDEN, false), expression(CLASSES, true)];
  const between = has('dropout') ? 'relu ; dropout[0.5]' : 'relu';
  const body = has('unnamed')
    ? `${first} ; ${between} ; ${last}`
    : `let conv1 = ${first}, conv2 = ${last} in conv1 ; ${between} ; conv2`;
  const program =
    has('gcn') && !has('layers')
      ? `let norm = const[1] ; <${has('weighted') ? 'weighted' : ''}|sum ; shift[1] ; pow[-0.5] in ${body}`
      : body;
  const kind = `xa${has('weighted') ? 'e' : ''}${has('batch') ? 'i' : ''}Config`;
  const config = mg.CompilerConfig[kind](
    new mg.NodeConfig('float32', WIDTH),
    ...(has('weighted') ? [new mg.EdgeConfig('float32', 1)] : []),
  );
  const model = new mg.MGCompiler(psi, sigma, phi, config).compile(program);
  await model
    .compile({ optimizer, loss: 'softmaxCrossEntropy' })
    .fit(has('layers') ? nn.reverseEdges(graph) : graph, { epochs: 3 });
}

if (has('mg')) trainProgram();
else trainNetwork();
