// The layers and transforms against live tf_geometric and Spektral, on other graphs and weights than the fixture's.
const fs = require('node:fs');
const path = require('node:path');
const { pythonOf } = require('../../scripts/venv');
const { run, scratch } = require('../helpers');
const { checkLayer, checkTransform } = require('../nn/peers');

const file = scratch()('peers.json');

test('every layer and transform agrees', () => {
  const { status, stderr } = run(pythonOf('tensorflow'), [
    path.join(__dirname, '..', 'scripts', 'graph_peers.py'),
    file,
    '1',
  ]);
  expect(status === 0 || stderr).toBe(true);
  const { graph, layers, transforms } = JSON.parse(fs.readFileSync(file, 'utf8'));
  for (const layer of layers) checkLayer(graph, layer);
  transforms.forEach(checkTransform);
});
