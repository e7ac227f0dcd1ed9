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

describe('ranks that --ranks left out', () => {
  function chosen(ranges, ...names) {
    const folder = merged(names.find(Boolean), ...names.slice(1));
    if (!names[0]) fs.rmSync(`${folder}/rank_0`, { recursive: true });
    const manifest = JSON.parse(fs.readFileSync(`${folder}/manifest.json`));
    fs.writeFileSync(`${folder}/manifest.json`, JSON.stringify({ ...manifest, chosen_ranks: ranges }));
    return folder;
  }
  const whole = () => merged('pytorch', 'pytorch', 'pytorch', 'pytorch');

  test('are in the account, and do not keep the others from a verdict', async () => {
    const b = chosen(
      [
        [1, 1],
        [9, 99],
      ],
      null,
      'mindspore',
      null,
      null,
    );
    const { verdict, account } = await compare(whole(), b);
    expect([verdict, account.unchecked.filter(({ subject }) => subject === 'rank')]).toEqual([
      'aligned',
      [
        {
          subject: 'rank',
          names: ['0', '2-3'],
          count: 3,
          effect: 'none',
          message: `--ranks left ranks 0, 2-3 out of ${b}`,
        },
      ],
    ]);
    expect((await compare(whole(), chosen([[2, 2]], null, null, 'gelu', null))).first).toMatchObject({
      rank: 2,
      a: 'act',
    });
  });

  test('do not excuse a chosen rank that is missing', async () => {
    expect(
      await compare(
        whole(),
        chosen(
          [
            [0, 0],
            [2, 3],
            [3, 3],
          ],
          'mindspore',
          null,
          null,
          null,
        ),
      ),
    ).toMatchObject({
      verdict: 'inconclusive',
      reason: expect.stringContaining('lacks rank_2 and 1 more of its 4 ranks'),
    });
  });

  test('prevent a verdict if the runs must be combined, or share no rank', async () => {
    const b = chosen([[0, 0]], 'mindspore', null);
    for (const [a, remedy] of [
      [fixture('runs', 'pytorch'), 'record all ranks'],
      [chosen([[1, 1]], null, 'pytorch'), 'record both with the same --ranks'],
    ])
      expect(await compare(a, b)).toMatchObject({ verdict: 'inconclusive', reason: expect.stringContaining(remedy) });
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
  // The folder is accepted and the command runs. The steps that are there are not its own.
  expect([dump(['--shared'], []), dump([], ['--nnodes', '2']), dump([], [], { RANK: '1', WORLD_SIZE: '2' })]).toEqual([
    125, 125, 125,
  ]);
});
