// How often mg-compare is right, and how close faithful runs come to its limits.
// Usage: node bench/verdicts.js [--seeds 1-6] [--keep FOLDER] [--only GROUP]
const fs = require('node:fs');
const os = require('node:os');
const path = require('node:path');
const { parseArgs } = require('node:util');
const { PYTHON } = require('../scripts/venv');
const { MODELS, pairOf, runZoo } = require('../test/frameworks/zoo');

const LONG = { steps: 150, detail: '1,2,100' };
const GROUPS = {
  'faithful, MindSpore': {},
  'faithful, float64': { framework: 'torch', precision: 'float64' },
  'faithful, bfloat16': { framework: 'torch', precision: 'bfloat16' },
  'faithful, 150 steps': LONG,
  'a layer is 0.01% off': { fault: 'forward', size: 1e-4 },
  'a backward pass is 1% off': { fault: 'backward', size: 1e-2 },
  'a weight is 0.01% off': { fault: 'weight', size: 1e-4 },
  'no weight decay': { fault: 'decay' },
  'bfloat16, a layer is 20% off': { framework: 'torch', precision: 'bfloat16', fault: 'forward', size: 0.2 },
  'bfloat16, a backward pass is doubled': { framework: 'torch', precision: 'bfloat16', fault: 'backward', size: 1 },
};

/** The largest share of its limit that a layer's output or a weight's gradient used. */
function closest({ checks }) {
  const judged = checks.filter(({ kind, status }) => status === 'ok' && ['output', 'grad', 'loss'].includes(kind));
  return judged.reduce((most, { error, limit }) => Math.max(most, error / limit || 0), 0);
}

async function main() {
  const options = { seeds: { type: 'string', default: '1-6' }, keep: { type: 'string' }, only: { type: 'string' } };
  const { seeds, keep, only = '' } = parseArgs({ options }).values;
  const [from, to = from] = seeds.split('-').map(Number);
  const folder = keep ?? fs.mkdtempSync(path.join(os.tmpdir(), 'mg-zoo-'));
  fs.mkdirSync(folder, { recursive: true });
  const table = {};
  for (const [group, setting] of Object.entries(GROUPS).filter(([name]) => name.includes(only))) {
    const count = setting === LONG ? Math.ceil((to - from + 1) / 3) : to - from + 1;
    const pairs = MODELS.flatMap((model) => Array.from({ length: count }, (_, i) => pairOf(model, from + i, setting)));
    const results = await runZoo(pairs, folder, PYTHON);
    const row = { pairs: results.length, right: 0, misplaced: 0, aligned: 0, diverged: 0, inconclusive: 0 };
    for (const { pair, planted, comparison, outcome } of results) {
      row[outcome]++;
      const { first, reason } = comparison;
      const found = first
        ? `step ${first.step} ${first.stage} ${first.b} ${first.kind} ${first.error} > ${first.limit}`
        : reason;
      if (outcome !== 'right') console.error(`${group}: ${pair.model} ${pair.seed} ${planted}: ${outcome}, ${found}`);
    }
    if (!setting.fault) row['of limit'] = Number(Math.max(...results.map((one) => closest(one.comparison))).toFixed(2));
    table[group] = row;
  }
  console.table(table);
  if (!keep) fs.rmSync(folder, { recursive: true });
}

main();
