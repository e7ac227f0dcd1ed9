const { testStack } = require('./stack');

testStack('with_megatron', {
  faithful: ['megatron', 'megatron+accumulate', 'megatron+bf16'].map((style) => ['plain', style]),
  faulty: [
    ['plain', 'megatron+epsilon', { stage: 'forward', b: 'decoder.layers.0.input_layernorm' }],
    ['plain', 'megatron+rate', { kind: 'update', b: 'embedding.word_embeddings.weight' }],
    ['plain', 'megatron+bf16+rate', { kind: 'update', b: 'embedding.word_embeddings.weight' }],
  ],
});
