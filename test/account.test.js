// For every kind of input, something unchecked that could matter keeps the verdict from being "aligned".
const fs = require('node:fs');
const path = require('node:path');
const { compare, htmlReport, junitReport, markdownReport, terminalReport } = require('mg-align');
const { fixture, noise, ROOT, saveNpy, scratch } = require('./helpers');

const at = scratch();
const write = (name, text) => (fs.writeFileSync(at(name), text), at(name));
const reference = fixture('runs', 'pytorch');

/** A copy of the faithful port with some keys of its manifest changed. */
function portWith(name, change) {
  fs.cpSync(fixture('runs', 'mindspore'), at(name), { recursive: true });
  const manifest = JSON.parse(fs.readFileSync(at(name, 'manifest.json'), 'utf8'));
  write(`${name}/manifest.json`, JSON.stringify({ ...manifest, ...change }));
  return at(name);
}

test('each report shows the account in a line, and still takes a result that has none', async () => {
  const result = await compare(reference, fixture('runs', 'mindspore'));
  const { layers } = JSON.parse(fs.readFileSync(path.join(reference, 'manifest.json'), 'utf8'));
  const parameters = layers.flatMap((layer) => Object.keys(layer.parameters)).length;
  for (const report of [terminalReport, markdownReport, junitReport, htmlReport]) {
    expect(report(result).replace(/\s+/g, ' ')).toMatch(
      new RegExp(`checked ${parameters} parameters, 2 buffers, .* 3 steps;.* 0 unchecked`),
    );
    expect(report({ ...result, account: undefined })).toContain('ALIGNED');
  }
});

test.each([
  ['crashed', { status: 1 }, 'B ended with status 1'],
  ['cut', { notes: [{ code: 'probe-fault', message: 'recording stopped' }] }, 'the recording of B failed'],
])('a run that is %s is unchecked, on either side, but a divergence in it stands', async (name, change, reason) => {
  const port = portWith(name, change);
  expect(await compare(reference, port)).toMatchObject({
    verdict: 'inconclusive',
    reason: expect.stringContaining(reason),
  });
  expect((await compare(port, reference)).verdict).toBe('inconclusive');
  expect((await compare(fixture('runs', 'gelu'), port)).verdict).toBe('diverged');
});

/** A copy of a run in which the global norm of step 2 and the loss of step 3 are off by these shares. */
function withLateErrors(name, source, normError, lossError) {
  fs.cpSync(fixture('runs', source), at(name), { recursive: true });
  const rows = fs
    .readFileSync(at(name, 'rank_0', 'metrics.csv'), 'utf8')
    .split('\n')
    .map((line) => line.split(','));
  rows[2][2] *= 1 + normError;
  rows[3][1] *= 1 + lossError;
  write(`${name}/rank_0/metrics.csv`, rows.join('\n'));
  return at(name);
}

test('a jump in the loss is a fault while the gradients agree, and a close call once they have drifted', async () => {
  expect((await compare(reference, withLateErrors('jump', 'mindspore', 0, 5e-4))).first).toMatchObject({
    step: 3,
    stage: 'loss',
  });
  const drifted = withLateErrors('drifted', 'mindspore', 1e-3, 0.02);
  expect(await compare(reference, drifted)).toMatchObject({
    verdict: 'inconclusive',
    next: {
      commands: [
        expect.stringMatching(/^mg-dump -o \S*pytorch-float64'? --float64 -- /),
        expect.stringMatching(/^mg-compare .* --baseline \S*pytorch-float64/),
      ],
    },
  });
  const verdictWith = async (name, error) =>
    (await compare(reference, drifted, { baseline: withLateErrors(name, 'pytorch', 0, error) })).verdict;
  expect([await verdictWith('noisy', -0.01), await verdictWith('calm', 0)]).toEqual(['aligned', 'inconclusive']);
});

test('a tensor that only one folder has is unchecked, until the map leaves it out', async () => {
  for (const name of ['few/x', 'few/y', 'more/x', 'more/y', 'more/z'])
    await saveNpy(at(`${name}.npy`), noise(9, name.at(-1)));
  for (const sides of [
    ['few', 'more'],
    ['more', 'few'],
  ].map((names) => names.map((name) => at(name)))) {
    expect(await compare(...sides)).toMatchObject({
      verdict: 'inconclusive',
      account: { unchecked: [{ names: ['z'] }] },
    });
    expect((await compare(...sides, { map: { z: null } })).verdict).toBe('aligned');
  }
});

test('a log that stops early is unchecked, but not one that lacks its last line', async () => {
  const logOf = (steps) =>
    write(
      `${steps}.csv`,
      `step,loss\n${Array.from({ length: steps }, (_, i) => `${i + 1},${3 / (1 + i / 9)}\n`).join('')}`,
    );
  expect(await compare(logOf(40), logOf(12))).toMatchObject({
    verdict: 'inconclusive',
    reason: expect.stringContaining('agree up to step 12, but B ends there'),
  });
  expect((await compare(logOf(40), logOf(39))).verdict).toBe('aligned');
});

test('an unknown setting that only one config has is unchecked', async () => {
  const script = fs.readFileSync(path.join(ROOT, 'examples', 'configs', 'example.sh'), 'utf8');
  const [plain, more] = [write('plain.sh', script), write('more.sh', script.replace('--bf16', '--bf16 --new-trick 3'))];
  expect(await compare(plain, more)).toMatchObject({
    verdict: 'inconclusive',
    reason: expect.stringContaining('new-trick'),
  });
  expect((await compare(more, more)).verdict).toBe('aligned');
});
