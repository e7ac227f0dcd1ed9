// Trains gcn.mg on Cora. Usage: node gcn.js CORA_FOLDER [--seeds 5] [--epochs 200]
// To compare with gcn_torch.py: --weights FILE starts from those weights and turns dropout off, and --fault
// wrong-norm plants a mistake. --save FILE writes the weights at the start.
const fs = require('node:fs');
const path = require('node:path');
const { parseArgs } = require('node:util');
const mg = require('mg-align/mg');

const { tf } = mg;
const FILE = path.join(__dirname, 'gcn.mg');
const WEIGHT_DECAY = 5e-4;

/** Cora, with each paper's word counts divided by their sum. */
async function loadCora(folder) {
  const { x, a, y, attributes } = await mg.readGraph(folder);
  const shares = new mg.Matrix(x.data.slice(), x.rows, x.width);
  for (let node = 0; node < x.rows; node++) {
    const total = x.row(node).reduce((sum, value) => sum + value, 0) || 1;
    shares.row(node).set(x.row(node).map((value) => value / total));
  }
  return new mg.Graph({ x: shares, a, y, attributes });
}

function buildModel(graph, { weights, fault } = {}) {
  let program = fs.readFileSync(FILE, 'utf8');
  if (weights) program = program.replaceAll('dropout[0.5] ; ', '');
  if (fault === 'wrong-norm') program = program.replace('pow[-0.5]', 'pow[-1]');
  const linear = mg.PsiLocal.makeParametrized('linear', (units) =>
    tf.layers.dense({
      units: Number(units),
      useBias: false,
      kernelInitializer: 'glorotUniform',
      kernelRegularizer: tf.regularizers.l2({ l2: WEIGHT_DECAY / 2 }),
    }),
  );
  const config = mg.CompilerConfig.xaConfig(new mg.NodeConfig('float32', graph.x.width));
  const compiler = new mg.MGCompiler({ ...mg.standardPsi, linear }, mg.standardSigma, {}, config);
  const model = compiler.compile(program, { source: path.relative('.', FILE) });
  return model.compile({
    optimizer: tf.train.adam(0.01, 0.9, 0.999, 1e-8),
    loss: 'softmaxCrossEntropy',
    metrics: ['accuracy'],
  });
}

const split = (graph, mask) => new mg.SingleGraphLoader([graph], { sampleWeights: graph.attributes[mask] });

async function main() {
  const text = { type: 'string' };
  const { values: flags, positionals } = parseArgs({
    options: { seeds: text, epochs: text, weights: text, save: text, fault: text },
    allowPositionals: true,
  });
  if (positionals.length !== 1) throw new Error('give the folder that holds ind.cora.x and the other Planetoid files');
  const graph = await loadCora(positionals[0]);
  const accuracies = [];
  for (let seed = 0; seed < Number(flags.seeds ?? 1); seed++) {
    mg.seedAll(seed);
    const model = buildModel(graph, flags);
    if (flags.save) return model.saveWeights(flags.save);
    if (flags.weights) await model.loadWeights(flags.weights);
    await model.fit(split(graph, 'trainMask'), { epochs: Number(flags.epochs ?? 200) });
    accuracies.push(model.evaluate(split(graph, 'testMask')).accuracy);
    console.log(`seed ${seed}: test accuracy ${accuracies.at(-1).toFixed(3)}`);
    model.dispose();
  }
  console.log(`mean: ${(accuracies.reduce((sum, value) => sum + value) / accuracies.length).toFixed(4)}`);
}

if (require.main === module) {
  main().catch(({ message }) => {
    console.error(message);
    process.exitCode = 1;
  });
}
module.exports = { buildModel, loadCora, split };
