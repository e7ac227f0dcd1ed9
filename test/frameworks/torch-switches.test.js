// What the PyTorch probe makes of the precision switches, and of a PyTorch that lacks something.
const { openRun, pythonPath } = require('mg-align');
const { column, run, scratch } = require('../helpers');
const { env: base, PYTHON, SCRIPTS } = require('./helpers');

const at = scratch();
const env = { ...base, PYTHONPATH: pythonPath() };

describe('precision', () => {
  const each = (names, dtype) => Object.fromEntries(names.split(' ').map((name) => [name, dtype]));
  const tf32 = (names) => each(names, 'float16');
  const PRODUCTS = 'Linear Conv2d LSTM Attention Blur';
  // The expected values are from PyTorch's notes on CUDA semantics and on autocast.
  const CASES = [
    ['cuda', '', tf32('Conv2d LSTM Blur')],
    ['cuda', 'dtype = torch.float64', {}],
    ['cuda', 'backends.cudnn.allow_tf32 = False', {}],
    ['cuda', 'backends.cudnn.enabled = False', {}],
    ['cuda', 'backends.cuda.matmul.allow_tf32 = True', tf32(PRODUCTS)],
    ['cuda', 'torch.set_float32_matmul_precision("high")', tf32(PRODUCTS)],
    ['cuda', 'backends.cuda.matmul.fp32_precision = "tf32"', tf32(PRODUCTS)],
    ['cuda', 'backends.fp32_precision = "tf32"', tf32(PRODUCTS)],
    ['cuda', 'backends.cudnn.conv.fp32_precision = "ieee"', tf32('LSTM')],
    ['cuda', 'torch.cuda.get_device_capability = lambda _: (7, 0)', {}],
    ['cuda', 'os.environ["NVIDIA_TF32_OVERRIDE"] = "0"', {}],
    ['cuda', 'seed(1)', {}],
    ['cuda', 'backends.fp32_precision = "tf32"; seed(1)', {}],
    ['cuda', 'seed(1); backends.cuda.matmul.allow_tf32 = True', tf32('Linear Attention Blur')],
    ['cuda', 'seed(1); autocast("cpu", torch.bfloat16)', {}],
    ['cpu', 'backends.fp32_precision = "tf32"; autocast("cuda", torch.float16)', {}],
    ['cpu', 'torch.set_float32_matmul_precision("medium")', {}],
    [
      'cpu',
      'torch.set_float32_matmul_precision("medium"); torch.cpu._is_amx_tile_supported = lambda: True',
      each('Linear Attention Blur', 'bfloat16'),
    ],
    ['npu', '', tf32('Conv2d Blur')],
    ['npu', 'torch.npu.matmul.allow_hf32 = True', tf32(PRODUCTS)],
    ['npu', 'torch.manual_seed = id; seed(1)', {}],
    ...['cuda', 'cpu', 'npu', 'mps', 'xpu'].map((device) => [
      device,
      `autocast("${device}", torch.bfloat16)`,
      each(`${PRODUCTS} GELU`, 'bfloat16'),
    ]),
  ];
  let found;
  beforeAll(() => {
    const settings = JSON.stringify(CASES.map((one) => one.slice(0, 2)));
    const { stdout, stderr, status } = run(PYTHON, ['torch_precision.py', settings], { cwd: SCRIPTS, env });
    expect({ status, stderr }).toEqual({ status: 0, stderr: '' });
    found = stdout.trim().split('\n').map(JSON.parse);
  });

  test.each(CASES.map((one, index) => [...one, index]))('on %s after `%s`', (_device, _setting, expected, index) => {
    expect(found[index]).toEqual(expected);
  });
});

test('a PyTorch without the names of 2.3 and 2.4 is recorded, and hooks that do not fit cost one warning', () => {
  const script = `import sys, torch, mg_align
model = torch.nn.Linear(4, 2)
optimizer = torch.optim.SGD(model.parameters(), 0.1)
optimizer.step()
enabled = torch.is_autocast_enabled
torch.is_autocast_enabled = lambda: enabled()
del torch.compiler.is_compiling, torch.autograd.graph.get_gradient_edge
del torch.amp.GradScaler, torch.cuda.amp.GradScaler, torch.compile
mg_align.start(sys.argv[1])
for _ in range(2):
    loss = model(torch.ones(3, 4, requires_grad=True)).sum()
    loss.backward()
    optimizer.step()
    print(loss.item())`;
  const { status, stdout, stderr } = run(PYTHON, ['-c', script, at('unknown')], { env });
  expect(status).toBe(0);
  expect(stderr).toMatch(/^mg-dump: in PyTorch \S+ the probe cannot see loss scaling \(.*\), torch\.compile \(.*\)\n$/);
  const [rank] = openRun(at('unknown')).ranks;
  expect(column(rank, 'loss')).toEqual(stdout.trim().split('\n').map(Number));
  expect(rank.rows(2).map(({ kind }) => kind)).toEqual(expect.arrayContaining(['grad_input', 'update']));
});
