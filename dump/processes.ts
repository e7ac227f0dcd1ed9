// Finds the training script behind a launch script. It reads /proc, so on other systems than Linux it finds nothing.
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';

const SHELL = /^(a|ba|da|k|z)?sh$/;

interface Process {
  pid: number;
  parent: number;
  catches(signal: NodeJS.Signals): boolean;
  ignores(signal: NodeJS.Signals): boolean;
}

function orNothing<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch {
    return undefined; // The process has ended, or there is no /proc.
  }
}

/** Undefined if it has ended, even if its parent has yet to collect it. */
export function runningProcess(pid: number): Process | undefined {
  const status = orNothing(() => fs.readFileSync(`/proc/${pid}/status`, 'utf8'));
  const field = (name: string): string => new RegExp(`^${name}:\\s*(\\w+)`, 'm').exec(status!)?.[1] ?? '0';
  if (!status || field('State') === 'Z') return undefined;
  const isIn = (mask: string, signal: NodeJS.Signals): boolean =>
    ((BigInt(`0x${field(mask)}`) >> BigInt(os.constants.signals[signal] - 1)) & 1n) === 1n;
  return {
    pid,
    parent: Number(field('PPid')),
    catches: (signal) => isIn('SigCgt', signal),
    ignores: (signal) => isIn('SigIgn', signal),
  };
}

export function groupOf(pid: number): number | undefined {
  const stat = orNothing(() => fs.readFileSync(`/proc/${pid}/stat`, 'utf8'));
  return stat === undefined ? undefined : Number(stat.replace(/^.*\) /s, '').split(' ')[2]);
}

const linkOf = (pid: number, name: string): string => orNothing(() => fs.readlinkSync(`/proc/${pid}/${name}`)) ?? '';
const programOf = (pid: number): string => path.basename(linkOf(pid, 'exe'));

/** A shell makes its `&` jobs ignore SIGQUIT and read /dev/null. Node undoes the first, so there we go by the second. */
function isBackgroundJob(job: Process): boolean {
  if (programOf(job.pid) !== 'node') return job.ignores('SIGQUIT');
  return linkOf(job.pid, 'fd/0') === os.devNull && linkOf(job.parent, 'fd/0') !== os.devNull;
}

/**
 * Who must be sent a signal that is meant for the command `pid`. A shell passes none on, so its children are included.
 * Any other program looks after its own: torchrun stops its ranks, and a script needs its data workers while it saves.
 */
export function recipients(pid: number, signal: NodeJS.Signals): number[] {
  if (!SHELL.test(programOf(pid))) return [pid];
  const all = fs.readdirSync('/proc').flatMap((name) => (/^\d+$/.test(name) && runningProcess(Number(name))) || []);
  // `trap 'kill $job' TERM; python train.py & wait` does pass it on.
  const hasTrap = runningProcess(pid)?.catches(signal);
  const children = all.filter((one) => one.parent === pid && !(hasTrap && isBackgroundJob(one)));
  return [pid, ...children.flatMap((child) => recipients(child.pid, signal))];
}
