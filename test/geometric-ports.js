// Ports of PyTorch Geometric's models, each with what a comparison must say of it.
const { execFile } = require('node:child_process');
const path = require('node:path');
const { promisify } = require('node:util');
const { compare } = require('mg-align');
const { commandFile } = require('./helpers');

const PORT = path.join(__dirname, 'scripts', 'geometric-port.js');

/** By reference: [the port's own words, and for a fault its cause, a part of its fix, and its place]. "guess": it needs a map. */
// prettier-ignore
const PORTS = {
  gcn: [
    ['nn'], ['nn+shuffled'], ['nn+fused'], ['mg'], ['mg+unnamed'], ['mg+layers'],
    ['nn+no-loops', 'self-loops', 'addSelfLoop: true'],
    ['nn+fused+late', 'self-loops', 'renorm: true'],
    ['nn+data-loops', 'self-loops', 'removeSelfLoops', 'conv1'],
    ['nn+left+shuffled', 'graph-normalisation', "norm: 'both'"],
    ['nn+left+no-loops', 'self-loops', "norm: 'both'"],
    ['nn+relu', 'activation', 'activation: null'],
    ['mg+no-loops', 'self-loops', 'add(i, <|sum)'],
    ['mg+unnamed+half-norm', 'graph-normalisation', 'pow[-0.5]'],
    ['mg+layers+left', 'graph-normalisation', "norm: 'both'"],
    ['mg+mean', 'unknown'],
    ['mg+rewired', 'edges', 'in any order', 'input.'],
  ],
  'gcn+directed+weighted': [
    ['nn+shuffled'], ['mg'],
    ['nn+unreversed', 'edge-direction', 'reverseEdges', 'conv1'],
    ['nn+out-degrees', 'graph-normalisation', 'sym: true'],
    ['mg+shuffled+stale-weights', '', '', 'input.'],
  ],
  'gcn+looped': [['nn+unlooped'], ['mg+unlooped'], ['nn', 'self-loops', 'removeSelfLoops', 'conv1']],
  'gcn+batch+pooled': [['nn'], ['nn+left', 'graph-normalisation', "norm: 'both'"]],
  'sage+directed': [
    ['nn'], ['nn+fused'], ['mg'], ['mg+unnamed'], ['mg+projected'], ['mg+self-first+unnamed'],
    ['mg+self-biased', 'guess'],
    ['nn+sum', 'aggregation', 'MeanGraphSage'],
    ['nn+unreversed', 'edge-direction', 'reverseEdges', 'conv1'],
    ['nn+data-loops', 'self-loops', 'addSelfLoops', 'conv1'],
    ['mg+max', 'aggregation', '<|mean'],
    ['mg+unnamed+projected+sum', 'aggregation', '<|mean'],
    ['mg+backwards', 'edge-direction', '<| and |>'],
    ['mg+two-way', 'edge-direction', 'one direction', 'input.'],
  ],
  'sage+weighted': [
    ['nn+shuffled'], ['mg'],
    ['mg+unweighted', 'edge-weights', '<weighted|'],
    ['mg+backwards', 'edge-direction', '<| and |>'],
  ],
  'sage+batch': [['nn'], ['mg'], ['mg+unnamed+sum', 'aggregation', '<|mean']],
  'gat+directed': [
    ['nn'], ['mg'], ['mg+unnamed'], ['mg+layers'],
    ['mg+target-first', 'guess'],
    ['nn+no-loops', 'self-loops', 'addSelfLoop: true'],
    ['nn+unreversed', 'edge-direction', 'reverseEdges', 'conv1'],
    ['nn+slope', 'activation-slope', 'negativeSlope: 0.2'],
    ['mg+no-loops', 'self-loops', 'addSelfLoops', 'conv1'],
    ['mg+by-source', 'softmax-groups', 'receivers'],
    ['mg+unnamed+backwards', 'edge-direction', '<| and |>'],
  ],
  'gat+heads+looped': [
    ['nn'], ['mg'], ['mg+unlooped'],
    ['nn+slope', 'activation-slope', 'negativeSlope: 0.2'],
    ['nn+joined', 'heads', 'concat: false'],
    ['nn+averaged', 'heads', 'concat: true', 'conv'],
    ['mg+unlooped+joined', 'heads', 'divide by their number'],
    ['mg+unlooped+averaged', 'heads', 'side by side', 'conv'],
    ['mg+unlooped+summed', 'heads', 'divide by their number'],
    ['mg+unlooped+by-source', 'softmax-groups', 'receivers'],
  ],
  'gat+heads+batch+pooled': [['nn'], ['nn+no-loops', 'self-loops', 'addSelfLoop: true']],
  'gin+directed': [
    ['nn'], ['mg'], ['mg+unnamed'],
    ['nn+unreversed', 'edge-direction', 'reverseEdges', 'conv1'],
    ['nn+data-loops', 'self-loops', 'addSelfLoops', 'conv1'],
    ['mg+mean', 'aggregation', '<|sum'],
    ['mg+unnamed+no-loops', 'self-loops', 'add(i, <|sum)'],
  ],
  'gin+eps+batch+pooled': [['nn']],
};

const CASES = Object.entries(PORTS).flatMap(([reference, ports]) =>
  ports.map(([words, cause, fix = '', place = 'conv2']) => ({ reference, words, cause, fix, place })),
);

/** Replays a recorded reference into one of its ports, and compares the two. */
async function replayed(run, { reference, words }, output, flags = []) {
  const port = [process.execPath, PORT, `${reference}+${words}`];
  await promisify(execFile)(process.execPath, [
    commandFile('mg-dump'),
    '-o',
    output,
    '--replay',
    run,
    ...flags,
    '--',
    ...port,
  ]);
  return compare(run, output);
}

function expectOutcome({ verdict, reason, first, causes, account }, { cause, fix, place }) {
  if (cause === undefined) return expect([verdict, account.unchecked]).toEqual(['aligned', []]);
  if (cause === 'guess')
    return expect([verdict, reason]).toEqual(['inconclusive', expect.stringMatching('changed places')]);
  expect([verdict, first.step, first.a]).toEqual(['diverged', 1, expect.stringContaining(place)]);
  if (cause === 'unknown') expect(causes).toEqual([]);
  else if (cause) expect(causes[0]).toMatchObject({ id: cause, fix: expect.stringContaining(fix) });
}

module.exports = { CASES, expectOutcome, PORT, PORTS, replayed };
