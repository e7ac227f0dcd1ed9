// Building and sampling a graph of ten million edges, beside SciPy and NumPy. Usage: node bench/graph.js
const { Graph, Sampler, subgraph } = require('mg-align/graph');
const { PYTHON } = require('../scripts/venv');
const { askPeer, medianSeconds, milliseconds } = require('./timing');

const [NODES, EDGES, STARTS] = [1e6, 1e7, 1e5];
const random = (count) => new Int32Array(count).map(() => Math.random() * NODES);
const [edges, starts] = [{ sources: random(EDGES), targets: random(EDGES) }, random(STARTS)];
const graph = new Graph({ edges, nodeCount: NODES });
const [sampler, half] = [
  new Sampler(graph, { seed: 1 }),
  new Sampler(graph, { seed: 2 }).nodes(NODES / 2, { replace: false }),
];
const jobs = {
  build: () => new Graph({ edges, nodeCount: NODES }).outDegrees(),
  hops: () => sampler.hops(starts, [10, 10]),
  walks: () => sampler.walks(starts, 20),
  subgraph: () => subgraph(graph, half),
  node2vec: () => sampler.walks(starts, 20, { p: 0.5, q: 2 }),
  negatives: () => sampler.negatives(starts, 10),
};
const peer = askPeer(PYTHON, 'graph_peer.py', [NODES, EDGES, STARTS].map(String));
for (const [name, job] of Object.entries(jobs)) {
  const seconds = medianSeconds(job, 3);
  console.log(
    `${name}: ${milliseconds(seconds)}${peer[name] ? `, ${(seconds / peer[name]).toFixed(1)}× the peer's ${milliseconds(peer[name])}` : ''}`,
  );
}
