// Records pairs of runs of the zoo's models, faithful or with a planted fault, and says what mg-compare made of each.
const { execFile } = require('node:child_process');
const fs = require('node:fs');
const path = require('node:path');
const { promisify } = require('node:util');
const { compare, pythonPath } = require('mg-align');

const MODELS = ['mlp', 'regressor', 'cnn', 'resnet', 'autoencoder', 'decoder', 'encoder', 'recurrent'];
const OPTIMIZERS = ['sgd', 'adamw', 'adam'];

/** The stage at which each kind of fault must be found. */
const STAGES = { weight: 'weights', forward: 'forward', backward: 'backward', decay: 'optimizer' };

/** A is always PyTorch in float32. `framework`, `precision`, `fault` and `size` describe B. */
function pairOf(model, seed, options = {}) {
  const optimizer = OPTIMIZERS[(seed + MODELS.indexOf(model)) % OPTIMIZERS.length];
  return { model, seed, optimizer, steps: 4, framework: 'mindspore', precision: 'float32', ...options };
}

function runsOf(pair, folder) {
  const { model, seed, optimizer, steps, detail } = pair;
  const a = { model, seed, optimizer, steps, detail, framework: 'torch', precision: 'float32' };
  const placed = (run) => ({ ...run, output: path.join(folder, Object.values(run).filter(Boolean).join('-')) });
  return [placed(a), placed(pair)];
}

/** Has `script` record the runs that are not there yet, one process for each framework. */
async function recordAll(script, all, folder, python) {
  const runs = new Map(all.map((run) => [run.output, run]));
  const missing = [...runs.values()].filter(({ output }) => !fs.existsSync(path.join(output, 'planted.json')));
  const env = { ...process.env, PYTHONPATH: pythonPath(), OMP_NUM_THREADS: '1' };
  await Promise.all(
    ['torch', 'mindspore'].map((framework) => {
      const list = path.join(folder, `${framework}.json`);
      fs.writeFileSync(list, JSON.stringify(missing.filter((run) => run.framework === framework)));
      const options = { env, cwd: folder, maxBuffer: 1 << 26 };
      return promisify(execFile)(python, [path.join(__dirname, script), framework, list], options);
    }),
  );
}

/** "right" if the verdict and the place are, "misplaced" if only the verdict is, otherwise the wrong verdict. */
function outcomeOf({ fault }, { verdict, first }, planted) {
  if (verdict !== (fault ? 'diverged' : 'aligned')) return verdict;
  if (!fault) return 'right';
  const there = planted === null || first.b === planted || first.b.replace(/\.\w+$/, '') === planted;
  // Adam's first update is the gradient's sign, which a little decay added to it does not change.
  return there && first.stage === STAGES[fault] && first.step <= (fault === 'decay' ? 2 : 1) ? 'right' : 'misplaced';
}

async function runZoo(pairs, folder, python) {
  await recordAll(
    'train.py',
    pairs.flatMap((pair) => runsOf(pair, folder)),
    folder,
    python,
  );
  const results = [];
  for (const pair of pairs) {
    const [a, b] = runsOf(pair, folder).map(({ output }) => output);
    const comparison = await compare(a, b);
    const planted = JSON.parse(fs.readFileSync(path.join(b, 'planted.json'), 'utf8'));
    results.push({ pair, planted, comparison, outcome: outcomeOf(pair, comparison, planted) });
  }
  return results;
}

module.exports = { MODELS, pairOf, recordAll, runZoo };
