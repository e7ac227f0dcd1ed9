// Trains a graph attention network on Cora. Usage: node gat.js CORA_FOLDER [--seeds 5] [--epochs 200]
const { parseArgs } = require('node:util');
const { Dropout, GAT, gather, Network, readGraph, seedAll, tf, transforms } = require('mg-align/nn');

function buildNetwork(classes) {
  const kernelRegularizer = tf.regularizers.l2({ l2: 2.5e-4 });
  const parts = {
    drop1: new Dropout({ rate: 0.6 }),
    gat1: new GAT({
      units: 64,
      numHeads: 8,
      attentionUnits: 8,
      activation: 'relu',
      edgeDropRate: 0.6,
      kernelRegularizer,
    }),
    drop2: new Dropout({ rate: 0.6 }),
    gat2: new GAT({ units: classes, attentionUnits: 1, edgeDropRate: 0.6, kernelRegularizer }),
  };
  return new Network(parts, (layers, x, graph, options) =>
    Object.values(layers).reduce((h, layer) => layer.apply([h, graph], options), x),
  );
}

/** The test accuracy at the epoch with the least validation loss. */
function train(graph, epochs) {
  const [training, validation, test] = ['trainMask', 'valMask', 'testMask'].map((mask) =>
    graph.nodes().filter((node) => graph.nodeFeatures[mask].data[node]),
  );
  const classes = Math.max(...graph.y.data) + 1;
  const [network, optimizer] = [buildNetwork(classes), tf.train.adam(5e-3)];
  const lossOn = (nodes, logits) =>
    tf.losses.softmaxCrossEntropy(tf.oneHot(graph.y.take(nodes).data, classes), gather(logits, nodes));
  let best = { loss: Infinity };
  for (let epoch = 0; epoch <= epochs; epoch++) {
    if (epoch > 0)
      optimizer.minimize(() => lossOn(training, network.apply(graph, { training: true })).add(network.penalty()));
    if (epoch % 10 !== 0) continue;
    tf.tidy(() => {
      const logits = network.apply(graph);
      const [loss, guesses] = [lossOn(validation, logits).arraySync(), logits.argMax(1).dataSync()];
      if (loss < best.loss)
        best = { loss, accuracy: test.filter((node) => guesses[node] === graph.y.data[node]).length / test.length };
    });
  }
  tf.dispose([...network.variables.values()]);
  return best.accuracy;
}

async function main() {
  const { values, positionals } = parseArgs({
    options: { seeds: { type: 'string' }, epochs: { type: 'string' } },
    allowPositionals: true,
  });
  if (positionals.length !== 1) throw new Error('give the folder that holds ind.cora.x and the other Planetoid files');
  const graph = transforms.normalizeOne()(await readGraph(positionals[0]));
  const accuracies = Array.from({ length: Number(values.seeds ?? 1) }, (_, seed) => {
    seedAll(seed);
    const accuracy = train(graph, Number(values.epochs ?? 200));
    console.log(`seed ${seed}: test accuracy ${accuracy.toFixed(3)}`);
    return accuracy;
  });
  console.log(`mean: ${(accuracies.reduce((sum, value) => sum + value) / accuracies.length).toFixed(4)}`);
}

main().catch(({ message }) => {
  console.error(message);
  process.exitCode = 1;
});
