// The quick part of bench/outside: timm against mindcv, and transformers against mindone, as they are published.
const { cases, record, score } = require('../../bench/outside');
const { scratch } = require('../helpers');

const at = scratch();

test('faithful ports are aligned, and each fault is found in its place', async () => {
  const results = await score(await record(await cases(at(), { quick: true }), at()));
  expect(results.filter(({ expected }) => expected).length).toBeGreaterThanOrEqual(8);
  expect(results.filter(({ expected }) => !expected).length).toBeGreaterThanOrEqual(6);
  expect(results.filter(({ outcome }) => outcome !== 'right').map(({ name, said }) => [name, said])).toEqual([]);
});
