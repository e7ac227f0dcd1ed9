// The presets on checkpoints that Megatron and MindFormers saved, and what they refuse.
const fs = require('node:fs');
const { convert, readCheckpoint } = require('mg-align/convert');
const { contentsOf, fixture, mgConvert, scratch } = require('./helpers');

const at = scratch();
const [MIXTRAL, GEMMA, QWEN] = ['mixtral+megatron', 'gemma3_text+megatron-te', 'qwen2+mindformers-legacy-fused'];
const [DEEPSEEK, MCORE] = ['deepseek_v3+megatron-te', 'deepseek_v3+mindformers-mcore'];
const hfOf = (name) => fixture('presets', name, 'hf.safetensors');
const ranksOf = (name) => fixture('presets', name, 'rank{rank}');
const configOf = (name) => fixture('presets', name, 'config.json');

let count = 0;
const fresh = (ending) => at(`${count++}${ending}`);

function written(ending, text) {
  const file = fresh(ending);
  fs.writeFileSync(file, text);
  return file;
}

const configWith = (name, changes) =>
  written('.json', JSON.stringify({ ...JSON.parse(fs.readFileSync(configOf(name))), ...changes }));

async function inHf(input, options) {
  const output = fresh('.safetensors');
  await convert(input, output, { to: 'hf', ...options });
  return contentsOf(output);
}

/** Saves tensors of float32, given as `contentsOf` gives them. */
function saved(contents, file = fresh('.safetensors')) {
  const header = {};
  let end = 0;
  for (const [name, [, shape, values]] of Object.entries(contents))
    header[name] = { dtype: 'F32', shape, data_offsets: [end, (end += 4 * values.length)] };
  const text = Buffer.from(JSON.stringify(header));
  const data = Float32Array.from(Object.values(contents).flatMap(([, , values]) => values));
  const length = BigUint64Array.of(BigInt(text.length));
  fs.writeFileSync(file, Buffer.concat([Buffer.from(length.buffer), text, Buffer.from(data.buffer)]));
  return file;
}

const without = async (name, pattern) =>
  saved(Object.fromEntries(Object.entries(await contentsOf(hfOf(name))).filter(([key]) => !pattern.test(key))));

describe.each([MIXTRAL, GEMMA, QWEN, DEEPSEEK, MCORE])('%s', (name) => {
  const preset = name.split('+')[1];

  test('becomes the model that transformers agreed with', async () => {
    const from = name === MCORE ? preset : undefined;
    expect(await inHf(ranksOf(name), { from })).toEqual(await contentsOf(hfOf(name)));
  });

  test("is made from that model, but for the vocabulary's padding and the router's counters", async () => {
    const [output, tp] = [fresh('-{rank}.safetensors'), preset.startsWith('megatron') ? 2 : 1];
    await convert(hfOf(name), output, { to: preset, tp });
    const weights = async (file) =>
      Object.fromEntries(
        Object.entries(await contentsOf(file.replace('{rank}', tp - 1)))
          .filter(([key]) => !/expert_load|fi_accu/.test(key))
          .map(([key, value]) => [key, tp > 1 && /^(embedding|output_layer)/.test(key) ? value[1] : value]),
      );
    expect(await weights(output)).toEqual(await weights(ranksOf(name)));
  });
});

test.each([
  [MIXTRAL, 'hf-fused', 'model.layers.1.mlp.experts.gate_up_proj', [4, 32, 16]],
  [DEEPSEEK, 'mindformers-pynative', 'decoder.layers.1.mlp.experts.weight1', [4, 16, 8]],
  [DEEPSEEK, 'megatron', 'decoder.layers.1.self_attention.kv_layernorm.weight', [14]],
])('%s comes back from %s, which is told by its names', async (name, to, tensor, shape) => {
  const output = fresh('.safetensors');
  await convert(hfOf(name), output, { to });
  expect((await contentsOf(output))[tensor][1]).toEqual(shape);
  expect(await inHf(output, { config: configOf(name) })).toEqual(await contentsOf(hfOf(name)));
});

test("--like gives a MindFormers model its router's counters", async () => {
  const [output, like] = [fresh('.ckpt'), fixture('presets', MCORE, 'rank0')];
  await convert(hfOf(MCORE), output, { to: 'mindformers-mcore', like });
  expect(await contentsOf(output)).toEqual(await contentsOf(like));
});

