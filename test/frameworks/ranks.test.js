// Runs on several ranks, under the frameworks' own launchers, on loopback.
const fs = require('node:fs');
const path = require('node:path');
const { compare, compareReplicas, openRun, pythonPath } = require('mg-align');
const { mgCompare, mgDump, recordRun, ROOT, run, scratch } = require('../helpers');
const { env: base, freePort, LOOPBACK, PYTHON, SCRIPTS, twoRanks } = require('./helpers');

const at = scratch();
const PATH = path.dirname(PYTHON) + path.delimiter + process.env.PATH;
const env = { ...base, ...LOOPBACK, PATH };
const script = path.join(SCRIPTS, 'ranks_torch.py');

const torchrun = async () => ['torchrun', ...(await twoRanks())];

function succeed([program, ...args]) {
  const { status, stderr } = run(program, args, { env: { ...env, PYTHONPATH: pythonPath() } });
  if (status !== 0) throw new Error(stderr);
}

const outcome = ({ verdict, first, causes }) => (first ? [first.stage, first.a, causes[0]?.id] : verdict);

const REFERENCES = ['full', 'clip', 'batch-norm', 'bfloat16', 'infer', 'plain'];
const FAITHFUL = [
  'ddp',
  'ddp+blocks',
  'ddp+full',
  'ddp+clip',
  'ddp+bfloat16',
  'manual',
  'manual+clip',
  'fsdp',
  'flat',
  'flat+orig',
  'flat+clip',
  'tensor+infer',
  'tensor',
  'tensor+full',
  'dtensor',
];
const FAULTY = {
  'ddp+skip': ['backward', 'head.weight', 'missing-all-reduce'],
  'ddp+sum': ['backward', 'head.weight', 'gradient-reduction'],
  'manual+sum': ['backward', 'head.weight', 'gradient-reduction'],
  'ddp+gelu': ['forward', 'blocks.0.act', 'gelu-variant'],
  'ddp+gelu-1': ['forward', 'blocks.0.act', undefined],
  'ddp+batch-norm': ['forward', 'norm', 'local-batch-norm'],
  'fsdp+decay': ['optimizer', 'embed.weight', 'weight-decay'],
  'flat+decay': ['optimizer', 'embed.weight', 'weight-decay'],
  'tensor+gelu-1': ['forward', 'blocks.0.act', undefined],
  'tensor+skip-forward': ['forward', 'blocks.1.down', undefined],
  'tensor+infer+skip-forward': ['forward', 'Sequential.1.down', undefined],
  'tensor+skip-backward': ['backward', 'blocks.1.norm.weight', 'missing-all-reduce'],
};
const single = (style) => at('1', REFERENCES.find((one) => style.includes(one)) ?? 'plain');

beforeAll(async () => {
  succeed([PYTHON, script, at('1'), ...REFERENCES]);
  succeed([...(await torchrun()), script, at('2'), ...FAITHFUL, ...Object.keys(FAULTY)]);
});

test('mg-dump records each rank of torchrun', async () => {
  const { stderr } = recordRun(at('launched'), [...(await torchrun()), script, 'ddp'], [], { env });
  expect(stderr).toContain('recorded 5 steps on 2 ranks');
  expect([mgCompare([single(''), at('launched')]).status, mgCompare([at('launched')]).status]).toEqual([0, 0]);
});

test.each(FAITHFUL)('%s is aligned with one process, either way round', async (style) => {
  expect(await compare(single(style), at('2', style))).toMatchObject({
    verdict: 'aligned',
    coverage: { onlyA: 0, onlyB: 0 },
    metrics: { loss: { steps: style.includes('infer') ? 0 : 5 } },
  });
  expect(outcome(await compare(at('2', style), single(style)))).toBe('aligned');
});

test.each(Object.entries(FAULTY))('%s is found against one process', async (style, expected) => {
  expect(outcome(await compare(single(style), at('2', style)))).toEqual(expected);
});

test('shards in known places, and kept tensors, are compared by more than statistics', async () => {
  const loose = async (style) =>
    new Set(
      (await compare(single(style), at('2', style))).checks
        .filter(({ measure }) => measure === 'statistics')
        .map(({ kind }) => kind),
    );
  expect([(await loose('ddp+full')).size, (await loose('tensor+full')).size]).toEqual([0, 0]);
  for (const style of ['fsdp', 'flat', 'dtensor']) expect((await loose(style)).has('grad')).toBe(false);
  expect((await loose('tensor')).has('grad')).toBe(true);
});

