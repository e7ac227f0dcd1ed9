// Faults in a loss or an update get their cause, and a fix that is code gives ALIGNED once it is put into the script.
const fs = require('node:fs');
const path = require('node:path');
const { compare, pythonPath } = require('mg-align');
const { run, scratch } = require('../helpers');
const { env, PYTHON, SCRIPTS } = require('../frameworks/helpers');

const at = scratch();
const torch = (call) => ({ framework: 'torch', optimizer: `torch.optim.${call}` });
const mindspore = (call) => ({ framework: 'mindspore', optimizer: `mindspore.${call}` });
const ADAMW = torch('AdamW(params, lr=0.01)');
const SGD = torch('SGD(params, lr=0.1, momentum=0.9)');
const LATE = { steps: '1-2,4-6' };

/** Both sides have the `shared` faults and `settings`, and B has the `own` faults too. */
const planted = (own, shared = [], settings = {}) =>
  [shared, [...shared, ...own]].map((faults) => ({ ...ADAMW, ...settings, faults }));

const pictures = (b, a = 'normal(small(x))', level = 'tensors') => [
  { framework: 'torch', pictures: a, level },
  { framework: 'torch', pictures: b },
];

// prettier-ignore
const FAULTS = [
  ['unshifted labels', planted(['unshifted']), 'label-shift', 'one position before'],
  ['unshifted labels of a large batch', planted(['unshifted'], [], { length: 100 }), 'label-shift', 'other labels'],
  ['labelled padding', planted(['padding-counts']), 'ignored-tokens', 'label -100'],
  ['a mean over all positions', planted(['all-positions']), 'loss-reduction', 'all 48 positions, while A divides the loss by the 31 labels'],
  ['that mean in a large batch', planted(['all-positions'], [], { length: 100 }), 'loss-reduction', 'the 276 labels'],
  ['a mean of means', planted(['pieces', 'means']), 'loss-reduction', "2 micro-batches' means"],
  ['a mean for each sequence in B', planted(['sequence-means']), 'loss-reduction', "B takes the mean of its 4 sequences' means"],
  ['a mean for each sequence in A', planted(['sequence-means']).reverse(), 'loss-reduction', "A takes the mean of its 4 sequences' means"],
  ['a mean over the classes too', planted(['all-classes']), 'loss-reduction', 'all 1920 elements, classes included, while A divides the loss by the 31 labels'],
  ['a softmax before the loss', planted(['softmax-twice'], [], { level: 'tensors', steps: '1' }), 'softmax', 'B applies a softmax twice'],
  ['statistics in BGR order', pictures('normal(small(x).flip(1)).flip(1)'), 'preprocessing', 'deviations of A in reverse order'],
  ['pictures in BGR order', pictures('normal(small(x).flip(1))'), 'preprocessing', 'colour channels of A in reverse order'],
  ['other statistics', pictures('small(x)'), 'preprocessing', 'another mean and deviation for each channel'],
  ['no antialiasing in B', pictures('normal(small(x, antialias=False))'), 'preprocessing', 'more fine detail in B'],
  ['no antialiasing in A', pictures('small(x)', 'small(x, antialias=False)'), 'preprocessing', 'more fine detail in A'],
  ['no antialiasing, from samples', pictures('small(x, antialias=False)', 'small(x)', 'stats'), 'preprocessing', 'more fine detail in B'],
  ['a crop, from samples', pictures('small(x.roll(2, 3))', 'small(x)', 'stats'), 'preprocessing', 'the inputs differ'],
  ['bicubic resizing', pictures("normal(small(x, mode='bicubic'))"), 'preprocessing', 'more fine detail in B'],
  ['aligned corners', pictures('normal(small(small(x, size=10), antialias=False, align_corners=True))', 'normal(small(small(x, size=10), antialias=False))'), 'preprocessing', 'stretched by'],
  ['a shift before resizing', pictures('normal(small(x.roll((1, 1), (2, 3))))'), 'preprocessing', 'moved by'],
  ['added noise', pictures('normal(small(x)) + 0.1 * torch.randn(8, 3, 20, 20)'), 'preprocessing', 'or adds noise'],
  ['class weights', [ADAMW, { ...ADAMW, loss: 'weight=torch.linspace(1, 2, 40)' }], 'loss-weights', 'class weights'],
  ['a penalty', planted(['penalty']), 'auxiliary-loss', '0.001 times'],
  ['a detached input', planted(['detached']), 'stop-gradient', 'input of mix'],
  ['gradients that are not cleared', planted(['uncleared']), 'gradient-accumulation', 'step 1'],
  ['clipping of each micro-batch', [{ ...SGD, faults: ['pieces', 'clips'] }, { ...SGD, faults: ['pieces', 'clips-each'] }], 'grad-clip', 'each micro-batch'],
  ['an early schedule', planted(['early'], ['schedule']), 'learning-rate', 'one step ahead'],
  ['a quick schedule', planted(['twice'], ['schedule']), 'learning-rate', '2 times as fast'],
  ['a quick teacher', planted(['quick-teacher'], ['teacher']), 'weight-average', '0.99 in A and 0.9 in B'],
  ['an idle teacher', planted(['idle-teacher'], ['teacher']), 'weight-average', 'B has not moved'],
  ['lost moments', planted(['restarted'], [], LATE), 'optimizer-state', 'its state by step 5'],
  ['a lost count of steps', planted(['recounted'], [], LATE), 'optimizer-state', 'its count of steps'],
  ['epsilon under the root', [torch('Adam(params, lr=0.01)'), { ...ADAMW, optimizer: 'ByHand(params, inside=True)' }], 'optimizer-formula', 'B adds epsilon under'],
  ['beta2 in an Adam by hand', ['', ', 0.95'].map((beta) => ({ ...ADAMW, optimizer: `ByHand(params${beta})` })), 'optimizer-formula', 'B has beta2 0.95'],
];

