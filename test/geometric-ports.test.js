// Recorded runs of PyTorch Geometric, replayed into ports. test/long/geometric-ports.test.js has all of the ports.
const { CASES, expectOutcome, replayed } = require('./geometric-ports');
const { fixture, scratch } = require('./helpers');

const at = scratch();
const CHOSEN = [
  'gcn+directed+weighted nn+shuffled',
  'gcn+directed+weighted nn+unreversed',
  'gat+heads+looped nn',
  'gat+heads+looped mg+unlooped+by-source',
  'gin+directed mg+mean',
  'sage+batch mg+unnamed+sum',
];

test.each(CHOSEN)('%s', async (name) => {
  const port = CASES.find(({ reference, words }) => `${reference} ${words}` === name);
  expectOutcome(await replayed(fixture('geometric', port.reference), port, at(name), ['--steps', '1']), port);
});
