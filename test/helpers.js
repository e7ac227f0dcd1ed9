// What the tests share: scratch folders, the commands, and small tensors.
const { spawnSync } = require('node:child_process');
const fs = require('node:fs');
const os = require('node:os');
const path = require('node:path');
const { readCheckpoint } = require('mg-align/convert');
const { readValues, tensorFrom, writeNpy } = require('mg-align/tensor');
const { bin } = require('../package.json');

const ROOT = path.join(__dirname, '..');
const fixture = (...parts) => path.join(__dirname, 'fixtures', ...parts);
const commandFile = (name) => path.join(ROOT, bin[name]);

/** Returns a function that names files in a folder which is removed after the test file. */
function scratch() {
  const folder = fs.mkdtempSync(path.join(os.tmpdir(), 'mg-test-'));
  afterAll(() => fs.rmSync(folder, { recursive: true, force: true }));
  return (...parts) => path.join(folder, ...parts);
}

function run(program, args, options = {}) {
  return spawnSync(program, args, { encoding: 'utf8', maxBuffer: 1 << 26, ...options });
}

const mgDump = (args, options) => run(process.execPath, [commandFile('mg-dump'), ...args], options);
const mgConvert = (args, options) => run(process.execPath, [commandFile('mg-convert'), ...args], options);
const mgData = (args, options) => run(process.execPath, [commandFile('mg-data'), ...args], options);
const mgRun = (args, options) => run(process.execPath, [commandFile('mg-run'), ...args], options);
const mgCompare = (args, options) => run(process.execPath, [commandFile('mg-compare'), ...args], options);

/** Records a command that must succeed. */
function recordRun(output, command, flags = [], options = {}) {
  const result = mgDump(['-o', output, ...flags, '--', ...command], options);
  if (result.status !== 0) throw new Error(`${command.join(' ')} failed:\n${result.stderr}`);
  return result;
}

function saveNpy(file, values, shape = [values.length], dtype = 'float32') {
  fs.mkdirSync(path.dirname(file), { recursive: true });
  const data = ArrayBuffer.isView(values) ? values : Float32Array.from(values);
  return writeNpy(file, tensorFrom(data, dtype, shape), { overwrite: true });
}

/** Repeatable values spread evenly over -1 to 1. */
function noise(count, seed, Type = Float32Array) {
  const random = require('seedrandom').alea(String(seed));
  return Type.from({ length: count }, () => 2 * random.double() - 1);
}

/** Each tensor of a checkpoint as [dtype, shape, values]. */
async function contentsOf(file, options) {
  const contents = {};
  for (const [name, tensor] of (await readCheckpoint(file, options)).tensors) {
    contents[name] = [tensor.dtype, [...tensor.shape], [...(await readValues(tensor))]];
  }
  return contents;
}

const column = (rank, name) => [...rank.metrics().columns.get(name).values()];

function expectClose(actual, expected, tolerance) {
  expect(actual).toHaveLength(expected.length);
  expected.forEach((value, i) => expect(Math.abs(actual[i] - value)).toBeLessThanOrEqual(tolerance * Math.abs(value)));
}

/** `test` if the public files are there, otherwise a visible skip. */
const PUBLIC_DATA = process.env.MG_PUBLIC_DATA;
const testWithPublicData = PUBLIC_DATA && fs.existsSync(PUBLIC_DATA) ? test : test.skip;

module.exports = {
  column,
  commandFile,
  expectClose,
  fixture,
  mgCompare,
  mgConvert,
  mgData,
  mgDump,
  mgRun,
  contentsOf,
  noise,
  PUBLIC_DATA,
  recordRun,
  ROOT,
  run,
  saveNpy,
  scratch,
  testWithPublicData,
};
