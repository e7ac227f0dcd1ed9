// Configs: launch scripts, MindFormers YAML, config.json and Megatron's argument block.
const fs = require('node:fs');
const path = require('node:path');
const fc = require('fast-check');
const { compare, InputError } = require('mg-align');
const { mgCompare, PUBLIC_DATA, ROOT, scratch, testWithPublicData } = require('./helpers');

const at = scratch();
const example = (name) => path.join(ROOT, 'examples', 'configs', name);
const write = (name, text) => (fs.writeFileSync(at(name), text), at(name));
const SCRIPT = fs.readFileSync(example('example.sh'), 'utf8');
const YAML = fs
  .readFileSync(example('example.yaml'), 'utf8')
  .replace('0.999', '0.95')
  .replace('eps: 1.e-5', 'eps: 1.e-6');
const differing = ({ config }) => config.filter(({ status }) => status === 'diverged').map(({ setting }) => setting);
const edited = ([from, to] = ['', ''], [old, replacement] = ['', '']) =>
  compare(write('a.sh', SCRIPT.replace(from, to)), write('b.yaml', YAML.replace(old, replacement)));

test('the example has its two mistakes, and none once they are mended', async () => {
  const { status, stdout } = mgCompare([example('example.sh'), example('example.yaml'), '--json']);
  const result = JSON.parse(stdout);
  expect([status, differing(result)]).toEqual([1, ['norm epsilon', 'beta 2']]);
  expect(result.first).toMatchObject({ stage: 'config', a: 'norm-epsilon', b: 'model.model_config.rms_norm_eps' });
  expect(result.coverage.unpairedA).toContain('tokenizer-type');
  expect((await edited()).verdict).toBe('aligned');
});

test.each([
  [['--disable-bias-linear', ''], undefined, ['bias in linear layers', 'bias in query, key and value']],
  [['--swiglu', ''], undefined, ['activation', 'gated feed-forward']],
  [['--group-query-attention', ''], undefined, ['key-value heads']],
  [['--hidden-dropout 0.0', ''], undefined, ['hidden dropout']],
  [['--bf16', '--fp16'], undefined, ['compute type']],
  [['--lr-warmup-fraction 0.1', '--lr-warmup-iters 100'], undefined, []],
  [['--train-iters 1000', '--train-samples 8000'], undefined, []],
  [['--ffn-hidden-size 2816', ''], ['multiple_of: 256', 'intermediate_size: 2688'], []],
  [
    ['TP:-2', 'TP:-4'],
    ['data_parallel: 4', 'data_parallel: 2'],
    ['warm-up steps', 'training steps', 'decay steps'],
  ],
  [undefined, ['epochs: 1', 'epochs: 2'], ['warm-up steps', 'training steps', 'decay steps']],
  [undefined, ['use_clip_grad: True', 'use_clip_grad: False'], ['gradient clipping']],
  [
    ['--bf16', '--bf16 --num-experts 8 --moe-router-score-function sigmoid --moe-layer-freq "([0]*1+[1]*3)"'],
    [
      'num_layers: 4',
      'num_layers: 4\n    expert_num: 8\n    num_experts_chosen: 4\n    use_gating_sigmoid: True\n    first_k_dense_replace: 1',
    ],
    ['experts per token'],
  ],
])('%j against %j differs in %j', async (script, yaml, expected) => {
  expect(differing(await edited(script, yaml))).toEqual(expected);
});

test('the checklist names what makes a comparison unfair', async () => {
  const { findings } = await edited(
    ['--hidden-dropout 0.0', '--use-distributed-optimizer --num-experts 8 --moe-expert-capacity-factor 0.5'],
    ['param_init_type: float32', 'param_init_type: bfloat16'],
  );
  expect(findings.map(({ id }) => id)).toEqual([
    'dropout',
    'capacity-factor',
    'optimizer-parallel',
    'bias-decay',
    'weight-dtype',
  ]);
});

test("Hugging Face's config.json compares on the model", async () => {
  const config = {
    model_type: 'llama',
    num_hidden_layers: 4,
    hidden_size: 1024,
    intermediate_size: 2816,
    num_attention_heads: 16,
    num_key_value_heads: 4,
    rms_norm_eps: 1e-6,
    hidden_act: 'silu',
    tie_word_embeddings: false,
  };
  const against = (more) =>
    compare(example('example.sh'), write('config.json', JSON.stringify({ ...config, ...more })));
  expect((await against({})).verdict).toBe('aligned');
  expect(differing(await against({ tie_word_embeddings: true, rope_theta: 5e5 }))).toEqual([
    'untied output weights',
    'rotary base',
  ]);
});

test('two scripts compare on flags that the table lacks', async () => {
  expect(
    differing(
      await compare(
        example('example.sh'),
        write('b.sh', SCRIPT.replace('--bf16', '--bf16 --reset-attention-mask --log-throughput')),
      ),
    ),
  ).toEqual(['reset_attention_mask']);
});

test('a script is never run, and what only running it would tell is not taken to agree', async () => {
  const result = await edited(['--num-layers 4', `--num-layers $(touch ${at('ran')}; echo 4)`]);
  expect([result.verdict, result.reason, fs.existsSync(at('ran'))]).toEqual([
    'inconclusive',
    expect.stringContaining('layers'),
    false,
  ]);
  await expect(edited(['WORLD=8', `A=xx\n${'A=$A$A\n'.repeat(60)}`])).rejects.toThrow('expands to over');
});

test('a damaged script gives a result or one clear error', async () => {
  const piece = fc.constantFrom('"', "'", '(', ')', '$(', '${', '$((', '\\', '`', '\n', '=', '#', 'echo ');
  const property = fc.asyncProperty(fc.nat(SCRIPT.length), piece, fc.nat(30), async (start, insert, length) => {
    const file = write('damaged.sh', SCRIPT.slice(0, start) + insert + SCRIPT.slice(start + length));
    await compare(file, file).then(
      ({ verdict }) => expect(verdict).not.toBe('diverged'),
      (error) => expect(error).toBeInstanceOf(InputError),
    );
  });
  await fc.assert(property, { seed: 3, numRuns: 150 });
});

testWithPublicData('the argument block of a real log is a config', async () => {
  const { config } = await compare(
    path.join(PUBLIC_DATA, 'logs', 'megatron-deepspeed-superbench.log'),
    example('example.yaml'),
  );
  const valueOf = (name) => config.find(({ setting }) => setting === name).a.value;
  expect(['layers', 'hidden size', 'global batch size', 'compute type', 'bias in linear layers'].map(valueOf)).toEqual([
    32,
    4096,
    2048,
    'float16',
    true,
  ]);
});
