// Runs of several ranks, put together from the single ones in test/fixtures.
const fs = require('node:fs');
const { compare } = require('mg-align');
const { fixture, mgCompare, mgDump, scratch } = require('./helpers');

const at = scratch();
let count = 0;

/** As if the ranks' folders had been copied together. null is a rank that is missing. */
function merged(...names) {
  const folder = at(`run-${count++}`);
  names.forEach(
    (name, rank) => name && fs.cpSync(fixture('runs', name, 'rank_0'), `${folder}/rank_${rank}`, { recursive: true }),
  );
  const manifest = JSON.parse(fs.readFileSync(fixture('runs', names[0], 'manifest.json')));
  fs.writeFileSync(`${folder}/manifest.json`, JSON.stringify({ ...manifest, ranks: names.length }));
  return folder;
}

test('the rank whose fault comes first in the step is named', async () => {
  const { first } = await compare(merged('pytorch', 'pytorch', 'pytorch'), merged('mindspore', 'epsilon', 'gelu'));
  expect(first).toMatchObject({ rank: 2, a: 'act' });
});

test('a missing rank is never aligned', async () => {
  for (const a of [merged('pytorch', 'pytorch'), fixture('runs', 'pytorch')])
    expect(await compare(a, merged('mindspore', null))).toMatchObject({
      verdict: 'inconclusive',
      reason: expect.stringContaining('lacks rank_1 of its 2 ranks'),
    });
});

test('ranks that run different layers are not combined', async () => {
  const { reason } = await compare(fixture('runs', 'pytorch'), merged('pytorch', 'mindspore'));
  expect(reason).toContain('the ranks run different layers');
});

test('one run alone has its replicas compared', () => {
  expect(mgCompare([merged('mindspore', 'mindspore')]).status).toBe(0);
  expect(mgCompare([merged('mindspore', 'decay')])).toMatchObject({
    status: 1,
    stdout: expect.stringMatching(/rank 1, optimizer[^]*make different updates/),
  });
});

test('a folder that holds other ranks is shared, but never overwritten, by one of several machines', () => {
  const dump = (flags, command, env) =>
    mgDump(['-o', merged('pytorch'), ...flags, '--', 'true', ...command], { env: { ...process.env, ...env } }).status;
  expect([dump([], []), dump([], ['--nnodes=1']), dump(['--overwrite'], ['--nnodes=2'])]).toEqual([2, 2, 2]);
  expect([dump(['--shared'], []), dump([], ['--nnodes', '2']), dump([], [], { RANK: '1', WORLD_SIZE: '2' })]).toEqual([
    0, 0, 0,
  ]);
});
