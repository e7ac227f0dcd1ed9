// Training logs: every dialect, lining the steps up, the patterns, and the real files.
const fs = require('node:fs');
const path = require('node:path');
const zlib = require('node:zlib');
const fc = require('fast-check');
const { compare, InputError } = require('mg-align');
const { makeCurves, megatronLine, mindformersLine, PATTERNS, scoreCurves } = require('./curves');
const { fixture, mgCompare, PUBLIC_DATA, scratch, testWithPublicData } = require('./helpers');

const at = scratch();
const write = (name, content) => (
  fs.writeFileSync(at(name), Array.isArray(content) ? `${content.join('\n')}\n` : content),
  at(name)
);
const POINTS = makeCurves('noise', 1).a.slice(0, 180);
const mean = (points) => points.reduce((sum, { loss }) => sum + loss, 0) / points.length;
const every = (interval, points, means) =>
  points
    .filter(({ step }) => step % interval === 0)
    .map((point) => (means ? { ...point, loss: mean(points.slice(point.step - interval, point.step)) } : point));
const reference = () => write('reference.log', POINTS.map(megatronLine));
const inEpochs = ({ step }) => [Math.ceil(step / 60), ((step - 1) % 60) + 1];

/** Each writes the same training in its own way, and says how many of its steps can be compared. */
const DIALECTS = {
  MindFormers: [
    180,
    (points) => points.flatMap((point) => [mindformersLine(point), '  0.1% |   | 5.6 samples/s/p  3:40:41 }']),
  ],
  'MindFormers with a sink size of 2': [90, (points) => every(2, points).map((point) => mindformersLine(point))],
  'MindFormers in PyNative': [
    180,
    (points) =>
      points.map(
        ({ step, loss }) =>
          `{ step:[${step}/  500], consumed_samples: 8, loss:   ${loss.toFixed(6)}, per_step_time:    812ms, lr: 1.000000e-04, grad_norm: NaN }`,
      ),
  ],
  'Megatron every 10 steps': [
    18,
    (points) => [
      ...every(10, points, true).map(megatronLine),
      ' validation loss at iteration 180 | lm loss value: 9.0E+00 | lm loss PPL: 3.0E+00 |',
    ],
  ],
  LossMonitor: [
    180,
    (points) => [
      ...points.map((point) => `epoch: ${inEpochs(point).join(' step: ')}, loss is ${point.loss}`),
      "Eval result: epoch 3, metrics: {'loss': 9.0}",
    ],
  ],
  'Hugging Face with a bar': [
    36,
    (points) =>
      every(5, points, true).flatMap(({ step, loss }) => [
        `\r  3%|▎  | ${step}/180 [00:01<00:09,  9it/s]\r{'loss': ${loss.toFixed(4)}, 'learning_rate': 0.0001, 'epoch': 0.25}`,
        " 50%|█  | 1/2 [00:01<00:01]\r{'eval_loss': 9.0}",
      ]),
  ],
  'Hugging Face without one': [
    180,
    (points) =>
      points.map(
        ({ loss, norm }) => `{'loss': '${loss.toPrecision(4)}', 'grad_norm': '${norm.toPrecision(4)}', 'epoch': '0.1'}`,
      ),
  ],
  'trainer_state.json': [
    18,
    (points) =>
      JSON.stringify(
        {
          log_history: [
            ...every(10, points, true).map(({ step, loss }) => ({ step, loss, epoch: step / 60 })),
            { step: 180, eval_loss: 9 },
            { step: 180, train_loss: 9, train_runtime: 1 },
          ],
        },
        null,
        2,
      ).replace('"eval_loss": 9', '"eval_loss": NaN'),
  ],
  torchtitan: [
    180,
    (points) =>
      points.flatMap(({ step, loss, norm }) =>
        [0, 1].flatMap((rank) => [
          `[rank${rank}]:[titan] INFO - \x1b[31mstep: ${step}  \x1b[32mloss: ${(loss + rank).toFixed(5)}  grad_norm:  ${norm.toFixed(4)}  memory: 4GiB(5%)  tps: 6,123`,
          `[rank${rank}]:validate step: ${step}  loss:  9.0  tps: 1`,
        ]),
      ),
  ],
  Keras: [
    3,
    (points) => [
      ...every(60, points, true).flatMap(({ step, loss }) => [
        `Epoch ${step / 60}/3`,
        ` 1/60 [>....] - ETA: 1s - loss: 9.0\b\b\r60/60 [=====] - 1s 2ms/step - loss: ${loss.toFixed(4)} - val_loss: 9.0`,
      ]),
      '7/7 [=====] - 0s 1ms/step - loss: 9.0',
    ],
  ],
  'Train Epoch': [
    18,
    (points) =>
      points
        .filter(({ step }) => step % 10 === 1)
        .map(
          (point) =>
            `Train Epoch: ${inEpochs(point)[0]} [${(inEpochs(point)[1] - 1) * 32}/1920 (1%)]\tLoss: ${point.loss.toFixed(6)}`,
        ),
    { stepsPerEpoch: 60 },
  ],
  'CSV from a spreadsheet': [
    180,
    (points) =>
      Buffer.from(
        `\ufeff训练\r\n\r\nStep;val_loss;"Train Loss"\r\n${points.map(({ step, loss }) => `${step};9;${String(loss).replace('.', ',')}`).join('\r\n')}\r\n;;\r\n`,
        'utf16le',
      ),
  ],
  'CSV from step 0': [
    180,
    (points) => [
      'epoch,step,train_loss_step',
      ...points.map(({ step, loss }) => `${Math.floor((step - 1) / 60)},${step - 1},${loss}`),
    ],
  ],
  'JSON Lines': [
    180,
    (points) =>
      points.flatMap(({ step, loss, norm }) => [
        JSON.stringify({ step, 'train/loss': loss, grad_norm: norm }),
        JSON.stringify({ step, eval_loss: 9 }),
      ]),
  ],
  'plain words': [
    180,
    (points) =>
      points.flatMap(({ step, loss }) => [
        `iter ${step}: loss ${loss.toFixed(4)}, time 3ms`,
        `step ${step}: val loss 9.0`,
      ]),
  ],
  '--pattern': [
    180,
    (points) => points.map(({ step, loss }) => `#${step} L=${loss}`),
    { pattern: '#(?<step>\\d+) L=(?P<loss>\\S+)' },
  ],
  'a resumed run': [
    180,
    (points) =>
      [
        ...points.slice(0, 120).map((point) => ({ ...point, loss: point.step > 100 ? 99 : point.loss })),
        ...points.slice(100),
      ].map(megatronLine),
  ],
  'gzip, with every line twice': [
    180,
    (points) =>
      zlib.gzipSync(
        points
          .flatMap((point) => [point, point])
          .map(megatronLine)
          .join('\n'),
      ),
  ],
};

