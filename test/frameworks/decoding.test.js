// Two decoding loops, of which only one keeps a cache (scripts/torch_decoding.py).
const { batchOf } = require('./batch');
const { PYTHON } = require('./helpers');

const batch = batchOf(PYTHON, 'torch_decoding', ['plain', 'cache', 'cache+stale_position']);

test.each(['cache', 'cache+stale_position'])('against no cache, %s is neither blamed nor cleared', async (style) => {
  expect(await batch.compare('plain', style)).toMatchObject({
    verdict: 'inconclusive',
    reason: expect.stringContaining('in step 2 only B gives its model a single position'),
  });
});

test('with a cache on both sides the fault is found', async () => {
  expect((await batch.compare('cache', 'cache+stale_position')).first).toMatchObject({ step: 2, stage: 'forward' });
});