test.each([
  [ranksOf(QWEN), 'hf', 'pt'],
  [hfOf(QWEN), 'mindformers-mcore', 'ms'],
])("the metadata names the framework of the output's preset", async (input, to, format) => {
  const output = fresh('.safetensors');
  await convert(input, output, { to });
  expect(fs.readFileSync(output, 'latin1')).toContain(`"format":"${format}"`);
});

describe('the config', () => {
  const FLAGS = {
    'num-layers': 2,
    'hidden-size': 16,
    'ffn-hidden-size': 16,
    'num-attention-heads': 8,
    'num-query-groups': 4,
    'kv-channels': 6,
    'num-experts': 4,
    'vocab-size': 50,
    'group-query-attention': '',
    'untie-embeddings-and-output-weights': '',
    swiglu: '',
  };
  const flags = Object.entries(FLAGS);
  const script = `torchrun pretrain_gpt.py --disable-bias-linear ${flags.map(([flag, value]) => `--${flag} ${value}`).join(' \\\n')}\n`;
  const log = [
    '------------------------ arguments ------------------------',
    ...[...flags, ['add_bias_linear', 'False']].map(
      ([flag, value]) => `  ${flag.replaceAll('-', '_')} ................ ${value || 'True'}`,
    ),
    '-------------------- end of arguments ---------------------\n',
  ].join('\n');
  const sizes = 'hidden_size: 16, num_attention_heads: 4, num_key_value_heads: 2';

  test.each([
    ["Megatron's script", MIXTRAL, '.sh', script],
    ["Megatron's log", MIXTRAL, '.log', log],
    ['a PyNative YAML', QWEN, '.yaml', `training: {steps: 1}\nmodel: {${sizes}, intermediate_size: 20}\n`],
    ['a YAML with a BOM and CRLF', QWEN, '.yaml', `\ufeffmodel:\r\n  model_config: {${sizes}}\r\n`],
    ["Meta's params.json", QWEN, '.json', '{"dim": 16, "n_heads": 4, "n_kv_heads": 2, "vocab_size": -1}'],
  ])('may be %s', async (_, name, ending, text) => {
    expect(await inHf(ranksOf(name), { config: written(ending, text) })).toEqual(await contentsOf(hfOf(name)));
  });

  test.each([
    [QWEN, { intermediate_size: 24 }, /gate_proj.weight: float32 \[20, 16\] should be \[24, 16\]/],
    [QWEN, { num_key_value_heads: 4 }, /k_proj.weight: float32 \[8, 16\] should be \[16, 16\]/],
    [QWEN, { vocab_size: 51 }, /should be \[51, 16\]/],
    [QWEN, { num_hidden_layers: 3 }, /layers.2.input_layernorm.weight and 11 more are missing/],
    [QWEN, { num_hidden_layers: 1 }, /layers.1.* and 11 more/],
    [QWEN, { model_type: 'llama' }, /q_proj.bias and 5 more/],
    [QWEN, { model_type: 'qwen3', head_dim: 4, attention_bias: true }, /q_norm.weight and 3 more are missing/],
    [QWEN, { num_hidden_layers: 1e9 }, /more than 200000/],
    [MIXTRAL, { num_local_experts: 5 }, /gate.weight: float32 \[4, 16\] should be \[5, 16\]/],
    [DEEPSEEK, { v_head_dim: 6 }, /should be/],
    [DEEPSEEK, { first_k_dense_replace: 0 }, /layers.0.mlp.gate_proj.weight and 19 more/],
    [DEEPSEEK, { rope_interleave: false }, /order of the rotary dimensions/],
    [GEMMA, { model_type: 'qwen3' }, /feedforward_layernorm/],
  ])('of %s with %j does not fit, and nothing is written', async (name, changes, message) => {
    const output = fresh('.pt');
    const config = configWith(name, changes);
    await expect(convert(hfOf(name), output, { to: 'megatron-te', config })).rejects.toThrow(message);
    expect(fs.existsSync(output)).toBe(false);
  });

  test('with layers for multi-token prediction leaves them out', async () => {
    const config = configWith(DEEPSEEK, { num_hidden_layers: 1, num_nextn_predict_layers: 1 });
    const { issues } = await convert(hfOf(DEEPSEEK), fresh('.pt'), { to: 'megatron', config });
    expect(issues.find(({ kind }) => kind === 'left-out').names).toContain('model.layers.1.mlp.gate.weight');
  });
});

