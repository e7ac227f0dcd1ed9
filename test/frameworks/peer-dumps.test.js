// Dumps that real msprobe and MindSpore's own Dump make.
const fs = require('node:fs');
const path = require('node:path');
const { compare } = require('mg-align');
const { recordRun, run, scratch } = require('../helpers');
const { env, PYTHON, SCRIPTS } = require('./helpers');

const at = scratch();
const SCRIPT = path.join(SCRIPTS, 'peer_dumps.py');

function probed(framework, task, level, ...flags) {
  const folder = at([framework, task, level, ...flags].join('_'));
  const { status, stdout, stderr } = run(PYTHON, [SCRIPT, framework, ...flags, '--msprobe', folder, task, level], {
    env,
    cwd: at(),
  });
  if (status !== 0) throw new Error(stderr);
  fs.writeFileSync(`${folder}.log`, stdout);
  return folder;
}
const recorded = (name, ...args) => (recordRun(at(name), [PYTHON, SCRIPT, ...args], [], { env, cwd: at() }), at(name));
const outcome = async (a, b) => {
  const { verdict, first } = await compare(a, b);
  return first ? `${first.step} ${first.stage} ${first.a}` : verdict;
};

let [own, theirs] = [];
beforeAll(() => ([own, theirs] = [recorded('own', 'torch'), probed('torch', 'tensor', 'mix')]));

test("msprobe's dumps compare with each other, with our runs and across frameworks", async () => {
  const [port, faulty] = [
    probed('mindspore', 'tensor', 'mix'),
    probed('mindspore', 'statistics', 'L0', '--fault', 'slope'),
  ];
  for (const reference of [own, theirs]) {
    expect(await outcome(reference, port)).toBe('aligned');
    expect(await outcome(reference, faulty)).toBe('1 forward act');
  }
  expect((await compare(theirs, port)).checks.every(({ detail }) => detail)).toBe(true);
  expect(await outcome(theirs, probed('torch', 'statistics', 'L1', '--fault', 'slope'))).toMatch(
    /^1 forward (Functional.leaky_relu.0|act)$/,
  );
  expect([await outcome(own, `${port}.log`), await outcome(own, `${faulty}.log`)]).toEqual([
    'aligned',
    '1 forward loss',
  ]);
});

test("a script in graph mode is recorded by MindSpore's Dump", async () => {
  const [graph, faulty] = [recorded('graph', 'graph'), recorded('faulty', 'graph', '--fault', 'slope')];
  expect(await compare(own, graph)).toMatchObject({
    verdict: 'aligned',
    steps: [1, 2],
    metrics: { loss: { steps: 2 } },
  });
  expect(await outcome(theirs, path.join(graph, 'mindspore_dump'))).toBe('aligned');
  expect(await outcome(own, faulty)).toBe('1 forward act');
  expect(await outcome(graph, faulty)).toMatch(/^1 forward .*act-LeakyReLU/);
});
