// Faults in the forward pass, computed by the real frameworks: the cause that is named, and whether its fix works.
const { spawn } = require('node:child_process');
const path = require('node:path');
const readline = require('node:readline');
const { compare, pythonPath } = require('mg-align');
const { recordRun, scratch } = require('../helpers');
const { env, PYTHON, SCRIPTS } = require('../frameworks/helpers');

const at = scratch();
const recorded = new Map();
let python, answers;
let tfjsRuns = 0;

beforeAll(() => {
  python = spawn(PYTHON, [path.join(SCRIPTS, 'forward_causes.py')], {
    cwd: at(),
    env: { ...env, GLOG_v: '3', PYTHONDONTWRITEBYTECODE: '1', PYTHONPATH: pythonPath() },
    stdio: ['pipe', 'pipe', 'ignore'],
  });
  answers = readline.createInterface(python.stdout)[Symbol.asyncIterator]();
});
afterAll(() => python.stdin.end());

async function record(job) {
  const key = JSON.stringify(job);
  if (!recorded.has(key)) {
    const folder = at(`run-${recorded.size}`);
    recorded.set(key, folder);
    python.stdin.write(`${JSON.stringify({ framework: 'torch', level: 'stats', folder, ...job })}\n`);
    let line;
    do line = (await answers.next()).value;
    while (line !== undefined && !line.startsWith('answer'));
    expect(line).toBe('answer {}');
  }
  return recorded.get(key);
}

async function causeOf(a, b, job) {
  const result = await compare(await record({ ...job, layer: a }), await record({ ...job, layer: b }));
  expect(result.verdict).toBe('diverged');
  return result.causes.map(({ id, message }) => `${id}: ${message}`)[0] ?? 'unknown';
}

