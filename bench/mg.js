// Times mG beside libmg and PyTorch Geometric. Usage: node bench/mg.js CORA_FOLDER
const fs = require('node:fs');
const path = require('node:path');
const mg = require('mg-align/mg');
const { buildModel, loadCora, split } = require('../examples/mg/gcn');
const { PYTHON, pythonOf } = require('../scripts/venv');
const { askPeer, median, medianSeconds, milliseconds, scratchFolder } = require('./timing');

const PROGRAMS = {
  reachability: 'fix X = false in (gt[0.9999] || X ; |>any) ; or',
  diffusion: 'fix X = scale[0] in (scale[0.15] || X ; <|mean ; scale[0.85]) ; add',
};
const config = mg.CompilerConfig.xaConfig(new mg.NodeConfig('float32', 1), 'uint8', { float32: 1e-5 });
const compiler = new mg.MGCompiler(mg.standardPsi, mg.standardSigma, {}, config);
const report = (name, ours, theirs, peer) =>
  console.log(`${name}: ${milliseconds(ours)}, ${peer} ${milliseconds(theirs)}, ${(theirs / ours).toFixed(1)}× faster`);

/** Each node has ten successors, one drawn from each tenth of the nodes. */
function randomGraph(edgeCount) {
  const n = edgeCount / 10;
  const sources = Int32Array.from({ length: edgeCount }, (_, edge) => edge / 10);
  const targets = sources.map((_, edge) => (((edge % 10) + Math.random()) * n) / 10);
  return new mg.Graph({ x: Float32Array.from({ length: n }, Math.random), edges: { sources, targets } });
}

function fixpoints() {
  const [folder, graph] = [scratchFolder(), randomGraph(1e6)];
  for (const [name, data] of Object.entries({ x: graph.x.data, sources: graph.a.sources, targets: graph.a.targets }))
    fs.writeFileSync(path.join(folder, name), data);
  const peer = askPeer(pythonOf('tensorflow'), 'mg_peer.py', ['libmg', folder], {
    input: JSON.stringify(PROGRAMS),
    env: { ...process.env, TF_USE_LEGACY_KERAS: '1' },
  });
  for (const [name, program] of Object.entries(PROGRAMS)) {
    const model = compiler.compile(program);
    const total = model
      .call(graph)[0]
      .dataSync()
      .reduce((sum, value) => sum + value, 0);
    if (Math.abs(total / peer[name].sum - 1) > 1e-4)
      throw new Error(`${name}: ${total}, but libmg has ${peer[name].sum}`);
    report(
      `${name}, ${[...model.iterations.values()]} rounds`,
      medianSeconds(() => mg.tf.dispose(model.call(graph)), 15),
      peer[name].run,
      'libmg',
    );
    report(
      `${name}, compiling`,
      medianSeconds(() => compiler.compile(program), 5),
      peer[name].compile,
      'libmg',
    );
  }
}

function scaling() {
  const model = compiler.compile('rep <|mean for 20');
  const times = [1e5, 1e6, 1e7]
    .map(randomGraph)
    .map((graph) => medianSeconds(() => mg.tf.dispose(model.call(graph)), 5));
  console.log(
    `20 rounds on 1e5, 1e6 and 1e7 edges: ${times.map(milliseconds).join(', ')} (${(times[1] / times[0]).toFixed(1)}×, ${(times[2] / times[1]).toFixed(1)}×)`,
  );
}

async function cora(folder) {
  const [graph, peer] = [await loadCora(folder), askPeer(PYTHON, 'mg_peer.py', ['pyg', folder])];
  for (const name of ['dropout', 'plain']) {
    const ends = [];
    const model = buildModel(graph, { weights: name === 'plain' });
    // Without the example's metric, as the peer computes none.
    await model.compile({ optimizer: model.optimizer, loss: 'softmaxCrossEntropy' }).fit(split(graph, 'trainMask'), {
      epochs: 201,
      callbacks: { onEpochEnd: () => ends.push(performance.now()) },
    });
    report(
      `Cora epoch, ${name}`,
      median(ends.slice(1).map((end, epoch) => end - ends[epoch])) / 1000,
      peer[name],
      'PyG',
    );
  }
}

mg.seedAll(0);
console.log(`backend: ${mg.currentBackend()}`);
fixpoints();
scaling();
cora(process.argv[2] ?? path.join(process.env.MG_PUBLIC_DATA ?? '../shared/data', 'cora'));
