const { testStack } = require('./stack');

testStack('with_lightning', {
  faithful: [
    ['plain', 'trainer'],
    ['plain', 'trainer+bf16'],
    ['plain+clip+accumulate', 'trainer+clip+accumulate'],
  ],
  faulty: [
    ['plain', 'trainer+epsilon', { stage: 'forward', b: 'net.norm' }],
    ['plain', 'trainer+decay', { kind: 'update', b: 'net.fc.weight' }],
    ['plain', 'trainer+clip', { kind: 'applied_grad' }],
  ],
});
