// Makes test/fixtures/presets: checkpoints that Megatron and MindFormers saved, each with its counterpart for transformers.
// A counterpart is kept only if the real libraries agree that it is the same model.
const assert = require('node:assert');
const fs = require('node:fs');
const os = require('node:os');
const path = require('node:path');
const { ROUNDING, tripsIn } = require('../checkpoint-tools/preset-trips');

const MEGATRON = ['mixtral/megatron', 'gemma3_text/megatron-te', 'deepseek_v3/megatron-te'];
const [LEGACY, MCORE] = ['qwen2/mindformers-legacy-fused', 'deepseek_v3/mindformers-mcore'];

async function main() {
  const work = fs.mkdtempSync(path.join(os.tmpdir(), 'mg-presets-'));
  const at = (...parts) => path.join(work, ...parts);
  const trips = tripsIn(at);
  await trips.transformers('save', [...MEGATRON, LEGACY].map(path.dirname));
  await trips.megatron(MEGATRON, 2);
  await trips.legacy([LEGACY]);
  assert.deepEqual((await trips.mcore([MCORE]))[MCORE].different, []);
  const errors = await trips.transformers('check', [...MEGATRON.map((name) => `${name}-2`), `${LEGACY}-1`]);
  assert(Math.max(...Object.values(errors)) < ROUNDING);

  const fixtures = path.join(__dirname, '..', 'fixtures', 'presets');
  fs.rmSync(fixtures, { recursive: true, force: true });
  const keep = (name, saved, counterpart) => {
    const folder = path.join(fixtures, name.replace('/', '+'));
    fs.mkdirSync(folder, { recursive: true });
    fs.copyFileSync(at(name, '../hf/config.json'), path.join(folder, 'config.json'));
    fs.copyFileSync(at(counterpart), path.join(folder, 'hf.safetensors'));
    saved.forEach((file, rank) => fs.copyFileSync(at(file), path.join(folder, `rank${rank}`)));
  };
  const ONE_FILE = 'model-00001-of-00001.safetensors';
  for (const name of MEGATRON) keep(name, [`${name}-2.0.out`, `${name}-2.1.out`], `${name}-2.hf/${ONE_FILE}`);
  keep(LEGACY, [`${LEGACY}.ckpt`], `${LEGACY}-1.hf/${ONE_FILE}`);
  keep(MCORE, [`${MCORE}.safetensors`], `${MCORE}/../hf/model.safetensors`);
  fs.rmSync(work, { recursive: true });
}

main();
