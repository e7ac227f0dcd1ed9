// The pairs of the outside benchmark: each architecture's faithful port, its published one if that differs, and its faults.
const fs = require('node:fs');
const path = require('node:path');
const { python } = require('./python');

const FAMILIES = ['vision', 'text'];

/** The part that the tests run, by architecture and variant. */
const QUICK = [
  /^mobilenet_v2\/(faithful|bn-epsilon)\//,
  /^regnet_y\/(faithful\/sgd|gate-discarded|momentum)/,
  /^vit\/(faithful\/adamw|published|projection-transposed)/,
  /^hf-llama\/(faithful\/adamw|rotary-pairing|discarded-mlp)/,
  /^hf-bert\/(faithful\/adamw|uncorrected-adam)/,
  /^hf-t5\/(faithful\/sgd|unscaled-output)/,
];

/** The held-out architectures are left out unless `unseen` is set. `only` is searched in "architecture/variant/optimizer". */
async function cases(folder, { only = '', unseen = false, quick = false, families = FAMILIES } = {}) {
  const list = path.join(folder, `cases-${process.pid}.json`);
  await python('catalog.py', [list, ...families], folder);
  const all = JSON.parse(fs.readFileSync(list, 'utf8'));
  fs.rmSync(list);
  return all
    .filter((one) => unseen || !one.unseen)
    .filter(({ name }) => new RegExp(only).test(name) && (!quick || QUICK.some((pattern) => pattern.test(name))));
}

module.exports = { cases };
