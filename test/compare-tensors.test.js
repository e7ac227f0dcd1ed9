// mg-compare on files and folders of tensors, through the command.
const fs = require('node:fs');
const { parse } = require('csv-parse/sync');
const { fixture, mgCompare, noise, saveNpy, scratch } = require('./helpers');

const at = scratch();
const base = noise(600, 1);
const times = (factor) => base.map((x) => x * factor);
let folders = 0;

/** `tensors` maps a name to values, or to [values, shape, dtype]. */
async function folderOf(tensors) {
  const folder = at(`folder ${++folders} 数据`);
  for (const [name, value] of Object.entries(tensors))
    await saveNpy(`${folder}/${name}.npy`, ...(Array.isArray(value) ? value : [value]));
  return folder;
}

async function compared(a, b, ...flags) {
  const { status, stdout } = mgCompare([await folderOf(a), await folderOf(b), '--json', ...flags]);
  return { status, ...JSON.parse(stdout) };
}

test('rounding is aligned', async () => {
  const result = await compared({ x: base, 'sub/y': base }, { x: times(1 + 2e-7), 'sub/y': base });
  expect(result).toMatchObject({
    status: 0,
    schema: 1,
    verdict: 'aligned',
    first: null,
    causes: [],
    coverage: { paired: 2, onlyA: 0, onlyB: 0 },
  });
});

test('the first tensor in natural order that differs is named, with where its error peaks', async () => {
  const changed = base.slice();
  changed[47] += 0.25;
  const a = { 'net/layer2': [base, [20, 30]], 'net/layer10': base, 'net/layer1': base };
  const { status, first } = await compared(a, { ...a, 'net/layer2': [changed, [20, 30]], 'net/layer10': times(2) });
  expect(status).toBe(1);
  expect(first).toMatchObject({
    a: 'net/layer2',
    b: 'net/layer2',
    detail: { maxAbsolute: { index: [1, 17] }, withinOneThousandth: 1 - 1 / 600 },
  });
  expect(first.error).toBeCloseTo(0.25 / Math.hypot(...base), 6);
});

test('the limit follows the dtype', async () => {
  const bits = new Uint32Array(base.buffer);
  const bfloat16 = Uint16Array.from(bits, (word) => (word + 0x8000) >>> 16);
  await saveNpy(at('a.npy'), base);
  await saveNpy(at('b.npy'), bfloat16, [600], 'uint16');
  fs.writeFileSync(at('b.npy'), fs.readFileSync(at('b.npy'), 'latin1').replace('<u2', '<V2'), 'latin1');
  const result = JSON.parse(mgCompare([at('a.npy'), at('b.npy'), '--json']).stdout);
  expect(result).toMatchObject({
    verdict: 'aligned',
    findings: [{ id: 'dtype', message: 'a: float32 in A, bfloat16 in B' }],
  });
  expect((await compared({ x: base }, { x: times(1 + 2e-5) })).verdict).toBe('diverged');
  const integers = (last) => ({ x: [Int32Array.of(2e9, last), [2], 'int32'] });
  expect((await compared(integers(1), integers(2))).verdict).toBe('diverged');
});

test('one wrong element in a large tensor is found', async () => {
  const a = noise(4_000_000, 2);
  const b = a.slice();
  b[3_000_000] += 0.005;
  const { first } = await compared({ x: a }, { x: b });
  expect(first.detail.relativeL2).toBeLessThan(first.limit);
  expect(first).toMatchObject({ measure: 'peak', detail: { maxAbsolute: { index: [3_000_000] } } });
});

test('shapes and NaN are findings', async () => {
  expect((await compared({ x: [base, [20, 30]] }, { x: [base, [30, 20]] })).first).toMatchObject({
    mismatch: 'shape',
    error: null,
  });
  const withNaN = base.with(5, NaN);
  const { first, findings } = await compared({ x: base }, { x: withNaN });
  expect(first).toMatchObject({ mismatch: 'non-finite', detail: { nonFiniteMismatch: { index: [5], b: 'NaN' } } });
  expect(findings).toEqual([{ id: 'non-finite', message: 'first NaN in B: x' }]);
  expect((await compared({ x: base.with(5, -Infinity) }, { x: base.with(5, -Infinity) })).verdict).toBe('aligned');
});

