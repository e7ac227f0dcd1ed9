// mg-dump --float64, and the close calls that a run in float64 settles.
const path = require('node:path');
const { compare, openRun } = require('mg-align');
const { recordRun, ROOT, run, scratch } = require('../helpers');
const { env, PYTHON, SCRIPTS } = require('./helpers');

const at = scratch();
const script = (...args) => [PYTHON, path.join(SCRIPTS, 'float64_styles.py'), ...args];

test('an unedited script gives the very losses of one that is converted by hand, and holds no float32 tensor', () => {
  const { stdout } = recordRun(at('wide'), script('awkward'), ['--float64'], { env });
  const byHand = run(PYTHON, script('awkward', 'by_hand').slice(1), { env }).stdout;
  expect(JSON.parse(stdout)).toEqual(JSON.parse(byHand));
  const { manifest, ranks } = openRun(at('wide'));
  expect(manifest.steering).toEqual(['float64']);
  expect(new Set(ranks[0].rows(2).map(({ dtype }) => dtype))).toEqual(new Set(['float64', 'int64']));
});

test('an ill-conditioned model raises no alarm, and is aligned once its own noise is known', async () => {
  recordRun(at('a'), script('deep'), [], { env });
  recordRun(at('b'), script('deep', 'other_rounding'), [], { env });
  recordRun(at('baseline'), script('deep'), ['--float64'], { env });
  const alone = await compare(at('a'), at('b'));
  expect([alone.first, alone.metrics.loss.maxError > 0.01]).toEqual([null, true]);
  expect((await compare(at('a'), at('b'), { baseline: at('baseline') })).verdict).toBe('aligned');
});

test('another framework says that the flag had no effect, and its manifest does not claim it', () => {
  const { stderr } = recordRun(
    at('tfjs'),
    [process.execPath, path.join(ROOT, 'examples', 'mlp_tfjs.js')],
    ['--float64'],
  );
  expect(stderr).toContain('--float64 had no effect: TF.js');
  expect(openRun(at('tfjs')).manifest.steering).toEqual([]);
});
