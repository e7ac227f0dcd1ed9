const { spawn } = require('node:child_process');
const { once } = require('node:events');
const { compare } = require('mg-align');
const { env } = require('../frameworks/helpers');
const { column, commandFile, scratch } = require('../helpers');
const { PYTHON, SCRIPTS, testStack } = require('./stack');

const at = scratch();
const STAGES = ['zero1', 'zero2', 'zero3'];
const LOW = ['zero1+bf16+wide_sums', 'zero2+bf16', 'zero3+bf16', 'zero2+fp16', 'zero3+fp16'];

// Without ZeRO, DeepSpeed first steps Adam once on zeros. Its first real update then has the bias correction of step 2.
const SHORTFALL = 1 - 1 / (1 + 0.9) / Math.sqrt(1 / (1 + 0.999));

const batch = testStack('with_deepspeed', {
  faithful: [
    ...['zero0', ...STAGES, ...LOW].map((style) => ['plain', style]),
    ...STAGES.map((stage) => ['plain+clip+accumulate', `${stage}+clip+accumulate`]),
  ],
  faulty: [
    ...STAGES.flatMap((stage) => [
      ['plain', `${stage}+epsilon`, { stage: 'forward', b: 'norm' }],
      ['plain', `${stage}+decay`, { kind: 'update', b: 'fc.weight' }],
      ['plain', `${stage}+clip`, { kind: 'applied_grad' }],
    ]),
    ['plain', 'zero2+fp16+overflow', { stage: 'backward', mismatch: 'non-finite' }],
    ...['zero0+bf16', 'zero0+bf16+flat'].map((style) => [
      'plain',
      style,
      { kind: 'update', b: 'fc.weight', error: expect.closeTo(SHORTFALL, 1) },
    ]),
    // This version, without ZeRO, divides the gradients by a loss scale of 256 that it never multiplied the loss by.
    ['plain', 'zero0+fp16', { kind: 'applied_grad', error: expect.closeTo(1 - 1 / 256, 3) }],
  ],
});

test('a step that overflows is marked', () => {
  expect(column(batch.rank('zero2+fp16+overflow'), 'overflow')).toEqual([1, 1, 1]);
});

/** Runs two ranks that meet through a file, under mg-dump if `folder` is given. Returns what each printed. */
function twoRanks(style, folder) {
  const dump = folder ? [process.execPath, commandFile('mg-dump'), '-o', folder, '--shared', '--'] : [];
  const [program, ...args] = [...dump, PYTHON, '-B', 'with_deepspeed.py', style];
  const shared = { ...env, WORLD_SIZE: '2', STORE: at(`store-${style}-${Boolean(folder)}`) };
  const ranks = ['0', '1'].map(async (rank) => {
    const child = spawn(program, args, { cwd: SCRIPTS, env: { ...shared, RANK: rank, LOCAL_RANK: rank } });
    const [stdout, stderr, [status]] = await Promise.all([
      child.stdout.toArray(),
      child.stderr.toArray(),
      once(child, 'close'),
    ]);
    if (status !== 0) throw new Error(stderr.join(''));
    return JSON.parse(stdout.join('').match(/^\{"rank".*/m)[0]);
  });
  return Promise.all(ranks);
}

test.each(['zero2', 'zero3'])('%s on two ranks keeps its bits under mg-dump, and is aligned', async (stage) => {
  const style = `${stage}+clip`;
  expect(await twoRanks(style, at(stage))).toEqual(await twoRanks(style));
  expect((await compare(batch.folder('zero1+clip'), at(stage))).verdict).toBe('aligned');
  expect((await compare(batch.folder('plain'), at(stage))).first).toMatchObject({ step: 1, kind: 'applied_grad' });
});
