// Fingerprints are computed where the tensors live. A CPU stands in for the accelerator.
const { compare } = require('mg-align');
const { pythonPath } = require('mg-align/dump');
const { recordRun, run } = require('../helpers');
const { env, PYTHON, SCRIPTS, stylesOf } = require('../frameworks/helpers');

const { at, record } = stylesOf('large_weights.py');
const FLOAT32_ROUNDING = 2 ** -24;

describe.each(['torch', 'mindspore'])("%s's operations give the documented fingerprint", (framework) => {
  let lines;
  beforeAll(() => {
    const options = { cwd: SCRIPTS, env: { ...env, PYTHONPATH: pythonPath() } };
    lines = run(PYTHON, ['device_fingerprints.py', framework], options).stdout.trim().split('\n').map(JSON.parse);
  });

  test('of tensors, and for weights more exactly than a run stores it', () => {
    const tensors = lines.filter(({ kind }) => kind === 'tensor');
    expect(tensors.length).toBeGreaterThan(35);
    const isWrong = ({ way, exact, extremes, sketch, l2, mean }) => {
      const limit = { cpu: 1e-12, accelerator: 1e-12, rounding: 4 * FLOAT32_ROUNDING }[way] ?? FLOAT32_ROUNDING / 2;
      return !(exact && extremes && sketch < limit && l2 < limit && mean < 4 * limit);
    };
    expect(tensors.filter(isWrong)).toEqual([]);
  });

  test('of updates, with no copy of the weight and a norm that is as good as it says', () => {
    const updates = lines.filter(({ kind }) => kind === 'update');
    expect(updates.length).toBeGreaterThan(6);
    const isWrong = ({ exact, sketch, l2, uncertainty }) =>
      !(exact && sketch < FLOAT32_ROUNDING / 10 && l2 <= uncertainty);
    expect(updates.filter(isWrong)).toEqual([]);
    const dense = updates.filter(({ name }) => ['dense', 'signs'].includes(name));
    expect(Math.max(...dense.map(({ uncertainty }) => uncertainty))).toBeLessThan(0.03);
  });
});

describe('what goes to the host', () => {
  function traffic(...words) {
    const command = [PYTHON, 'device_traffic.py', ...words];
    return JSON.parse(recordRun(at(words.join('-')), command, [], { cwd: SCRIPTS, env }).stdout);
  }
  const waits = (steps) => steps.map((step) => step.waits);

  test.each([
    ['torch', 'plain'],
    ['torch', 'buffers'],
    ['torch', 'by hand'],
    ['mindspore', 'plain'],
  ])('%s, %s: a few numbers for each tensor, and no wait for each layer', (framework, style) => {
    const [shallow, deep] = ['2', '5'].map((layers) => traffic(framework, layers, style));
    expect(waits(deep)).toEqual(waits(shallow));
    expect(Math.min(...waits(deep))).toBeGreaterThan(0);
    // These weights are small. A copy of them would be 4 bytes each.
    expect(Math.max(...deep.map((step) => step.bytesPerWeight))).toBeLessThan(1);
    if (framework === 'torch' && style === 'plain') expect(waits(deep)).toEqual([2, 3, 2, 1]);
  });
});

describe('weights that are too large to copy', () => {
  const folder = (style, flags) => record(style, flags).folder;

  test.each(['adam', 'sgd'])('%s: their updates agree with those that are measured whole', async (style) => {
    const updates = (flags) =>
      record(style, flags)
        .rank.rows(1)
        .filter(({ kind }) => kind === 'update');
    const whole = ['--level', 'tensors'];
    expect(updates().map(({ uncertainty }) => uncertainty > 0)).toEqual([true, false, false, true, true]);
    expect(updates(whole).filter(({ uncertainty }) => uncertainty)).toEqual([]);
    expect((await compare(folder(style, whole), folder(style))).verdict).toBe('aligned');
    expect((await compare(folder(style, whole), folder(`${style}+transposed`))).verdict).toBe('aligned');
  });

  test.each(['adam+longer', 'sgd+longer', 'adam+longer+transposed', 'sgd+clamped'])('%s is found', async (style) => {
    expect(await compare(folder(style.split('+')[0]), folder(style))).toMatchObject({
      verdict: 'diverged',
      first: { step: 1, stage: 'optimizer', a: '5.weight' },
    });
  });

  test('a gradient that is changed behind the framework is recorded as the optimizer got it', () => {
    const rows = record('sgd+clamped').rank.rows(1);
    const [grad, applied] = ['grad', 'applied_grad'].map((kind) => rows.findLast((row) => row.kind === kind));
    expect([applied.name, applied.max / grad.max]).toEqual(['5.weight', expect.closeTo(0.9, 5)]);
  });
});