const PORTED_SGD = mindspore('nn.SGD(params, learning_rate=0.1, momentum=0.9)');
// prettier-ignore
const FIXED = [
  ['a rate in torch.optim', ADAMW, torch('AdamW(params, lr=0.03)')],
  ['coupled decay in torch.optim', ADAMW, torch('Adam(params, lr=0.01, weight_decay=0.01)')],
  ['smoothing in PyTorch', { ...SGD, loss: 'label_smoothing=0.2' }, SGD],
  ['a rate in nn.SGD', SGD, mindspore('nn.SGD(params, learning_rate=0.3, momentum=0.9)')],
  ['Nesterov in nn.Momentum', torch('SGD(params, lr=0.1, momentum=0.9, nesterov=True)'), mindspore('nn.Momentum(params, learning_rate=0.1, momentum=0.9)')],
  ['nn.AdamWeightDecay', ADAMW, mindspore('nn.AdamWeightDecay(params, learning_rate=0.01)')],
  ['nn.RMSProp', torch('RMSprop(params, lr=0.01)'), mindspore('nn.RMSProp(params, learning_rate=0.01)')],
  ['a rate in experimental.optim', ADAMW, mindspore('experimental.optim.AdamW(params, lr=0.03)')],
  ['a decay in experimental.optim', torch('AdamW(params, lr=0.01, weight_decay=0)'), mindspore('experimental.optim.AdamW(params, lr=0.01)')],
  ['betas in experimental.optim', ADAMW, mindspore('experimental.optim.AdamW(params, lr=0.01, betas=(0.9, 0.95))')],
  ['smoothing in MindSpore', SGD, { ...PORTED_SGD, loss: 'label_smoothing=0.1' }],
  ['a sum in MindSpore', SGD, { ...PORTED_SGD, loss: "reduction='sum'" }],
];

const SAVED = { ...ADAMW, faults: ['saves'] };
const resumed = (...faults) => ({ ...ADAMW, faults: ['resumes', ...faults] });
const RESUMED = [SAVED, { ...SAVED, steps: 'all' }, resumed(), resumed('weights-only'), resumed('data-restarts')];

const folders = new Map();
const folderOf = (job) => folders.get(JSON.stringify(job));
const compared = (a, b) => compare(folderOf(a), folderOf(b));

/** Records, in one process, the jobs that are new. Their names are long, so that messages call them A and B. */
function record(jobs) {
  const fresh = jobs.flatMap((job) => {
    if (folderOf(job)) return [];
    folders.set(JSON.stringify(job), at(`a-run-with-a-rather-long-name-${folders.size}`));
    return { ...job, output: folderOf(job) };
  });
  fs.writeFileSync(at('jobs.json'), JSON.stringify(fresh));
  const { status, stderr } = run(PYTHON, [path.join(SCRIPTS, 'training_faults.py'), at('jobs.json')], {
    env: { ...env, PYTHONPATH: pythonPath() },
  });
  if (status !== 0) throw new Error(stderr);
}

function withFix(job, { id, fix }) {
  const code = fix.replace(/ in B$/, '');
  if (['label-smoothing', 'loss-reduction'].includes(id)) return { ...job, loss: code };
  return code.includes('(params') ? { ...job, optimizer: code } : { ...job, keywords: code };
}

const mended = new Map();

beforeAll(async () => {
  record([...FAULTS.flatMap(([, pair]) => pair), ...FIXED.flatMap(([, ...pair]) => pair), ...RESUMED]);
  for (const [name, a, b] of FIXED) mended.set(name, withFix(b, (await compared(a, b)).causes[0]));
  record([...mended.values()]);
});

test.each(FAULTS)('%s', async (_, [a, b], id, words) => {
  expect((await compared(a, b)).causes).toMatchObject([{ id, message: expect.stringContaining(words) }]);
});

test.each(FIXED)('the fix for %s gives ALIGNED', async (name, a) => {
  expect((await compared(a, mended.get(name))).verdict).toBe('aligned');
});

test('a resumed run is compared with the steps that it continues', async () => {
  const [saved, detailed, faithful, stateless, rewound] = RESUMED;
  expect(await compared(detailed, faithful)).toMatchObject({ verdict: 'aligned', steps: [3, 4] });
  expect((await compared(saved, faithful)).verdict).toBe('aligned');
  expect((await compared(saved, stateless)).first).toMatchObject({ step: 4, a: 'loss' });
  expect(await compared(detailed, stateless)).toMatchObject({
    first: { step: 3 },
    causes: [{ id: 'optimizer-state' }],
  });
  expect((await compared(detailed, rewound)).first).toMatchObject({ step: 3, stage: 'data' });
});
