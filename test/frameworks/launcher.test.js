// What mg-dump does around a Python command. ../dump-launcher.test.js has what needs only Node.
const fs = require('node:fs');
const path = require('node:path');
const { openRun } = require('mg-align');
const { pythonPath } = require('mg-align/dump');
const { column, commandFile, fixture, mgDump, run, scratch } = require('../helpers');
const { env, PYTHON, SCRIPTS } = require('./helpers');

const at = scratch();
const lossesIn = (folder) => column(openRun(folder).ranks[0], 'loss');

test('in a terminal the script reads input, gets each SIGINT once, and stops for Ctrl-Z', () => {
  const dump = [process.execPath, commandFile('mg-dump'), '-o', 'terminal'];
  const { stdout, stderr } = run(PYTHON, [path.join(SCRIPTS, 'in_terminal.py'), ...dump], { cwd: at(), env });
  expect(stderr).toBe('');
  expect(JSON.parse(stdout)).toEqual({ 'Ctrl-C': 1, kill: 1, 'after Ctrl-Z': 'T', 'after fg': 0 });
});

test('a launch script that sets PYTHONPATH keeps both its own folder and the probe', () => {
  fs.mkdirSync(at('src'));
  fs.writeFileSync(at('src', 'sitecustomize.py'), 'MINE = 7');
  fs.writeFileSync(
    at('check.py'),
    'import sys, sitecustomize; print(sitecustomize.MINE, "mg_align._boot" in sys.modules)',
  );
  const launches = [
    'export PYTHONPATH=src; python check.py',
    'export PYTHONPATH=src:$PYTHONPATH; "$REAL" check.py',
    'PATH=$BIN:$PATH; PYTHONPATH=src python check.py',
    'env PYTHONPATH=src nohup python3 check.py',
    `sh -c 'PYTHONPATH=src python check.py'`,
    `python -c 'import os, subprocess, sys; subprocess.run([sys.executable, "check.py"], env={**os.environ, "PYTHONPATH": "src"})'`,
  ];
  const BIN = path.dirname(PYTHON);
  const { stdout } = mgDump(['-o', at('launched'), '--', 'bash', '-ec', launches.map((one) => `(${one})`).join('\n')], {
    cwd: at(),
    env: { ...env, BIN, REAL: PYTHON, PATH: `${BIN}${path.delimiter}${env.PATH}` },
  });
  expect(stdout).toBe('7 True\n'.repeat(launches.length));
});

test('start(overwrite=True) keeps the old run until the first training step', () => {
  const { stdout, stderr } = run(PYTHON, [path.join(SCRIPTS, 'overwrites.py')], {
    cwd: at(),
    env: { ...env, PYTHONPATH: pythonPath() },
  });
  expect(stderr).toMatch(/RuntimeError: dies between.*\n$/);
  expect(JSON.parse(stdout)).toEqual({
    started: [[1, 1, 1]],
    'stopped without a step': [[1, 1, 1]],
    training: [[2, 2]],
    entries: ['batches', 'manifest.json', 'rank_0', 'step_1', 'step_2'],
  });
  expect(lossesIn(at('run'))).toEqual([2, 2]);
});

/** Starts three ranks at once, which record a loss without a framework. */
const THREE_RANKS = [
  'sh',
  '-c',
  'for rank in 0 1 2; do RANK=$rank WORLD_SIZE=3 "$0" -c "$1" & done; wait',
  PYTHON,
  'import os, mg_align; mg_align.metric("loss", 10 + int(os.environ["RANK"])); mg_align.step()',
];
const lossOfEachRank = (folder) => openRun(folder).ranks.map((rank) => [rank.rank, ...column(rank, 'loss')]);

test('--overwrite with several ranks leaves none of the old ones', () => {
  fs.cpSync(fixture('runs', 'pytorch'), at('ranks'), { recursive: true });
  for (const rank of [1, 5]) fs.cpSync(at('ranks', 'rank_0'), at('ranks', `rank_${rank}`), { recursive: true });
  expect(mgDump(['-o', at('ranks'), '--overwrite', '--', ...THREE_RANKS], { env }).status).toBe(0);
  expect(fs.readdirSync(at('ranks'))).toEqual(['manifest.json', 'rank_0', 'rank_1', 'rank_2']);
  expect(lossOfEachRank(at('ranks'))).toEqual([
    [0, 10],
    [1, 11],
    [2, 12],
  ]);
});
