// The fault zoo: how often mg-compare names the place and the cause of a planted mistake, beside msprobe.
// Usage: node bench/zoo.js [--seed 3] [--every 1] [--no-msprobe] [--keep FOLDER]
const { execFileSync } = require('node:child_process');
const fs = require('node:fs');
const path = require('node:path');
const { parseArgs } = require('node:util');
const { compare, dump } = require('mg-align');
const { PYTHON } = require('../scripts/venv');
const { recordAll } = require('../test/frameworks/zoo');
const { casesFor, runFaults, runsOf } = require('../test/frameworks/zoo/faults');
const { scratchFolder } = require('./timing');

const TFJS = {
  '': {},
  'bn-epsilon': { place: 'bn1', cause: 'norm-epsilon' },
  'flatten-order': { place: 'fc1.weight', cause: 'permuted' },
  'avg-pool': { place: 'pool', cause: 'pooling' },
};

/** The CNN of examples/, which msprobe cannot record. */
async function tfjsResults(folder) {
  const record = async (name, program, script, ...args) =>
    (
      await dump({
        output: path.join(folder, name),
        command: [program, path.join(__dirname, '..', 'examples', script), ...args],
        overwrite: true,
        stdio: 'ignore',
      })
    ).output;
  const reference = await record('cnn', PYTHON, 'cnn_torch.py');
  const results = [];
  for (const [fault, { place, cause }] of Object.entries(TFJS)) {
    const { verdict, first, causes } = await compare(
      reference,
      await record(`cnn-${fault}`, process.execPath, 'cnn_tfjs.js', ...(fault ? ['--fault', fault] : [])),
    );
    results.push({
      family: 'TF.js CNN',
      precision: 'float32',
      fault,
      verdict,
      first,
      causes,
      there: first?.a === place,
      named: causes[0]?.id === cause,
      misnamed: causes.some(({ id }) => id !== cause),
    });
  }
  return results;
}

/** It is given every benefit: any tensor of the right layer counts, and for the optimizer any weight of step 2. */
function msprobeIsThere({ stage, place }, { step, name }) {
  if (stage === 'optimizer') return step === 2 && name.includes('.parameters.');
  if (stage === 'data' || stage === 'loss')
    return step === 1 && name.includes(stage === 'data' ? 'forward.0.input' : '.backward.');
  const layer = /\.(weight|bias|gamma|beta|embedding_table)$|^position$/.test(place)
    ? place.replace(/\.?\w+$/, '')
    : place;
  return step === 1 && name.startsWith(`Cell.${layer}.`);
}

async function msprobeResults(results, folder) {
  const runs = results.map(({ family, seed, optimizer, precision, fault }) =>
    runsOf({ family, seed, optimizer, precision, ...(fault && { fault }) }, folder, true),
  );
  await recordAll('record_faults.py', runs.flat(), folder, PYTHON);
  const found = ([, { output }]) => path.join(output, 'found.json');
  fs.writeFileSync(
    path.join(folder, 'pairs.json'),
    JSON.stringify(runs.filter((pair) => !fs.existsSync(found(pair))).map((pair) => pair.map(({ output }) => output))),
  );
  execFileSync(
    PYTHON,
    [path.join(__dirname, '..', 'test', 'frameworks', 'zoo', 'msprobe_peer.py'), path.join(folder, 'pairs.json')],
    { stdio: 'ignore', cwd: folder },
  );
  return results.map((result, index) => {
    const first = fs.existsSync(found(runs[index]))
      ? JSON.parse(fs.readFileSync(found(runs[index]), 'utf8'))
      : undefined;
    return {
      ...result,
      verdict: first === undefined ? 'failed' : first ? 'diverged' : 'aligned',
      there: Boolean(result.fault && first && msprobeIsThere(result.planted, first)),
      named: false,
      misnamed: false,
    };
  });
}

function scoresOf(results) {
  const [faulty, faithful] = [results.filter(({ fault }) => fault), results.filter(({ fault }) => !fault)];
  const count = (some, holds) => `${some.filter(holds).length}/${some.length}`;
  return {
    noticed: count(faulty, ({ verdict }) => verdict === 'diverged'),
    place: count(faulty, ({ there }) => there),
    cause: count(faulty, ({ named }) => named),
    'wrong cause': count(faulty, ({ misnamed }) => misnamed),
    'false alarms': count(faithful, ({ verdict }) => verdict === 'diverged'),
    'no verdict': count(results, ({ verdict }) => !['aligned', 'diverged'].includes(verdict)),
  };
}

async function main() {
  const options = {
    seed: { type: 'string', default: '3' },
    every: { type: 'string', default: '1' },
    keep: { type: 'string' },
    'no-msprobe': { type: 'boolean' },
  };
  const { values } = parseArgs({ options });
  const folder = path.resolve(values.keep ?? scratchFolder());
  fs.mkdirSync(folder, { recursive: true });
  const ours = await runFaults(casesFor(Number(values.seed), Number(values.every)), folder, PYTHON);
  const tfjs = await tfjsResults(folder);
  for (const { family, precision, fault, verdict, first, causes, there, named } of [...ours, ...tfjs])
    if (fault ? !(there && named) : verdict !== 'aligned')
      console.log(
        `${family}, ${precision}, ${fault ?? 'faithful'}: ${there ? 'found' : `${verdict} ${first?.stage ?? ''} ${first?.b ?? ''}`}, cause ${causes[0]?.id ?? 'unknown'}`,
      );
  const rows = (tool, results) =>
    ['float32', 'mixed'].map((precision) => [
      `${tool}, ${precision}`,
      scoresOf(results.filter((one) => one.precision === precision)),
    ]);
  console.table(Object.fromEntries([...rows('mg-compare', ours), ['mg-compare, TF.js', scoresOf(tfjs)]]));
  if (!values['no-msprobe']) console.table(Object.fromEntries(rows('msprobe', await msprobeResults(ours, folder))));
}

main();
