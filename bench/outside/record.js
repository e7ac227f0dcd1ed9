// Records both sides of each case into a folder, unless they are there already.
const fs = require('node:fs');
const path = require('node:path');
const { pythonByFamily } = require('./python');

/** The reference's run and the port's: where each goes, and the arguments of train.py that make it. */
function runsOf({ family, architecture, optimizer, steps, fault, published }, folder, seed) {
  const run = (framework, variant, ...more) => ({
    family,
    output: path.join(folder, `seed${seed}`, architecture, `${variant}-${optimizer}-${steps}`),
    arguments: [framework, architecture, '--optimizer', optimizer, '--steps', `${steps}`, '--seed', `${seed}`, ...more],
  });
  const reference = run('torch', 'reference');
  if (fault) return [reference, run('mindspore', fault, '--fault', fault)];
  return [reference, published ? run('mindspore', 'published', '--published') : run('mindspore', 'faithful')];
}

const isRecorded = ({ output }) => fs.existsSync(`${output}.done`);

/** Returns the cases, each with the folders `a` and `b`, and `failed`, the log of a side that could not be recorded. */
async function record(cases, folder, { seed = 0, script = 'record.py' } = {}) {
  const pairs = cases.map((one) => runsOf(one, folder, seed));
  const missing = [...new Map(pairs.flat().map((run) => [run.output, run])).values()].filter((run) => !isRecorded(run));
  for (const { output } of missing) fs.mkdirSync(path.dirname(output), { recursive: true });
  await pythonByFamily(script, missing, folder);
  return pairs.map((pair, index) => {
    const failed = pair.find((run) => !isRecorded(run));
    return { ...cases[index], a: pair[0].output, b: pair[1].output, failed: failed && `${failed.output}.log` };
  });
}

module.exports = { record, runsOf };
