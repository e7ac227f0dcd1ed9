// Holds the folders that scripts/make-shards.js wrote to what their libraries say is in them.
const fs = require('node:fs');
const path = require('node:path');
const { contentsOf } = require('./helpers');

/** Megatron saves a norm under the name that it has when Transformer Engine fuses it with the next matrix. */
const unfused = (name) =>
  name
    .replace('self_attention.linear_qkv.layer_norm_', 'input_layernorm.')
    .replace('mlp.linear_fc1.layer_norm_', 'pre_mlp_layernorm.');

async function expectReadWhole(folder, name) {
  const expected = await contentsOf(path.join(folder, `${name}.safetensors`));
  const forms = [`${name}/checkpoint`, `${name}-legacy`].filter((form) => fs.existsSync(path.join(folder, form)));
  for (const form of forms.includes(`${name}/checkpoint`) ? forms : [name, ...forms]) {
    const read = Object.entries(await contentsOf(path.join(folder, form)));
    // zero_to_fp32 forgets frozen weights in stage 1.
    const kept = read.filter(([key]) => !(name === 'zero1' && key.startsWith('frozen.')));
    expect(Object.fromEntries(kept.map(([key, value]) => [unfused(key), value]))).toEqual(expected);
  }
}

module.exports = { expectReadWhole };