describe("a layer's fix, applied as it is written, aligns the runs", () => {
  const conv = 'in_channels=4, out_channels=4, kernel_size=3, stride=2';
  const pool = 'kernel_size=3, stride=2';
  // prettier-ignore
  test.each([
    ['nn.MaxPool2d(3, 2, 1)', 'torch', 'nn.MaxPool2d', pool, 'padding'],
    ['nn.MaxPool2d(3, 2, (1, 0))', 'mindspore', 'nn.MaxPool2d', pool, 'padding'],
    ['nn.MaxPool2d(3, 2, ceil_mode=True)', 'mindspore', 'nn.MaxPool2d', pool, 'pooling'],
    ['nn.MaxPool2d(3, 2)', 'mindspore', 'nn.MaxPool2d', 'kernel_size=3', 'pooling'],
    ['nn.AvgPool2d(3, 2, 1, count_include_pad=False)', 'mindspore', 'nn.AvgPool2d', `${pool}, pad_mode='pad', padding=1`, 'pooling'],
    ['nn.AvgPool2d(3, 1, 1)', 'mindspore', 'nn.AvgPool2d', "kernel_size=3, pad_mode='same'", 'pooling'],
    ['nn.AvgPool2d(3, 2, divisor_override=4)', 'torch', 'nn.AvgPool2d', pool, 'pooling'],
    ['nn.Conv2d(4, 4, 3, 2, 1, bias=False)', 'mindspore', 'nn.Conv2d', conv, 'padding'],
    ['nn.Conv2d(4, 4, (1, 7), padding=(0, 3), bias=False)', 'mindspore', 'nn.Conv2d', "in_channels=4, out_channels=4, kernel_size=(1, 7), pad_mode='valid'", 'padding'],
    ['nn.Conv2d(4, 4, 3, 1, bias=False)', 'torch', 'nn.Conv2d', `${conv}, bias=False`, 'stride'],
    ["nn.Conv2d(4, 4, 3, 2, 1, padding_mode='reflect')", 'torch', 'nn.Conv2d', `${conv}, padding=1`, 'padding'],
    ['nn.ZeroPad2d((0, 1, 0, 1)), nn.Conv2d(4, 4, 3, 2)', 'torch', 'nn.Conv2d', `${conv}, padding=1`, 'padding'],
    ['nn.ZeroPad2d((0, 1, 0, 1)), nn.Conv2d(4, 4, 3, 2, bias=False)', 'mindspore', 'nn.Conv2d', `${conv}, pad_mode='pad', padding=1`, 'padding'],
    ['nn.ConvTranspose2d(4, 4, 3, 2, 1, 1, bias=False)', 'mindspore', 'nn.Conv2dTranspose', conv, 'padding'],
    ['nn.ConvTranspose2d(4, 4, 3, 2, 1, 1)', 'torch', 'nn.ConvTranspose2d', conv, 'padding'],
    ['nn.Conv2d(4, 4, 3, 2)', 'mindspore', 'nn.Conv2d', `${conv}, pad_mode='valid'`, 'missing-bias'],
    ['nn.Linear(8, 3)', 'mindspore', 'mint.nn.Linear', 'in_features=8, out_features=3, bias=False', 'missing-bias'],
    ['nn.Linear(8, 3)', 'mindspore', 'nn.Dense', 'in_channels=8, out_channels=3, has_bias=False', 'missing-bias'],
    ['nn.Conv2d(4, 4, 3, 2)', 'mindspore', "lent('Conv2d')", `${conv}, bias=False`, 'missing-bias'],
    ["nn.Conv2d(4, 4, 3, 2, 1, padding_mode='reflect')", 'mindspore', "lent('Conv2d')", conv, 'padding'],
    ['nn.ConvTranspose2d(4, 4, 3, 2, 1, 1)', 'mindspore', "lent('ConvTranspose2d')", conv, 'padding'],
    ['nn.MaxPool2d(3, 2, ceil_mode=True)', 'mindspore', "lent('MaxPool2d')", pool, 'pooling'],
    ['nn.AvgPool2d(3, 2, 1, count_include_pad=False)', 'mindspore', "lent('AvgPool2d')", `${pool}, padding=1`, 'pooling'],
    ['nn.LayerNorm(8, 1e-3)', 'mindspore', "lent('LayerNorm')", 'normalized_shape=(8,)', 'norm-epsilon'],
    ['nn.GELU()', 'mindspore', 'nn.GELU', '', 'gelu-variant'],
    ["nn.Upsample((12, 12), mode='nearest')", 'torch', 'nn.Upsample', "size=(12, 12), mode='bilinear', align_corners=True", 'resize'],
    ['nn.LeakyReLU()', 'mindspore', 'nn.LeakyReLU', '', 'activation-slope'],
    ['nn.LayerNorm(8, 1e-3)', 'mindspore', 'nn.LayerNorm', 'normalized_shape=(8,)', 'norm-epsilon'],
    ["nn.Upsample((12, 12), mode='bilinear', align_corners=True)", 'mindspore', 'nn.Upsample', "size=(12, 12), mode='bilinear'", 'resize'],
  ])('%s against %s %s(%s)', async (layer, framework, name, given, id) => {
    const shape = [2, 4, 8, 8];
    const reference = await record({ layer, shape });
    const { causes } = await compare(reference, await record({ framework, shape, layer: `${name}(${given})` }));
    expect(causes[0]?.id).toBe(id);
    const [fix, before] = causes[0].fix.replace(/ (for \S+ )?in run-\d+$/, '').split(' after ');
    const layerOfB = fix.startsWith(`${name}(`) ? fix : `${name}(**{**dict(${given}), **dict(${fix})})`;
    const fixed = [before, layerOfB].filter(Boolean).join(', ');
    expect((await compare(reference, await record({ framework, shape, layer: fixed }))).verdict).toBe('aligned');
  });
});

// prettier-ignore
test.each([
  ['nn.AvgPool2d(3, 2, 1)', 'averagePooling2d', "poolSize: 3, strides: 2, padding: 'same'", 'padding'],
  ['nn.MaxPool2d(3, 2, ceil_mode=True)', 'maxPooling2d', 'poolSize: 3, strides: 2', 'pooling'],
  ["nn.Conv2d(4, 4, 3, 1, 1, padding_mode='reflect')", 'conv2d', "filters: 4, kernelSize: 3, padding: 'same'", 'padding'],
])('the fix for %s aligns a TF.js %s({ %s })', async (layer, name, given, id) => {
  const shape = [2, 4, 8, 8];
  const values = Array.from({ length: 512 }, (_, k) => Math.sin((k + 1) ** 2));
  const reference = await record({ layer, shape, values, level: 'replay' });
  const against = (...layers) => {
    const [folder, job] = [at(`tfjs-${tfjsRuns++}`), JSON.stringify({ shape, values, layers })];
    recordRun(folder, [process.execPath, path.join(SCRIPTS, 'forward_causes.js'), job], ['--replay', reference]);
    return compare(reference, folder);
  };
  const [cause] = (await against(`${name}({ ${given} })`)).causes;
  expect(cause.id).toBe(id);
  const [, fix, order, other] = /^(.*?)(?: (after|before) (.*\)).*?)?(?: for \S+)? in \S+$/.exec(cause.fix);
  const fixed = [order === 'after' && other, `${name}({ ${given}, ${fix} })`, order === 'before' && other];
  expect((await against(...fixed.filter(Boolean))).verdict).toBe('aligned');
});

