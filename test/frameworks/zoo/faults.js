// Plants the mistakes of faults.py in MindSpore ports of the families, and scores what mg-compare says of each.
const fs = require('node:fs');
const path = require('node:path');
const { compare } = require('mg-align');
const { recordAll } = require('./index');

const FAMILIES = ['resnet', 'vit', 'llama', 'lstm', 'moe', 'gnn'];
const FAULTS = [...fs.readFileSync(path.join(__dirname, 'faults.py'), 'utf8').matchAll(/^ {4}"([\w-]+)": \(/gm)].map(
  ([, name]) => name,
);
/** These are smaller than the rounding of bfloat16, or are that rounding. */
const FLOAT32_ONLY = ['tanh-gelu', 'own-gelu', 'default-epsilon', 'own-epsilon', 'hidden-cast'];

/** For one seed: each family with each optimizer and precision, faithful, a third of them twice; and each fault in every `sparseness`th family. */
function casesFor(seed, sparseness = 1) {
  const setting = (family, turn) => ({
    family,
    seed,
    optimizer: ['sgd', 'adamw'][turn % 2],
    precision: turn % 4 < 2 ? 'float32' : 'mixed',
  });
  const faithful = FAMILIES.flatMap((family, index) =>
    [0, 1, 2, 3].filter((turn) => sparseness === 1 || (turn + index + seed) % 2).map((turn) => setting(family, turn)),
  );
  const faulty = FAULTS.flatMap((fault, row) =>
    FAMILIES.flatMap((family, index) => {
      const turn = (row + 3 * index + seed) % (FLOAT32_ONLY.includes(fault) ? 2 : 4);
      return (row + index + seed) % sparseness
        ? []
        : { ...setting(family, turn | Number(fault === 'uncorrected-adam')), fault };
    }),
  );
  const again = sparseness === 1 ? faithful.filter((_, index) => index % 3 === 0) : [];
  return [...faithful, ...again.map((one) => ({ ...one, seed: seed + 1000 })), ...faulty];
}

function runsOf(one, folder, msprobe) {
  const placed = (run) => ({
    ...run,
    msprobe,
    output: path.join(folder, [...Object.values(run), msprobe && 'msprobe'].filter(Boolean).join('-')),
  });
  return [placed({ ...one, fault: undefined, framework: 'torch' }), placed({ ...one, framework: 'mindspore' })];
}

/** The layer or parameter itself; for code between layers, the layer that holds it. Any parameter will do for the optimizer. */
function isThere({ stage, place }, first) {
  if (first.step !== 1 || first.stage !== stage) return false;
  return place === null || [first.b, first.between?.parent].includes(place);
}

async function runFaults(cases, folder, python) {
  await recordAll(
    'record_faults.py',
    cases.flatMap((one) => runsOf(one, folder)),
    folder,
    python,
  );
  const results = [];
  for (const one of cases) {
    const [a, b] = runsOf(one, folder).map(({ output }) => output);
    const planted = JSON.parse(fs.readFileSync(path.join(b, 'planted.json'), 'utf8'));
    if (!planted) continue;
    const { verdict, first, causes } = await compare(a, b);
    const cause = causes[0]?.id;
    results.push({
      ...one,
      planted,
      verdict,
      first,
      causes,
      there: Boolean(one.fault && first && isThere(planted, first)),
      named: cause !== undefined && cause === planted.cause,
      misnamed: cause !== undefined && cause !== planted.cause,
    });
  }
  return results;
}

module.exports = { casesFor, runFaults, runsOf };