describe.each(Object.keys(DIALECTS))('%s', (name) => {
  const [steps, print, options] = DIALECTS[name];

  test('is aligned with the same training', async () => {
    const result = await compare(reference(), write('other', print(POINTS)), options);
    expect(result).toMatchObject({ verdict: 'aligned', metrics: { loss: { steps } } });
    expect(result.metrics.loss.maxDifference).toBeLessThan(6e-3);
  });

  test('shows a jump after step 120', async () => {
    const jumped = POINTS.map((point) => ({ ...point, loss: point.loss * (point.step > 120 ? 1.2 : 1) }));
    const { verdict, first } = await compare(reference(), write('other', print(jumped)), options);
    expect(verdict).toBe('diverged');
    expect(first.step).toBeGreaterThan(120);
    expect(first.step).toBeLessThanOrEqual(120 + 180 / steps);
  });
});

test('TensorBoard files that PyTorch wrote are read, also cut short', async () => {
  const events = fs.readFileSync(fixture('logs', 'events.out.tfevents'));
  const same = write('same.csv', [
    'step,loss,lr',
    ...Array.from({ length: 20 }, (_, k) => `${k + 1},${1 / (k + 1)},0.5`),
  ]);
  expect(await compare(same, fixture('logs'))).toMatchObject({
    verdict: 'aligned',
    metrics: { loss: { steps: 20 }, lr: { steps: 20 } },
  });
  expect((await compare(same, write('cut', events.subarray(0, -200)))).findings).toContainEqual({
    id: 'log',
    message: 'B: its last record is cut short',
  });
  await expect(
    compare(
      same,
      write('bad', Buffer.concat([events.subarray(0, 500), Buffer.of(~events[500]), events.subarray(501)])),
    ),
  ).rejects.toThrow(/at byte \d+, fails its checksum/);
});

