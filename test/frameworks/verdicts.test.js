// "Aligned" is earned, and a model is judged by what it computes: ports in other forms, faithful and not.
const fs = require('node:fs');
const path = require('node:path');
const { compare, pythonPath } = require('mg-align');
const { expectClose, run, scratch } = require('../helpers');
const { env, PYTHON, SCRIPTS } = require('./helpers');

const at = scratch();

/** Records every variant that the tables name, and returns a function that compares two of them. */
function variantsOf(script, ...tables) {
  const folder = at(path.parse(script).name);
  beforeAll(() => {
    fs.mkdirSync(folder);
    const variants = new Set(tables.flat().flatMap(([a, b]) => [a, b]));
    const options = { cwd: folder, env: { ...env, PYTHONPATH: pythonPath() } };
    expect(run(PYTHON, [path.join(SCRIPTS, script), ...variants], options)).toMatchObject({ status: 0, stderr: '' });
  });
  return {
    compared: (a, b, options) => compare(path.join(folder, a), path.join(folder, b), options),
    lossesOf: (variant) => JSON.parse(fs.readFileSync(path.join(folder, `${variant}.json`), 'utf8')),
  };
}

describe('a language model', () => {
  const FORMS = ['permuted', 'interleaved', 'shifted', 'padded', 'transposed', 'additive_mask'];
  const FAITHFUL = [
    ...['adamw', 'sgd', 'inference'].flatMap((mode) =>
      [...FORMS, FORMS.join('+')].map((form) => [mode, `${mode}+${form}`]),
    ),
    ['sgd+relu', 'sgd+relu+permuted'],
    ['left_padding', 'left_padding+additive_mask'],
    ['inference', 'inference+log_gain'],
    ['inference+tied', 'inference+copied'],
    ['tied', 'copied+summed'],
    ['long', 'long+permuted'],
    ['long+sgd+relu', 'long+sgd+relu+interleaved'],
  ];
  const FAULTY = [
    // A form on one side only is a fault of the weight, however little of it gets through.
    ['adamw', 'half_permuted', { stage: 'weights', a: 'blocks.0.mlp.up.weight' }],
    ['inference', 'inference+interleaved_rows', { stage: 'weights', a: 'blocks.0.attention.q.weight' }],
    ['adamw', 'shift_lost', { stage: 'weights', a: 'blocks.0.norm1.weight' }],
    ['adamw', 'transposed_only', { stage: 'weights', a: 'blocks.0.attention.o.weight' }],
    ['sgd', 'sgd+log_gain', { stage: 'weights', a: 'blocks.0.norm1.weight' }],
    ['tied', 'copied', { stage: 'weights', a: 'embed.weight' }],
    // A large error is not passed over for the small one that it makes.
    ['adamw', 'base', { stage: 'forward', a: 'rotary' }],
    ['inference', 'inference+base', { stage: 'forward', a: 'rotary' }],
    ['adamw', 'interleaved_angles', { stage: 'forward', a: 'rotary' }],
    ['adamw', 'scaled_embedding', { stage: 'forward', a: 'blocks.0', kind: 'input' }],
    ['adamw', 'discarded', { stage: 'forward', a: 'blocks.0.mlp' }],
    ['inference+muted', 'inference+muted+discarded', { stage: 'forward', a: 'blocks.0.mlp' }],
    ['muted', 'muted+flipped', { stage: 'forward', between: { parent: 'blocks.0.mlp' } }],
    // A harmless form does not take the blame for a fault after it.
    ['adamw', 'additive_mask+unscaled', { stage: 'forward', between: { parent: 'blocks.0.attention' } }],
    ['left_padding', 'left_padding+additive_mask+tanh_gelu', { stage: 'forward', a: 'blocks.0.mlp.act' }],
    ['left_padding', 'left_padding+additive_mask+flipped', { stage: 'forward', a: 'blocks.0.mlp.down' }],
    ['left_padding', 'left_padding+additive_mask+smoothed', { stage: 'loss' }],
    ['adamw', 'interleaved+tanh_gelu', { stage: 'forward', a: 'blocks.0.mlp.act' }],
    ['adamw', `${FORMS.join('+')}+late_factor`, { stage: 'forward', between: { before: 'head' } }],
    ['adamw', 'permuted+padded+faster', { stage: 'optimizer' }],
    ['adamw', 'permuted+beta', { step: 2, stage: 'optimizer' }],
    // The optimizer's state is lost long after the detailed steps.
    ['long', 'long+restarted', { step: 13, stage: 'loss' }],
    ['long+sgd+relu', 'long+sgd+relu+restarted', { step: 13, stage: 'loss' }],
  ];
  const UNCHECKED = [
    ['adamw', 'short', /B ended before step 3, and A went on to step 4/],
    ['inference', 'inference+short', /B ended before step 3/],
    ['adamw', 'unused', /pooler\.weight and 1 more has no counterpart/],
    ['adamw', 'side_branch', /pooler\.weight and 1 more has no counterpart/],
    ['unused', 'side_branch', /only one side computes pooler, and its result does not reach the loss/],
    ['inference', 'inference+temperature', /temperature has no counterpart/],
    ['inference+muted', 'inference+muted+flipped', /let too little through/],
    ['short+one_step', 'short+one_step+beta', /beta2 is 0\.999 in A and 0\.95 in B/],
  ];
  const { compared, lossesOf } = variantsOf('torch_forms.py', FAITHFUL, FAULTY, UNCHECKED);

  test.each(FAITHFUL)('%s and %s have the same losses, and are aligned both ways', async (a, b) => {
    expectClose(lossesOf(b), lossesOf(a), 1e-5);
    for (const { verdict, reason, first } of [await compared(a, b), await compared(b, a)])
      expect({ verdict, reason, first }).toEqual({ verdict: 'aligned', reason: null, first: null });
  });

  test.each(FAULTY)('%s and %s part at the right place', async (a, b, place) => {
    expect((await compared(a, b)).first).toMatchObject({ step: 1, ...place });
  });

  test.each(UNCHECKED)('%s and %s cannot be called aligned, either way', async (a, b, reason) => {
    expect(await compared(a, b)).toMatchObject({ verdict: 'inconclusive', reason: expect.stringMatching(reason) });
    expect((await compared(b, a)).verdict).toBe('inconclusive');
  });

  test('the account lists a weight that is stored otherwise, and one that the map leaves out', async () => {
    const { account } = await compared('adamw', 'adamw+shifted');
    expect(account.harmless).toContainEqual(
      expect.objectContaining({ subject: 'parameter', names: expect.arrayContaining(['blocks.1.norm2.weight']) }),
    );
    expect(account).toMatchObject({ checked: { parameter: 20, step: 4 }, unchecked: [] });
    expect(await compared('adamw', 'unused', { map: { pooler: null } })).toMatchObject({
      verdict: 'aligned',
      account: { unchecked: [{ names: ['pooler.weight', 'pooler.bias'], effect: 'none' }] },
    });
  });

  test('a lost tie is named', async () => {
    expect((await compared('tied', 'copied')).causes).toMatchObject([{ id: 'lost-tie' }]);
  });
});

describe('a norm that is fused with its activation', () => {
  const STYLES = ['holds', 'applies', 'wraps'];
  const FAITHFUL = [...STYLES.map((style) => [style, 'apart']), ['holds', 'applies'], ['holds', 'bias']];
  const FAULTY = STYLES.flatMap((style) => [
    [style, 'epsilon', 'norm-epsilon'],
    [style, 'momentum', 'bn-momentum'],
  ]);
  const { compared } = variantsOf('fused_norms.py', FAITHFUL, FAULTY, [['holds', 'untracked']]);

  test.each(FAITHFUL)('%s and %s are aligned, both ways', async (a, b) => {
    expect([(await compared(a, b)).verdict, (await compared(b, a)).verdict]).toEqual(['aligned', 'aligned']);
  });

  test.each(FAULTY)('%s and %s part at the norm', async (a, b, cause) => {
    expect(await compared(a, b)).toMatchObject({
      first: { step: 1, stage: 'forward', b: '1' },
      causes: [{ id: cause }],
    });
  });

  test('running statistics that only one side keeps are unchecked', async () => {
    expect((await compared('holds', 'untracked')).reason).toMatch(/only one side keeps the running statistics/);
  });
});