test.each([
  [MIXTRAL, /layers\.1\..*experts\.2\./, /experts.2.w1.weight and 2 more are missing/],
  [DEEPSEEK, /e_score/, /e_score_correction_bias is missing/],
  [QWEN, /layers\.0\./, /layers.0.input_layernorm.weight and 11 more are missing/],
  [QWEN, /lm_head/, /lm_head.weight is missing/],
])('%s without %s is refused, unless that is allowed', async (name, pattern, message) => {
  const [input, options] = [await without(name, pattern), { to: 'megatron', config: configOf(name) }];
  await expect(convert(input, fresh('.pt'), options)).rejects.toThrow(message);
  expect((await convert(input, fresh('.pt'), { ...options, allowMissing: true })).refusal).toBeNull();
});

test('what a map drops is not missing', async () => {
  const output = fresh('.pt');
  await convert(hfOf(QWEN), output, { to: 'megatron', map: { lm_head: null } });
  expect((await readCheckpoint(output)).tensors.has('output_layer.weight')).toBe(false);
});

test.each([
  [GEMMA, 'megatron', 'megatron has no Gemma 3'],
  [MIXTRAL, 'mindformers-legacy', 'mindformers-legacy has no Mixtral'],
])('%s is refused for %s in one line', (name, to, message) => {
  const { status, stderr } = mgConvert([hfOf(name), fresh('.ckpt'), '--to', to]);
  expect([status, stderr.split('\n').length]).toEqual([2, 2]);
  expect(stderr).toContain(message);
});

describe('shards of MindFormers without a strategy file', () => {
  const options = { from: 'mindformers-mcore', config: configOf(QWEN) };

  /** `cut` gives a rank its part of a matrix, as a list of rows. */
  async function shards(ranks, cut, model = QWEN) {
    const [whole, pattern] = [fresh('.safetensors'), fresh('-{rank}.safetensors')];
    await convert(hfOf(model), whole, { to: 'mindformers-mcore' });
    const contents = Object.entries(await contentsOf(whole));
    for (let rank = 0; rank < ranks; rank++) {
      const parts = contents.map(([name, [dtype, shape, values]]) => {
        if (shape.length === 1) return [name, [dtype, shape, values]];
        const rows = Array.from({ length: shape[0] }, (_, row) => values.slice(row * shape[1], (row + 1) * shape[1]));
        const own = cut(rows, rank, name);
        return [name, [dtype, [own.length, own[0].length], own.flat()]];
      });
      saved(Object.fromEntries(parts), pattern.replace('{rank}', rank));
    }
    return pattern;
  }
  const half = (list, which) => list.slice((which * list.length) / 2, ((which + 1) * list.length) / 2);
  const byTensor = (rows, rank, name) =>
    /linear_(proj|fc2)/.test(name) ? rows.map((row) => half(row, rank)) : half(rows, rank);

  test.each([
    ['by rows', half],
    ['by rows, but for some', (rows, rank, name) => (/embedding|linear_proj/.test(name) ? rows : half(rows, rank))],
    ['by tensor parallelism', byTensor],
    ['with a whole embedding', (rows, rank, name) => (/embedding/.test(name) ? rows : byTensor(rows, rank, name))],
  ])('are joined if cut %s', async (_, cut) => {
    expect(await inHf(await shards(2, cut), options)).toEqual(await contentsOf(hfOf(QWEN)));
  });

  test.each([
    ['repeated', 4, (rows, rank) => half(rows, rank % 2)],
    [
      'cut both ways',
      4,
      (rows, rank, name) => (/layers/.test(name) ? half(byTensor(rows, rank % 2, name), rank >> 1) : rows),
    ],
    ['cut by tensor parallelism, and repeated', 4, (rows, rank, name) => byTensor(rows, rank % 2, name)],
    ['stacked experts', 2, half, MCORE],
  ])('are refused if %s', async (_, ranks, cut, model = QWEN) => {
    const input = await shards(ranks, cut, model);
    await expect(inHf(input, { ...options, config: configOf(model) })).rejects.toThrow(
      /is one of 4 shards|cuts it 2 ways and there are 4|experts.weight\d and 1 more/,
    );
  });
});