test('the patterns are told apart, and noise raises no alarm', async () => {
  const seeds = (length) => Array.from({ length }, (_, seed) => seed);
  const scores = await scoreCurves(compare, write, seeds(20), seeds(100));
  for (const pattern of PATTERNS) expect(scores[pattern].close).toBeGreaterThanOrEqual(19);
  expect(scores.noise.right).toBeGreaterThanOrEqual(99);
});

test('the errors are those of arithmetic, and printed precision is no divergence', async () => {
  const log = (name, losses) =>
    write(
      name,
      losses.map((loss, index) => `epoch: 1 step: ${index + 1}, loss is ${loss}`),
    );
  const { metrics } = await compare(log('a', ['2.000', '2.000', '2.000']), log('b', ['2.000', '2.300', '1.400']));
  expect(
    [metrics.loss.meanDifference, metrics.loss.maxDifference, metrics.loss.signedDifference].map((x) => x.toFixed(6)),
  ).toEqual(['0.300000', '0.600000', '-0.100000']);
  expect((await compare(log('a', ['0.010', '0.020']), log('b', ['0.010490', '0.019510']))).verdict).toBe('aligned');
  expect((await compare(log('a', ['0.010', '0.020']), log('b', ['0.010700', '0.020000']))).verdict).toBe('diverged');
});

test('the auxiliary loss is reconciled, and an offset that it does not explain stays', async () => {
  const aux = ({ step }) => 1 + Math.sin(step) / 5;
  const plain = write(
    'moe.log',
    POINTS.map((point) => megatronLine({ ...point, more: ` load_balancing_loss: ${aux(point).toExponential(6)} |` })),
  );
  const against = (extra, more = () => '') =>
    compare(
      plain,
      write(
        'total.log',
        POINTS.map((point) => mindformersLine({ ...point, loss: point.loss + extra(point), more: more(point) })),
      ),
    );
  const fitted = await against((point) => 0.05 * aux(point));
  expect([fitted.verdict, fitted.findings[0].message]).toEqual([
    'aligned',
    expect.stringContaining('0.05 × load_balancing_loss'),
  ]);
  expect((await against(aux, ({ loss }) => ` lm_loss: ${loss.toFixed(6)},`)).verdict).toBe('aligned');
  expect((await against(() => 0.3)).verdict).toBe('diverged');
});

test('local norms are paired across frameworks, fused weights too', async () => {
  const log = (name, norms) =>
    write(name, [
      mindformersLine(POINTS[0]),
      ...Object.entries(norms).map(
        ([weight, value]) => `Epoch:[  1/ 99], step:[    1/ 150] local_norm/${weight}: ${value.toFixed(4)}`,
      ),
    ]);
  const theirs = {
    'embedding.word_embeddings.weight': 2,
    'decoder.layers.0.self_attention.linear_qkv.weight': 7,
    'decoder.layers.0.mlp.linear_fc2.weight': 1,
  };
  const ours = (embedding) => ({
    'model.tok_embeddings.embedding_weight': embedding,
    'model.layers.0.feed_forward.w2.weight': 1,
    ...Object.fromEntries(
      [
        ['q', 2],
        ['k', 3],
        ['v', 6],
      ].map(([part, value]) => [`model.layers.0.attention.w${part}.weight`, value]),
    ),
  });
  expect(await compare(log('a', theirs), log('b', ours(2)))).toMatchObject({
    verdict: 'aligned',
    coverage: { onlyA: 0, onlyB: 0 },
  });
  expect((await compare(log('a', theirs), log('b', ours(2.2)))).first).toMatchObject({
    stage: 'backward',
    b: 'model.tok_embeddings.embedding_weight',
  });
});

test('a learning rate that differs is the cause, and a baseline widens the band', async () => {
  const log = (name, change) =>
    write(
      name,
      POINTS.map((point) => megatronLine({ ...point, ...change(point) })),
    );
  expect(
    await compare(
      reference(),
      log('b', ({ step }) => ({ lr: step < 50 ? 1e-4 : 2e-4 })),
    ),
  ).toMatchObject({ first: { step: 50, a: 'lr' }, causes: [{ id: 'learning-rate' }] });
  const off = (name, size) => log(name, ({ step, loss }) => ({ loss: loss * (1 + (size * step) / 180) }));
  expect((await compare(reference(), off('b', 0.02))).verdict).toBe('diverged');
  expect((await compare(reference(), off('b', 0.02), { baseline: off('again', -0.015) })).verdict).toBe('aligned');
});

