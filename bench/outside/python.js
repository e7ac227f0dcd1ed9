// Runs one of this folder's Python scripts in the venv that has the outside libraries.
const { spawn } = require('node:child_process');
const { once } = require('node:events');
const fs = require('node:fs');
const path = require('node:path');
const { pythonPath } = require('mg-align');
const { pythonOf } = require('../../scripts/venv');

const ZOO = path.join(__dirname, '..', '..', 'test', 'frameworks', 'zoo');

const environment = (paths) => ({
  ...process.env,
  PYTHONPATH: [...paths, ZOO].join(path.delimiter),
  OMP_NUM_THREADS: '1',
});

/** Rejects, with what the script wrote to stderr, if it fails. Its stdout is passed on. */
async function python(script, args, folder) {
  const options = { env: environment([pythonPath()]), cwd: folder, stdio: ['ignore', 'inherit', 'pipe'] };
  const child = spawn(pythonOf('outside'), [path.join(__dirname, script), ...args], options);
  const errors = [];
  child.stderr.on('data', (chunk) => errors.push(chunk));
  const [status] = await once(child, 'close');
  if (status !== 0) throw new Error(`${script} failed\n${Buffer.concat(errors)}`);
}

/** Gives the script its jobs in a JSON file, and one process for each family, as a family may patch MindSpore. */
async function pythonByFamily(script, jobs, folder, args = []) {
  const list = path.join(folder, `jobs-${process.pid}.json`);
  const failures = [];
  for (const family of new Set(jobs.map((job) => job.family))) {
    fs.writeFileSync(list, JSON.stringify(jobs.filter((job) => job.family === family)));
    await python(script, [list, ...args], folder).catch(({ message }) => failures.push(message));
    fs.rmSync(list);
  }
  if (failures.length > 0) throw new Error(failures.join('\n'));
}

module.exports = { environment, python, pythonByFamily };
