// Takes tiny models from transformers to Megatron and MindFormers and back, in a folder that has one folder for each.
const { execFile } = require('node:child_process');
const path = require('node:path');
const { promisify } = require('node:util');
const { convert } = require('mg-align/convert');
const { pythonOf } = require('../../scripts/venv');

/** The relative L2 distance of logits. Rounding in float32 gives about 1e-6, and a misplaced row above 1e-2. */
const ROUNDING = 1e-5;

const LLAMAS = ['llama', 'llama-tied', 'mistral', 'qwen2'];
const GEMMAS = ['gemma', 'gemma2', 'gemma3_text'];
const EXPERTS = ['mixtral', 'qwen3_moe', 'deepseek_v3', 'deepseek_v3-plain-query', 'deepseek_v3-apart'];
const MODELS = [...LLAMAS, 'llama-biases', 'qwen3', 'qwen3-tied', 'qwen3-pairs', ...GEMMAS, ...EXPERTS];

const pairs = (models, ...presets) => models.flatMap((model) => presets.map((preset) => `${model}/${preset}`));
const MEGATRON = [
  ...pairs(
    MODELS.filter((model) => !GEMMAS.includes(model)),
    'megatron',
  ),
  ...pairs(MODELS, 'megatron-te'),
];
const LEGACY = pairs(LLAMAS, 'mindformers-legacy', 'mindformers-legacy-fused');
const MCORE = [
  ...pairs(['qwen3', 'qwen3-tied', ...EXPERTS.filter((model) => model !== 'mixtral')], 'mindformers-mcore'),
  ...pairs(['qwen3', 'deepseek_v3'], 'mindformers-pynative'),
];

/** `at` makes a path in the folder. Each trip takes names like "llama/megatron", and returns its results by them. */
function tripsIn(at) {
  async function python(peer, script, args, variables = {}) {
    const file = path.join(__dirname, 'scripts', `preset_${script}.py`);
    const options = {
      cwd: at(),
      env: { ...process.env, OMP_NUM_THREADS: '1', HF_HUB_OFFLINE: '1', ...variables },
      maxBuffer: 1 << 26,
    };
    const { stdout } = await promisify(execFile)(pythonOf(peer), ['-B', file, ...args], options);
    return JSON.parse(stdout.match(/^RESULTS (.*)/m)[1]);
  }

  const hfOf = (name) => at(path.dirname(name), 'hf');
  const configOf = (name) => path.join(hfOf(name), 'config.json');

  async function fromTransformers(names, ending, tp = 1) {
    for (const name of names)
      await convert(hfOf(name), at(`${name}-${tp}.in`, `{rank}${ending}`), { to: path.basename(name), tp });
  }

  return {
    transformers: (action, names, peer = 'stacks') => python(peer, 'transformers', [action, ...names]),

    async megatron(names, tp) {
      await fromTransformers(names, '.pt', tp);
      const ranks = [...Array(tp).keys()].map((rank) =>
        python('stacks', 'megatron', names, { RANK: String(rank), WORLD_SIZE: String(tp) }),
      );
      const [results] = await Promise.all(ranks);
      for (const name of names)
        await convert(at(`${name}-${tp}.{rank}.out`), `${at(`${name}-${tp}.hf`)}/`, {
          to: 'hf',
          config: configOf(name),
        });
      return results;
    },

    async legacy(names) {
      await fromTransformers(names, '.ckpt');
      const results = await python('stacks', 'legacy', names);
      for (const name of names)
        await convert(at(`${name}.ckpt`), `${at(`${name}-1.hf`)}/`, { to: 'hf', config: at(`${name}.yaml`) });
      return results;
    },

    async mcore(names) {
      await fromTransformers(names, '.ckpt');
      const results = await python('newer-tools', 'mcore', names);
      for (const name of names) {
        const options = { from: path.basename(name), to: 'hf', config: configOf(name) };
        await convert(at(`${name}.safetensors`), `${at(`${name}-1.hf`)}/`, options);
      }
      return results;
    },
  };
}

module.exports = { LEGACY, MCORE, MEGATRON, MODELS, ROUNDING, tripsIn };
