// Gives mg-align the two commands of each pair, with no option but the output folder, and judges its first fault.
const path = require('node:path');
const { investigate } = require('mg-align');
const { pythonOf } = require('../../scripts/venv');
const { environment } = require('./python');
const { runsOf } = require('./record');
const { judged } = require('./score');

/** Pairs with one reference share a folder, so that mg-align uses its runs of A again. */
async function investigateOne(pair, folder, seed) {
  const runs = runsOf(pair, folder, seed);
  const [a, b] = runs.map((run) => [pythonOf('outside'), path.join(__dirname, 'train.py'), ...run.arguments]);
  const options = { output: `${runs[0].output}-investigated`, cwd: folder, env: environment([]) };
  return investigate(a, b, options).catch(({ message }) => ({ verdict: 'failed', reason: message }));
}

/** A pair takes about a minute, so each is printed as it ends. */
async function investigateAll(pairs, folder, seed) {
  const results = [];
  for (const pair of pairs) {
    const result = judged(pair, await investigateOne(pair, folder, seed));
    const { faults = [], experiments = [] } = result.comparison;
    const found = faults.map(
      ({ causes, confirmed }) => `${causes[0]?.id ?? 'unknown'}${confirmed ? '' : ' (not confirmed)'}`,
    );
    const cause = result.causeOutcome ? `, ${result.causeOutcome} cause` : '';
    console.log(`${pair.name}: ${result.outcome}${cause}, ${experiments.length} launches [${found.join(', ')}]`);
    results.push(result);
  }
  return results;
}

module.exports = { investigateAll };
