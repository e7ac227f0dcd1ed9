// The MindSpore probe, on one model trained in many styles (scripts/mindspore_styles.py).
const { compare } = require('mg-align');
const { column, expectClose, mgDump } = require('../helpers');
const { env, PYTHON, stylesOf } = require('./helpers');

const { at, plain, record } = stylesOf('mindspore_styles.py');
const against = (style) => compare(record('plain').folder, record(style).folder);

const EQUIVALENT = [
  'plain',
  'mint+evaluate+scaler',
  'recompute+schedule',
  'cell',
  'sens',
  'model',
  'own_cell',
  'by_hand',
];
const DIFFERENT = [
  ['frozen', { stage: 'backward', a: 'head.bias' }],
  ['dropout', { stage: 'forward', a: 'block.drop' }],
  ['accumulate', { stage: 'loss' }],
  ['clip', { stage: 'optimizer', kind: 'applied_grad' }],
];
const STYLES = [...EQUIVALENT, ...DIFFERENT.map(([style]) => style)];

let unrecorded;
beforeAll(() => {
  unrecorded = plain(STYLES);
});

test.each(STYLES)('%s: losses, weights and generators are bit-identical, and the metrics are true', (style) => {
  const { printed, rank } = record(style);
  expect(printed).toEqual(unrecorded.get(style));
  expectClose(column(rank, 'loss'), printed.losses, 1e-7);
  expectClose(column(rank, 'global_norm').slice(0, printed.norms.length), printed.norms, 1e-6);
  expect(rank.steps).toEqual([1, 2]);
});

test.each(EQUIVALENT)('%s is aligned with the value_and_grad loop', async (style) => {
  const result = await against(style);
  expect(result).toMatchObject({
    verdict: 'aligned',
    metrics: { loss: { steps: 4 }, globalNorm: { steps: 4 } },
    coverage: { onlyA: 0, onlyB: 0 },
  });
  expect(result.checks.filter(({ kind }) => kind === 'grad_input').length).toBeGreaterThan(20);
});

test.each(DIFFERENT)('%s is told from the value_and_grad loop', async (style, place) => {
  expect((await against(style)).first).toMatchObject({ step: 1, ...place });
});

test('a Dense with its activation inside is compared as two layers', async () => {
  const { verdict, checks } = await against('fused');
  expect(verdict).toBe('aligned');
  expect(checks.filter(({ kind }) => kind === 'output').slice(0, 2)).toMatchObject([
    { a: 'stem.0', b: 'stem.0' },
    { a: 'stem.1', b: 'stem.0.activation' },
  ]);
});

test("wrappers add nothing to a layer's path", () => {
  const names = (style) =>
    record(style)
      .rank.rows(1)
      .filter(({ kind }) => kind === 'output')
      .map(({ name }) => name);
  expect(names('plain').slice(0, 4)).toEqual(['stem.0', 'stem.1', 'stem', 'block.fc']);
  for (const style of ['cell', 'model']) expect(names(style)).toEqual(names('plain'));
});

test('without training a step is one call of the model', () => {
  const { rank } = record('inference');
  expect([rank.manifest.mode, rank.metrics().steps, rank.steps]).toEqual(['inference', [1, 2, 3, 4], [1, 2]]);
});

test.each(['graph', 'jit'])('%s trains as usual, and mg-dump says what it could not see', async (style) => {
  expect(record(style).stderr).toMatch(/a compiled training step is recorded from the outside/);
  expect((await against(style)).verdict).toBe('aligned');
  expectClose(record(style).printed.losses, unrecorded.get('plain').losses, 1e-5);
});

test('two seeded runs are identical', async () => {
  const [a, b] = ['1,2', '1-2'].map((steps) => record('unseeded+dropout', ['--seed', '0', '--steps', steps]));
  expect(a.printed).toEqual(b.printed);
  expect(new Set((await compare(a.folder, b.folder)).checks.map(({ error }) => error))).toEqual(new Set([0]));
});

test('the probe starts no device, so the script can still choose one', () => {
  // Operations run in the background, so one of the probe's would need a moment to start the device.
  const script = 'import mindspore, time; time.sleep(1); mindspore.set_device("CPU"); print("chosen")';
  const flags = ['--seed', '0', '--no-dropout', '--level', 'ops'];
  expect(mgDump(['-o', at('device'), ...flags, '--', PYTHON, '-c', script], { env }).stdout).toContain('chosen');
});