test('different batches are not noise, and logs without a common step prove nothing', async () => {
  const noisy = (name, phase) =>
    write(
      name,
      POINTS.map((point) => megatronLine({ ...point, loss: 2 + 0.2 * Math.sin(phase * point.step ** 2) })),
    );
  expect((await compare(noisy('a', 1), noisy('b', 2))).verdict).toBe('diverged');
  expect(
    (await compare(write('a', POINTS.slice(0, 50).map(megatronLine)), write('b', POINTS.slice(60).map(megatronLine))))
      .verdict,
  ).toBe('inconclusive');
});

test('a run compares with a log, and long runs get the same analysis', async () => {
  const runWith = (name, change) => {
    fs.cpSync(fixture('runs', 'pytorch'), at(name), { recursive: true });
    const start = fs
      .readFileSync(at(name, 'rank_0', 'metrics.csv'), 'utf8')
      .trim()
      .split('\n');
    const more = Array.from({ length: 300 }, (_, k) => `${start.length + k},${change(k) / (1 + k / 100)},,,`);
    return (write(path.join(name, 'rank_0', 'metrics.csv'), [...start, ...more]), at(name));
  };
  const [a, b] = [runWith('run-a', () => 1), runWith('run-b', (k) => 1 + Math.max(k - 200, 0) * 2e-4)];
  expect(await compare(a, b)).toMatchObject({ verdict: 'diverged', pattern: { id: 'late-gap' } });
  expect(await compare(a, path.join(a, 'rank_0', 'metrics.csv'))).toMatchObject({
    verdict: 'aligned',
    b: { kind: 'log' },
  });
});

test('a file that is not known is refused with one of its lines and what is known', () => {
  const { status, stderr } = mgCompare([reference(), write('odd.log', ['starting', 'the loss was fine\x1b]0;x'])]);
  expect(status).toBe(2);
  expect(stderr).toMatch(
    /^mg-compare: .*odd\.log: could not read the line "the loss was fine\\x1b.*MindFormers.*--pattern.*\n$/,
  );
});

test('a damaged log gives a result or one clear error', async () => {
  const texts = Object.values(DIALECTS)
    .map(([, print]) => print(POINTS.slice(0, 60)))
    .filter(Array.isArray)
    .map((lines) => lines.join('\n'));
  const property = fc.asyncProperty(
    fc.constantFrom(...texts),
    fc.nat(3000),
    fc.nat(40),
    fc.string(),
    async (text, start, length, insert) => {
      const file = write('damaged', text.slice(0, start) + insert + text.slice(start + length));
      await compare(file, file).then(
        ({ verdict }) => expect(verdict).not.toBe('diverged'),
        (error) => expect(error).toBeInstanceOf(InputError),
      );
    },
  );
  await fc.assert(property, { seed: 2, numRuns: 200 });
});

describe('the public logs', () => {
  const file = (name) => path.join(PUBLIC_DATA, 'logs', name);
  const count = (pattern) => (text) => text.match(pattern).length;
  const golden = (text) => Object.keys(JSON.parse(text)['lm loss'].values).length;

  testWithPublicData.each([
    ['mindformers-worker_0.log', count(/overflow cond/g)],
    ['megatron-deepspeed-superbench.log', count(/lm loss:/g)],
    ['mindspore-edcn-avazu-loss.log', count(/loss is/g)],
    ['hf-trainer-state-mt5.json', count(/"loss":/g)],
    ['megatron-golden-values-h100.json', golden],
    ['megatron-golden-values-gb200.json', golden],
  ])('%s has all its steps', async (name, independent) => {
    const steps = independent(fs.readFileSync(file(name), 'utf8'));
    expect(await compare(file(name), file(name))).toMatchObject({ verdict: 'aligned', metrics: { loss: { steps } } });
  });

  testWithPublicData('the golden values of two machines differ from the first step', async () => {
    expect(
      await compare(file('megatron-golden-values-h100.json'), file('megatron-golden-values-gb200.json')),
    ).toMatchObject({ first: { step: 1 }, pattern: { id: 'forward' } });
  });
});