describe('attention', () => {
  const shape = [3, 12, 32];
  const attention = (a, b, level) => causeOf(`attending(${a})`, `attending(${b})`, { shape, level });

  test.each([
    ['', 'causal=False', /^mask: .*no causal mask/],
    ['window=4', '', /^mask: .*first 4 positions/],
    ['causal=False, padding=True', 'causal=False', /^mask: .*padding/],
    ['', 'tiled=True', /^head-grouping/],
    // These spare only the first position, and so look alike in a sample.
    ['', 'scale=1', /^unknown/],
    ['', 'neighbours=True', /^unknown/],
  ])('from samples: %s against %s', async (a, b, cause) => expect(await attention(a, b, 'stats')).toMatch(cause));

  test.each([
    ['', 'scale=0.125', /^attention-scale: .* 1\/√8 in .* 1\/√64 in/],
    ['scale=1', '', /^attention-scale: .* 1 in .* 1\/√8 in/],
    ['cap=2', '', /^soft-cap: .*cap of 2 in .* no cap/],
    ['', 'neighbours=True', /^rope-layout: .*halves in .*neighbours in/],
    ['base=5e5', '', /^rope-base: .* 500000 in .* 10000 in/],
    ['window=4', 'window=5', /^mask: .*window of 4 in .*window of 5 in/],
    ['causal=False, padding=True', 'causal=False', /^mask: .*1 for a key that is seen in .*no mask/],
    ["shared=4, fused='blocks'", "shared=4, fused='heads'", /^qkv-layout: .*three blocks in .*head by head in/],
    ['', 'view=True', /^permuted: .*split by a reshape and a transpose in .*a reshape alone/],
    ['', 'unjoined=True', /^permuted: .*joined by a reshape and a transpose in .*a reshape alone/],
    ['', 'fill=0', /^mask: .*fill value is -inf in .* 0 in/],
    ['', 'tiled=True, causal=False', /0 1 0 1.*causal/],
  ])('from whole tensors: %s against %s', async (a, b, cause) =>
    expect(await attention(a, b, 'tensors')).toMatch(cause),
  );

  // prettier-ignore
  test.each([
    ["bias='slopes'", '', /^position-bias: .*ALiBi's position bias in .*no position bias in [^;]*$/],
    ["bias='slopes', drops=True", "bias='slopes', drops=True, factor=8**-0.5", /^position-bias: .*by 1 in .* 0.354 in [^;]*$/],
    ["bias='buckets', scale=1", "bias='buckets', scale=1, factor=0", /^position-bias: .*distances in .*no position bias in [^;]*$/],
    ["bias='buckets'", "bias='buckets', scale=1", /^attention-scale: [^;]*$/],
    ["bias='window', causal=False", "bias='window', causal=False, factor=0", /^position-bias: .*table in .*no position bias in [^;]*$/],
    ["bias='window', causal=False", "bias='window', causal=False, exchanged=True", /^position-bias: .*keys exchanged in [^;]*$/],
  ])('a position bias: %s against %s', async (a, b, cause) =>
    expect(await causeOf(`Attention(${a})`, `Attention(${b})`, { shape: [2, 16, 32], level: 'tensors' })).toMatch(cause),
  );

  test.each([
    ['base=123456', /^rope-base: .* 10000 in .* 123000 in/],
    ['factor=4', /^rope-scaling: .* 1 in .* 4 in/],
    ['start=7', /^position-offset: .* 0 in .* 7 in/],
    ['dtype=torch.bfloat16', /^dtype: .*positions to bfloat16/],
  ])('a rotary table with %s', async (options, cause) =>
    expect(await causeOf('Table()', `Table(${options})`, { shape: [1, 600, 2] })).toMatch(cause),
  );
});

describe("a module's own code", () => {
  const wired = (formula) => `Wired(lambda m, x: ${formula})`;
  const block = 'x + m.mix(m.norm(x))';
  test.each([
    [block, 'm.mix(m.norm(x))', /^wiring: this lacks a term .*the input of 0/],
    [block, '(lambda n: n + m.mix(n))(m.norm(x))', /^wiring: .* takes the output of 0.norm where .* the input of 0/],
    [block, 'x + m.mix(m.norm(x)) / 2', /^scaled: .*− 0.5 × the output of 0.mix/],
    [block, 'm.norm(x + m.mix(x))', /^norm-order/],
    ['3 * torch.tanh(m.mix(x) / 3)', 'm.mix(x)', /^soft-cap: .*a cap of 3 .*no cap/],
    ['m.mix(x)[:, 0]', 'm.mix(x).mean(1)', /^pooling: .*takes the first token/],
    ['m.mix(x) * 1', 'm.mix(x).roll(-2, 1)', /^permuted: .*axis 1 rolled by -2/],
    ['m.mix(x).softmax(-1)', 'm.mix(x).softmax(1)', /^softmax: .*along axis 1 here, .*along axis 2/],
    ['m.mix(x).log_softmax(-1)', 'm.mix(x) * 1', /^softmax: .*no softmax here, .*a log-softmax along axis 2/],
    [block, 'x + m.mix(m.norm(x)).sin()', /^unknown/],
  ])('%s against %s', async (a, b, cause) =>
    expect(await causeOf(wired(a), wired(b), { shape: [3, 12, 32], level: 'tensors' })).toMatch(cause),
  );

  test('a softmax on the logits shows in the samples', async () =>
    expect(await causeOf(wired('m.mix(x)'), wired('m.mix(x).softmax(-1)'), { shape: [3, 12, 32] })).toMatch(
      /^softmax: .*a softmax along axis 2 here, .*no softmax/,
    ));

  test.each([
    ['.movedim(1, -1)', '', /channels last, and .* channels first$/],
    ['', '.movedim(1, -1)', /channels first, and .* channels last$/],
  ])('a feature map that is flattened after "%s" and after "%s"', async (a, b, cause) => {
    const flat = (move) =>
      `Wired(lambda m, x: m.head(m.conv(x)${move}.flatten(1)), conv=nn.Conv2d(4, 4, 1), head=nn.Linear(256, 3))`;
    expect(await causeOf(flat(a), flat(b), { shape: [2, 4, 8, 8], level: 'tensors' })).toMatch(cause);
  });

  const resized = (options) => `Code(lambda x: F.interpolate(x, (11, 13), ${options}))`;
  test.each([
    [resized("mode='nearest'"), resized("mode='nearest-exact'"), /^resize: .*'nearest', .*'nearest-exact'/],
    [resized("mode='bilinear'"), resized("mode='bilinear', align_corners=True"), /^resize: .*False, .*True/],
    [resized("mode='bilinear'"), resized("mode='bicubic'"), /^unknown/],
    ['nn.Dropout(0.5).eval()', 'Code(F.dropout).eval()', /^randomness: .*evaluation mode/],
  ])('%s against %s', async (a, b, cause) =>
    expect(await causeOf(a, b, { shape: [2, 4, 8, 8], level: 'tensors' })).toMatch(cause),
  );

  test.each([
    ['stats', /^permuted: the recurrent gates .*blocks 0 and 1 of 3/],
    ['tensors', /^permuted: .*order 1, 0, 2: the recurrent gates/],
  ])("a GRU's gates in another order, with only A recorded at the level %s", async (level, cause) => {
    const shape = [5, 3, 6];
    const a = await record({ layer: 'nn.GRU(6, 16)', shape, level });
    const [{ id, message }] = (await compare(a, await record({ layer: 'gates_exchanged(nn.GRU(6, 16))', shape })))
      .causes;
    expect(`${id}: ${message}`).toMatch(cause);
  });

  test('a GRU that resets its state before the product', async () => {
    const cause = await causeOf('nn.GRU(6, 16)', 'ResetFirstGRU(6, 16)', { shape: [5, 3, 6], level: 'tensors' });
    expect(cause).toMatch(/^recurrent-variant: .*applied after .*applied before/);
  });
});
