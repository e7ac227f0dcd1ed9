// mg-dump --eager, on scripts that compile their model in every way (scripts/compiled.py).
const { compare, openRun } = require('mg-align');
const { recordRun, scratch } = require('../helpers');
const { env, PYTHON, SCRIPTS } = require('./helpers');

const at = scratch();

test.each([
  ['torch', [1, 2, 3, 4], ''],
  ['mindspore', [1, 2, 3], 'mode 1\n'],
])('%s is recorded as if nothing were compiled', async (framework, steps, printed) => {
  const record = (name, args, flags) =>
    recordRun(at(name), [PYTHON, 'compiled.py', framework, ...args], ['--steps', 'all', ...flags], {
      cwd: SCRIPTS,
      env,
    });
  const [plain, eager] = [`${framework}-plain`, `${framework}-eager`];
  record(plain, ['plain'], []);
  expect(record(eager, [], ['--eager']).stdout).toBe(printed);

  const { manifest, ranks } = openRun(at(eager));
  expect([manifest.steering, manifest.notes, ranks[0].steps]).toEqual([['eager'], [], steps]);
  const rowsOf = (name) =>
    steps.map((step) =>
      openRun(at(name))
        .ranks[0].rows(step)
        .map(({ kind, name, l2 }) => [kind, name, l2]),
    );
  expect(rowsOf(eager)).toEqual(rowsOf(plain));
  expect((await compare(at(plain), at(eager))).verdict).toBe('aligned');
});