test('too little in common is never aligned', async () => {
  expect(await compared({ x: base }, { y: base })).toMatchObject({ status: 2, verdict: 'inconclusive' });
  const result = await compared({ x: base, y: base, z: base }, { x: base });
  expect(result).toMatchObject({
    status: 2,
    verdict: 'inconclusive',
    coverage: { paired: 1, onlyA: 2, unpairedA: ['y', 'z'] },
  });
});

test("parameters pair across the frameworks' names, and --map pairs the rest", async () => {
  const a = { 'module.bn.weight': base, 'blocks.0.w': times(2), 'blocks.1.w': times(3), time: base };
  const b = { 'bn.gamma': base, 'layers.0.w': times(2), 'layers.1.w': times(4), time: times(9) };
  fs.writeFileSync(at('map.yaml'), 'blocks.*: layers.*\ntime: null\n');
  const result = await compared(a, b, '--map', at('map.yaml'));
  expect(result).toMatchObject({ first: { a: 'blocks.1.w', b: 'layers.1.w' }, coverage: { paired: 3 } });
});

test('--rtol and --baseline set the limit', async () => {
  const [a, b] = [{ x: base }, { x: times(1.001) }];
  expect((await compared(a, b, '--rtol', '0.002')).status).toBe(0);
  expect((await compared(a, b, '--rtol', '0.0005')).first.limit).toBe(0.0005);
  expect((await compared(a, b, '--baseline', await folderOf({ x: times(0.9995) }))).status).toBe(0);
  expect((await compared(a, b, '--baseline', await folderOf({ x: times(0.9999) }))).status).toBe(1);
});

test('files are recognised by content', () => {
  fs.copyFileSync(fixture('arrays', 'compressed.npz'), at('arrays.bin'));
  expect(mgCompare([fixture('arrays', 'compressed.npz'), at('arrays.bin')]).stdout).toMatch(/^ALIGNED.* 2 tensors/);
  expect(mgCompare([fixture('arrays', 'version-2.npy'), fixture('arrays', 'fortran-big-endian-f8.npy')]).status).toBe(
    0,
  );
});

test('names stay text in the terminal and the CSV, which is not overwritten unasked', async () => {
  const name = '=SUM(1,"2")\x1b[2J';
  const args = [await folderOf({ [name]: base }), await folderOf({ [name]: times(2) }), '--csv', at('out.csv')];
  const { stdout } = mgCompare(args);
  expect(stdout).toContain('DIVERGED at =SUM(1,"2")\\x1b[2J');
  expect(stdout).not.toContain('\x1b');
  expect(parse(fs.readFileSync(at('out.csv')), { columns: true })).toMatchObject([
    { a: `'${name}`, status: 'diverged', error: '1' },
  ]);
  expect(mgCompare(args)).toMatchObject({ status: 2, stdout: '', stderr: expect.stringContaining('already exists') });
  expect(mgCompare([...args, '--overwrite']).status).toBe(1);
});

test.each([
  [['missing.npy', 'pointer.npy'], 'missing.npy: no such file or folder'],
  [['pointer.npy', 'pointer.npy'], 'pointer.npy: is a Git LFS pointer'],
  [['notes.txt', 'notes.txt'], 'notes.txt: could not read the line "hello"'],
  [['empty', 'empty'], 'empty: is empty'],
  [[fixture('runs', 'pytorch'), fixture('arrays', 'bool.npy')], 'cannot be compared with a run'],
  [['empty', 'empty', '--rtol', '-1'], 'rtol: must be a number from 0 up'],
  [['empty', 'empty', '--jsno'], 'unknown option'],
  [['empty'], 'B: is missing'],
])('%j is trouble, told in one line', (args, message) => {
  fs.writeFileSync(at('pointer.npy'), 'version https://git-lfs.github.com/spec/v1\n');
  fs.writeFileSync(at('notes.txt'), 'hello');
  fs.mkdirSync(at('empty'), { recursive: true });
  const { status, stdout, stderr } = mgCompare(args, { cwd: at() });
  expect({ status, stdout }).toEqual({ status: 2, stdout: '' });
  expect(stderr).toMatch(/^mg-compare: .*\n$/);
  expect(stderr).toContain(message);
});
