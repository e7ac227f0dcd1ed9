// The calls that large trainers make, on one small model (scripts/torch_trainers.py). test/stacks has the real ones.
const { column, expectClose } = require('../helpers');
const { batchOf } = require('./batch');
const { PYTHON } = require('./helpers');

/** These list the calls that reach their layers, optimizer, scaler, tensor subclass or modes. */
const WATCHED = ['watched', 'function_mode', 'dispatch_mode'];
const FAITHFUL = [
  ...WATCHED.map((style) => ['plain', style]),
  ['plain', 'engine+main_grad'],
  ['plain', 'master'],
  ['plain', 'master+allocate'],
  ['plain', 'closure'],
  ['clip', 'closure+clip'],
  ['clip', 'engine+main_grad+master+clip'],
  ['slow', 'slow+master+bfloat16'],
  ...['compile_forward', 'compile_loss', 'compile_step'].map((style) => ['plain', style]),
];
const FAULTY = [
  ['plain', 'engine+master+epsilon', { step: 1, stage: 'forward', b: 'first' }],
  ['plain', 'master+no_copy', { step: 2, stage: 'weights', b: 'fc.weight' }],
  ['plain', 'loose', { step: 1, stage: 'optimizer', b: 'first.bias' }],
  ['plain', 'closure+clip', { step: 1, kind: 'applied_grad' }],
  ['plain', 'engine+main_grad+master+clip', { step: 1, kind: 'applied_grad' }],
  ['plain', 'compile+epsilon', { step: 1, stage: 'forward', b: 'Net' }],
  ['plain', 'compile_in_place+inputs', { step: 1, stage: 'data' }],
  ['plain', 'compile_forward+inputs', { step: 1, stage: 'data' }],
  ['plain', 'compile_loss+epsilon', { step: 1, stage: 'loss' }],
  ['slow', 'slow+compile_step+rate', { step: 1, kind: 'update', b: 'fc.weight' }],
  // Updates this small leave no trace in bfloat16 weights.
  ['slow', 'slow+master+bfloat16+rate', { step: 1, kind: 'update', b: 'fc.weight' }],
];
const STYLES = [...new Set([...FAITHFUL, ...FAULTY].flatMap((one) => one.slice(0, 2)))];
const batch = batchOf(PYTHON, 'torch_trainers', STYLES);

test.each(STYLES)('%s trains to the same bits, and each step has the loss of both its passes', (style) => {
  const { plain, recorded } = batch.printed.get(style);
  expect(recorded).toEqual(plain);
  const sums = [0, 2, 4].map((first) => plain.losses[first] + plain.losses[first + 1]);
  expectClose(column(batch.rank(style), 'loss'), sums, 1e-7);
});

test.each(FAITHFUL)('%s is aligned with %s', async (a, b) => {
  expect(await batch.compare(a, b)).toMatchObject({ verdict: 'aligned', account: { unchecked: [] } });
});

test.each(FAULTY)('%s is told from %s', async (a, b, place) => {
  expect(await batch.compare(a, b)).toMatchObject({ verdict: 'diverged', first: place });
});

test.each(WATCHED)("%s: the probe adds no call of the script's code", (style) => {
  const { plain, recorded } = batch.printed.get(style);
  expect(plain.calls).toMatch(/linear|addmm/);
  expect(recorded.calls).toBe(plain.calls);
});

test('master weights and the engine leave the rows and the optimizer of a plain loop', () => {
  const [plain, stacked] = ['clip', 'engine+main_grad+master+clip'].map(batch.rank);
  const rows = (rank) => rank.rows(2).map(({ kind, name, l2 }) => [kind, name, l2]);
  expect(rows(stacked)).toEqual(rows(plain));
  expect(stacked.manifest.optimizers[0].groups).toEqual(plain.manifest.optimizers[0].groups);
});
