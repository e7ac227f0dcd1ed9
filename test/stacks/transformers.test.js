const { testStack } = require('./stack');

const batch = testStack('with_transformers', {
  faithful: [
    ['plain', 'trainer'],
    ['plain', 'trainer+accumulate+checkpoint'],
    ['plain+lora', 'trainer+lora'],
    ['generate', 'generate+cache'],
  ],
  faulty: [
    ['plain', 'trainer+epsilon', { stage: 'forward', b: 'model.layers.0.input_layernorm' }],
    ['plain', 'trainer+default_clip', { kind: 'applied_grad' }],
    ['plain', 'trainer+schedule', { step: 2, kind: 'update' }],
    // LoRA's second matrix starts at zero, so its factor first shows in the gradients.
    ['plain+lora', 'trainer+lora+alpha', { stage: 'backward', b: expect.stringContaining('lora_B') }],
    ['generate', 'generate+cache+epsilon', { stage: 'forward', b: 'model.layers.0.input_layernorm' }],
  ],
  others: ['generate+cache+stale_position'],
});

test('a fault that only the side with a cache has is not called aligned', async () => {
  expect((await batch.compare('generate', 'generate+cache+stale_position')).verdict).not.toBe('aligned');
});
