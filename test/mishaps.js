// Kills and full disks, for the tests of what is left after them.
const { spawn } = require('node:child_process');
const { once } = require('node:events');
const fs = require('node:fs');
const { setTimeout } = require('node:timers/promises');
const { fingerprint, openRun } = require('mg-align');
const { commandFile, mgCompare, run } = require('./helpers');

/** Kills a command and all that it started, `delay` ms after `hasBegun` first holds. */
async function killed(name, args, hasBegun, delay, options) {
  const child = spawn(process.execPath, [commandFile(name), ...args], { detached: true, stdio: 'ignore', ...options });
  const ended = once(child, 'exit');
  while (child.exitCode === null && !hasBegun()) await setTimeout(1);
  await setTimeout(delay);
  if (child.exitCode === null) process.kill(-child.pid, 'SIGKILL');
  await ended;
}

/** A write that would make a file longer than this fails, as on a full disk. */
const withRoomFor = (kilobytes, name, args, options) =>
  run(
    'bash',
    ['-c', `ulimit -f ${kilobytes} && exec "$@"`, '-', process.execPath, commandFile(name), ...args],
    options,
  );

/** All that can be read of `folder` is what the undisturbed run has. Returns the number of steps in detail. */
async function expectPartOf(folder, whole) {
  if (!fs.existsSync(`${folder}/manifest.json`)) return 0;
  const [[own], [all]] = [folder, whole].map((one) => openRun(one).ranks);
  const described = (rows) => rows.map(({ kind, name, l2 }) => `${kind} ${name} ${l2}`);
  for (const step of own.steps) {
    expect(described(own.rows(step))).toEqual(described(all.rows(step)));
    for (const row of own.rows(step).filter(({ file }) => file))
      expect((await fingerprint(await own.tensor(step, row))).max).toBe(row.max);
  }
  const losses = (rank) => [...(rank.metrics().columns.get('loss') ?? [])];
  expect(losses(own)).toEqual(losses(all).slice(0, losses(own).length));
  return own.steps.length;
}

/** What a kill has left never diverges from the undisturbed run, and is aligned only if no step is missing. */
async function expectVerdictOnRest(folder, whole) {
  const inDetail = await expectPartOf(folder, whole);
  const length = (one) => openRun(one).ranks[0].metrics().columns.get('loss')?.length ?? 0;
  const isComplete = inDetail > 0 && length(folder) === length(whole);
  expect(isComplete ? [0, 2] : [2]).toContain(mgCompare([whole, folder]).status);
}

module.exports = { expectPartOf, expectVerdictOnRest, killed, withRoomFor };
