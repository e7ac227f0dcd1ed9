// The ports in examples/, recorded unedited at the default level.
const path = require('node:path');
const { compare } = require('mg-align');
const { recordRun, ROOT, scratch } = require('../helpers');
const { env, PYTHON } = require('../frameworks/helpers');

const at = scratch();
const PORTS = { resnet: 'resnet_mindspore.py', transformer: 'transformer_mindspore.py', cnn: 'cnn_tfjs.js' };

function record(script, ...args) {
  const folder = at([script, ...args].join('-'));
  const program = script.endsWith('.js') ? process.execPath : PYTHON;
  recordRun(folder, [program, path.join(ROOT, 'examples', script), ...args], [], { cwd: at(), env });
  return folder;
}

const references = {};
const against = (model, ...args) =>
  compare((references[model] ??= record(`${model}_torch.py`)), record(PORTS[model], ...args));

test.each([
  ['resnet', ['avgpool']],
  ['transformer', ['blocks', 'head']],
  ['cnn', []],
])('the faithful %s is aligned', async (model, unpairedA) => {
  const result = await against(model);
  expect(result).toMatchObject({
    verdict: 'aligned',
    steps: [1, 2],
    metrics: { loss: { steps: 3 }, globalNorm: { steps: 3 }, lr: { steps: 3 } },
  });
  expect(result.coverage.unpairedA).toEqual(unpairedA);
  expect(Object.values(result.stages)).toEqual(Array(6).fill('ok'));
});

test.each([
  ['transformer', 'tanh-gelu', { stage: 'forward', a: 'blocks.3.act', b: 'layers.3.gelu' }, 'gelu-variant'],
  ['transformer', 'layernorm-eps', { stage: 'forward', a: 'blocks.2.ln2', b: 'layers.2.ffn_norm' }, 'norm-epsilon'],
  [
    'transformer',
    'transposed',
    { stage: 'weights', a: 'blocks.1.attn.out.weight', b: 'layers.1.attention.wo.weight' },
    'transposed',
  ],
  ['transformer', 'no-weight-decay', { stage: 'optimizer', a: 'position', b: 'positions' }, 'weight-decay'],
  ['transformer', 'wrong-backward', { stage: 'backward', a: 'blocks.1.act', b: 'layers.1.gelu' }, undefined],
  ['resnet', 'bn-momentum', { stage: 'forward', a: 'bn1', b: 'stem_norm', kind: 'buffer_update' }, 'bn-momentum'],
  ['resnet', 'no-weight-decay', { stage: 'optimizer', a: 'conv1.weight', b: 'stem.weight' }, 'weight-decay'],
  ['resnet', 'other-batch', { step: 2, stage: 'data', a: 'input.0' }, 'data-order'],
  ['cnn', 'bn-epsilon', { stage: 'forward', a: 'bn1', b: 'norm' }, 'norm-epsilon'],
  ['cnn', 'flatten-order', { stage: 'weights', a: 'fc1.weight', b: 'hidden.kernel' }, 'permuted'],
  ['cnn', 'avg-pool', { stage: 'forward', a: 'pool', b: 'shrink' }, 'pooling'],
])('%s with %s is placed exactly', async (model, fault, place, cause) => {
  const result = await against(model, '--fault', fault);
  expect(result).toMatchObject({ verdict: 'diverged', first: { step: 1, ...place } });
  expect(result.causes[0]?.id).toBe(cause);
});