test.each([
  ['ddp', 'manual', 'aligned'],
  ['ddp', 'fsdp', 'aligned'],
  ['tensor', 'ddp', 'aligned'],
  ['manual', 'ddp+skip', FAULTY['ddp+skip']],
  ['manual', 'manual+sum', ['optimizer', 'embed.weight', 'gradient-reduction']],
  ['fsdp', 'fsdp+decay', FAULTY['fsdp+decay']],
])('%s against %s', async (a, b, expected) => {
  expect(outcome(await compare(at('2', a), at('2', b)))).toEqual(expected);
});

test.each(['ddp', 'tensor'])(
  'the first rank to diverge is named, not the one that gets its error: %s',
  async (style) => {
    expect((await compare(at('2', style), at('2', `${style}+gelu-1`))).first).toMatchObject({
      rank: 1,
      a: 'blocks.0.act',
    });
  },
);

test('replicas that disagree are noticed within one run', async () => {
  const skipping = at('2', 'ddp+skip');
  expect(outcome(await compareReplicas(skipping))).toEqual(['backward', 'head.bias', 'missing-all-reduce']);
  expect((await compare(skipping, skipping)).findings).toContainEqual({
    id: 'replicas',
    message: expect.stringContaining('ranks 0 and 1'),
  });
  for (const style of ['manual', 'tensor', 'dtensor'])
    expect(outcome(await compareReplicas(at('2', style)))).toBe('aligned');
});

test('two machines, each with its own mg-dump, share a folder', async () => {
  const port = await freePort();
  const { dump } = require('mg-align');
  const node = (rank) => {
    const launcher = [
      'torchrun',
      '--nnodes',
      '2',
      '--node-rank',
      `${rank}`,
      '--master-addr',
      '127.0.0.1',
      '--master-port',
      port,
    ];
    return dump({ output: at('common'), command: [...launcher, script, 'ddp'], env, stdio: 'ignore' });
  };
  expect((await Promise.all([0, 1].map(node))).map(({ status }) => status)).toEqual([0, 0]);
  expect(outcome(await compare(single(''), at('common')))).toBe('aligned');
  expect(mgDump(['-o', at('common'), '--shared', '--', PYTHON, script, 'plain'], { env }).stderr).toContain(
    'was there already',
  );
});

test('msrun, with a mean and with a sum', async () => {
  const own = path.join(SCRIPTS, 'ranks_mindspore.py');
  recordRun(at('alone'), [PYTHON, own, 'mean'], [], { env });
  for (const [reduction, expected] of Object.entries({
    mean: 'aligned',
    sum: ['backward', '2.weight', 'gradient-reduction'],
  })) {
    const flags = [
      '--worker_num=2',
      '--local_worker_num=2',
      '--master_addr=127.0.0.1',
      `--master_port=${await freePort()}`,
      '--join=True',
    ];
    recordRun(at(reduction), ['msrun', ...flags, own, reduction], [], { env, cwd: at() });
    expect([openRun(at(reduction)).ranks.length, outcome(await compare(at('alone'), at(reduction)))]).toEqual([
      2,
      expected,
    ]);
  }
});

test('in a large run, the ranks that are screened in threads get the verdict that judging them gives', async () => {
  for (const side of ['a', 'b'])
    succeed([PYTHON, path.join(ROOT, 'bench', 'compare_peer.py'), 'rows', at(side), side, '400']);
  for (const side of ['a', 'b'])
    for (let rank = 1; rank < 8; rank++) fs.cpSync(at(side, 'rank_0'), at(side, `rank_${rank}`), { recursive: true });
  const aligned = await compare(at('a'), at('b'));
  expect([aligned.verdict, aligned.checks.filter(({ rank }) => rank === 5).length < 50]).toEqual(['aligned', true]);
  const file = at('b', 'rank_5', 'step_1', 'statistic.csv');
  const clean = fs.readFileSync(file, 'utf8');
  for (const [start, stage] of [
    ['output,200.linear,', 'forward'],
    ['update,200.linear.weight,', 'optimizer'],
  ]) {
    const [line, other] = [start, start.replace('200', '201')].map((text) =>
      clean.split('\r\n').find((one) => one.startsWith(text)),
    );
    fs.writeFileSync(file, clean.replace(line, line.replace(/f32:.*/, other.match(/f32:.*/)[0])));
    const [screened, whole] = [await compare(at('a'), at('b')), await compare(at('a'), at('b'), { allChecks: true })];
    expect(screened.first).toMatchObject({ rank: 5, stage });
    expect(screened.first).toEqual(whole.first);
  }
});
