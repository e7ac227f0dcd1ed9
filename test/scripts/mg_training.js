// Trains a small mG model with a fixpoint. Usage: node mg_training.js PROGRAM [TYPE] [TOLERANCE]
const mg = require('mg-align/mg');

const [program, type = 'float32', tolerance = '1e-3'] = process.argv.slice(2);
mg.seedAll(3);
const x = Array.from({ length: 40 }, () => [Math.random(), Math.random(), Math.random()]);
const edges = x.flatMap((_, node) => [1, 7].map((step) => [node, (node * 3 + step) % x.length]));
const graph = new mg.Graph({ x, edges, y: x.map(([a, b]) => [a - b]) });
const config = mg.CompilerConfig.xaConfig(new mg.NodeConfig(type, 3), 'uint8', { float32: Number(tolerance) });
const model = new mg.MGCompiler(mg.standardPsi, mg.standardSigma, {}, config).compile(program);
model.compile({ optimizer: 'sgd', loss: 'mse' }).fit(graph, { epochs: 3, validationData: graph });
