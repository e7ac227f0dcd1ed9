// The dumps of other tools, in the forms that cannot be made on a CPU. test/frameworks makes the others live.
const fs = require('node:fs');
const path = require('node:path');
const { compare } = require('mg-align');
const { fixture, mgDump, noise, PUBLIC_DATA, saveNpy, scratch, testWithPublicData } = require('./helpers');

const at = scratch();
const write = (file, text) => (fs.mkdirSync(path.dirname(file), { recursive: true }), fs.writeFileSync(file, text));
const KERNELS = ['fc1-Dense/MatMul', 'act-GELU/GeLU', 'fc2-Dense/MatMul'];
const ITERATION = ['rank_0', 'Net', '0', '0'];

/** The outputs of three kernels, scaled by `factor` from the second on. */
const outputs = (factor) => KERNELS.map((_, k) => noise(128, k).map((x) => x * (k ? factor : 1)));
const flat = (k, shift = 0) => `Default_${KERNELS[k].replace('/', '_')}-op${k + shift}`;

const FORMS = {
  2.2: [
    'IO,Slot,Data Size,Data Type,Shape,Max Value,Min Value,Avg Value,Count,NaN Count',
    (s) => `output,0,512,float32,"(8,16)",${s.max},${s.min},${s.mean},128,0`,
  ],
  2.3: [
    'IO,Slot,Data Size,Data Type,Shape,Max Value,Min Value,L2Norm Value',
    (s) => `output,0,512,float32,"(8,16)",${s.max},${s.min},${s.l2},`,
  ],
  O2: [
    'Input/Output,Slot,Data Size,Data Type,Format,Shape,Max Value,Min Value,L2Norm Value',
    (s) => `Output,0,512,FLOAT,ND,"(8,16)",${s.max},${s.min},null`,
  ],
};

function statistics(name, form, factor, shift) {
  const rows = outputs(factor).map((x, k) => {
    const all = {
      max: Math.max(...x),
      min: Math.min(...x),
      mean: x.reduce((a, b) => a + b) / 128,
      l2: Math.hypot(...x),
    };
    const printed = Object.fromEntries(Object.entries(all).map(([key, value]) => [key, value.toPrecision(6)]));
    return `${KERNELS[k].split('/')[1]},${flat(k, shift)},0,0,${1750000000000000 + k},${FORMS[form][1](printed)}`;
  });
  write(
    at(name, ...ITERATION, 'statistic.csv'),
    [`Op Type,Op Name,Task ID,Stream ID,Timestamp,${FORMS[form][0]}`, ...rows].join('\n'),
  );
  return at(name);
}

/** The files' times are out of order, and one name is too long, so the two other kinds of file are needed. */
async function tensors(name, factor) {
  for (const [k, values] of outputs(factor).entries()) {
    const file = `${KERNELS[k].split('/')[1]}.${flat(k)}.0.0.${1750000000000009 - k}.output.0.DefaultFormat${k ? '.float32' : ''}.npy`;
    await saveNpy(at(name, ...ITERATION, k === 1 ? '123.npy' : file), values, [8, 16]);
    if (k === 1) write(at(name, ...ITERATION, 'mapping.csv'), `123.npy,${file}\n`);
  }
  write(
    at(name, 'rank_0', 'execution_order', 'ms_execution_order_graph_0.csv'),
    ['NodeExecutionOrder-FullNameWithScope', ...KERNELS.map((kernel, k) => `Default/${kernel}-op${k}`)].join('\n'),
  );
  return at(name);
}

test.each(Object.keys(FORMS))("MindSpore's statistic.csv in the form of %s", async (form) => {
  const [reference, files] = [statistics('reference', '2.3', 1), await tensors('files', 1)];
  for (const other of [reference, files]) {
    const same = await compare(other, statistics('same', form, 1, 7));
    expect(same).toMatchObject({ verdict: 'aligned', coverage: { paired: 3 }, findings: [{ id: 'statistics' }] });
    expect((await compare(other, statistics('wrong', form, 1.001))).first).toMatchObject({
      stage: 'forward',
      b: flat(1),
    });
  }
  expect(
    (await compare(path.join(reference, ...ITERATION, 'statistic.csv'), statistics('same', form, 1))).verdict,
  ).toBe('aligned');
});

test("MindSpore's npy files are walked in execution order", async () => {
  expect((await compare(await tensors('a', 1), await tensors('b', 1.001))).first).toMatchObject({
    a: 'Default/act-GELU/GeLU-op1',
  });
});

testWithPublicData("msprobe's own samples compare across frameworks, and a changed one is found", async () => {
  const [torch, mindspore] = ['pytorch', 'mindspore'].map((name) => path.join(PUBLIC_DATA, 'msprobe', name));
  expect((await compare(torch, mindspore)).coverage.paired).toBeGreaterThanOrEqual(7);
  const content = JSON.parse(fs.readFileSync(path.join(torch, 'dump.json'), 'utf8'));
  const forward = Object.keys(content.data).filter((key) => key.includes('.forward')).length;
  expect(await compare(torch, path.join(torch, 'dump.json'))).toMatchObject({
    verdict: 'aligned',
    coverage: { paired: forward },
  });
  content.data['Torch.cos.0.forward'].output[0].Norm *= 1.5;
  write(at('changed', 'step0', 'rank0', 'dump.json'), JSON.stringify(content));
  expect((await compare(torch, at('changed'))).first).toMatchObject({ a: 'Torch.cos.0' });
});

test('kinds with nothing in common are refused', async () => {
  await expect(compare(statistics('one', '2.3', 1), fixture('logs'))).rejects.toThrow(
    "holds a log, which cannot be compared with another tool's dump",
  );
});

test("mg-dump takes MindSpore's dump settings", () => {
  const settings = (iteration) => (
    write(
      at('dump.json'),
      JSON.stringify({ common_dump_settings: { path: at('run'), iteration, saved_data: 'full', dump_mode: 0 } }),
    ),
    at('dump.json')
  );
  const script = ['--', process.execPath, path.join(__dirname, '..', 'examples', 'mlp_tfjs.js')];
  expect(mgDump(['--config', settings('first'), ...script]).stderr).toMatch('dump.json: iteration "first"');
  expect(mgDump(['--config', settings('0|2-2'), ...script]).stderr).toMatch('(in detail: 1, 3)');
  expect(fs.readdirSync(at('run', 'rank_0', 'step_3', 'tensors')).length).toBeGreaterThan(0);
});
