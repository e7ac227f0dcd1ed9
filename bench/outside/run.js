// The outside benchmark: how often mg-compare is right about ports that other people wrote, beside msprobe.
// Usage: node bench/outside/run.js [--keep FOLDER] [--only REGEX] [--family NAME] [--unseen] [--quick] [--seed 0]
//                                  [--sample N] [--msprobe | --truth | --investigate]
// It needs `node scripts/venv.js outside`. --truth checks the right answers themselves, and runs neither tool.
// --investigate runs mg-align, at about a minute a pair; --sample draws N of the pairs by the seed.
// A kept recording is not made again, so delete it after changing its model, its fault or the probe.
const fs = require('node:fs');
const path = require('node:path');
const { parseArgs } = require('node:util');
const seedrandom = require('seedrandom');
const { scratchFolder } = require('../timing');
const { cases, record, score, tally } = require('.');
const { investigateAll } = require('./investigate');
const { scoreMsprobe } = require('./msprobe');
const { pythonByFamily } = require('./python');

const OPTIONS = {
  keep: { type: 'string' },
  only: { type: 'string' },
  family: { type: 'string', multiple: true },
  seed: { type: 'string', default: '0' },
  unseen: { type: 'boolean' },
  quick: { type: 'boolean' },
  msprobe: { type: 'boolean' },
  truth: { type: 'boolean' },
  investigate: { type: 'boolean' },
  sample: { type: 'string' },
};

function sampled(all, { sample, seed }) {
  if (sample === undefined) return all;
  const random = seedrandom(seed);
  const shuffled = all.map((one) => [random(), one]).sort(([x], [y]) => x - y);
  return shuffled.slice(0, Number(sample)).map(([, one]) => one);
}

function show(tool, results) {
  for (const { name, outcome, said, expected, causeOutcome, comparison } of results) {
    const wanted = expected ? `; expected step ${expected.step} ${expected.stage} ${expected.place}` : '';
    if (outcome !== 'right') console.log(`${name}: ${outcome}: ${said}${wanted}`);
    else if (causeOutcome && causeOutcome !== 'right')
      console.log(`${name}: ${causeOutcome} cause: ${comparison.causes[0]?.id ?? 'none'}; expected ${expected.cause}`);
  }
  const parts = { tuned: results.filter(({ unseen }) => !unseen), unseen: results.filter(({ unseen }) => unseen) };
  const rows = Object.entries(parts).filter(([, some]) => some.length > 0);
  console.table(Object.fromEntries(rows.map(([part, some]) => [`${tool}, ${part}`, tally(some)])));
}

async function main() {
  const { values } = parseArgs({ options: OPTIONS });
  const folder = path.resolve(values.keep ?? scratchFolder());
  fs.mkdirSync(folder, { recursive: true });
  const chosen = sampled(await cases(folder, { ...values, families: values.family }), values);
  if (chosen.length === 0) throw new Error('no case matches');
  if (values.truth) return pythonByFamily('truth.py', chosen, folder, [values.seed]);
  if (values.investigate) return show('mg-align', await investigateAll(chosen, folder, values.seed));
  show('mg-compare', await score(await record(chosen, folder, { seed: values.seed })));
  if (values.msprobe) show('msprobe', await scoreMsprobe(chosen, path.join(folder, 'msprobe'), values.seed));
}

main().catch(({ message }) => {
  console.error(message);
  process.exitCode = 1;
});
