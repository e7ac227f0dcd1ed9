// mG against real libmg, and the GCN example against its PyTorch twin.
const path = require('node:path');
const { compare } = require('mg-align');
const { pythonOf } = require('../../scripts/venv');
const { mgConvert, PUBLIC_DATA, recordRun, ROOT, run, scratch, testWithPublicData } = require('../helpers');
const { compiler, values } = require('../mg/functions');
const { generator } = require('../mg/random');
const { env, PYTHON, SCRIPTS } = require('./helpers');

const file = scratch();

// They keep clear of the quirks that docs/mg-language.md lists, and of conditionals, which libmg 2.1.11 fails to compile.
const PROGRAMS = [
  '<w|sum || |w>sum || <diff|max || |diff>sum',
  '(inc || dbl || i) ; (p3 || p1-2) ; p2-',
  '(i || total) ; sub',
  'rep (<|sum ; half) for 3',
  '((i || <|max) ; larger)*',
  '((<|max || i) ; larger ; half)*',
  'let a = inc, b = <|sum in b ; a || a ; b',
  'def twice(F) { F ; F } in twice(|w>max)',
  'fix X = i in (X ; <w|sum ; cap || inc) ; larger',
  'repeat X = inc in (X ; |>sum || dbl) ; add for 2',
];

test('programs give what real libmg gives', () => {
  const graphs = Array.from({ length: 40 }, (_, seed) => generator(seed).graph()).filter(
    ({ edges }) => edges.length > 5,
  );
  const cases = PROGRAMS.flatMap((program, index) =>
    [0, 1].map((k) => ({ program, ...graphs[(index + k) % graphs.length], tolerance: { float32: 0.25 } })),
  );
  const peer = run(pythonOf('tensorflow'), [path.join(SCRIPTS, 'libmg_peer.py')], {
    input: JSON.stringify(cases),
    env: { ...env, TF_USE_LEGACY_KERAS: '1' },
  });
  if (peer.status !== 0) throw new Error(peer.stderr);
  const ours = cases.map(({ program, tolerance, ...graph }) =>
    values(compiler({ tolerance }).compile(program).call(graph)),
  );
  expect(JSON.stringify(ours)).toBe(JSON.stringify(JSON.parse(peer.stdout.trim().split('\n').at(-1))));
});

testWithPublicData('the GCN is aligned with its PyTorch twin, and a wrong normalisation is found', async () => {
  const script = (program, name) => [program, path.join(ROOT, 'examples', 'mg', name), path.join(PUBLIC_DATA, 'cora')];
  const [[python, ...torch], [node, ...port]] = [script(PYTHON, 'gcn_torch.py'), script(process.execPath, 'gcn.js')];
  run(python, [...torch, '--save', file('init.pth')], { env });
  run(node, [...port, '--save', file('like.json')]);
  expect(mgConvert([file('init.pth'), file('init.json'), '--like', file('like.json')]).status).toBe(0);
  recordRun(file('torch'), [python, ...torch], [], { env });
  const against = (name, ...flags) => {
    recordRun(file(name), [node, ...port, '--weights', file('init.json'), '--epochs', '3', ...flags]);
    return compare(file('torch'), file(name));
  };
  expect(await against('faithful')).toMatchObject({ verdict: 'aligned', coverage: { onlyA: 0 } });
  expect((await against('wrong', '--fault', 'wrong-norm')).first).toMatchObject({
    stage: 'forward',
    a: 'conv1.norm',
    b: 'conv1.spread.norm',
  });
});
