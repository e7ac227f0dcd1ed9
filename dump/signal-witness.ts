// Tells whether a signal was sent to this process alone, or to the command as well.
//
// The command stays in our process group, so that it can read the terminal and Ctrl-Z stops it. A signal to the group
// therefore reaches it without our help, but Node does not say how a signal was addressed. So an idle shell waits in
// the same group: a signal that it gets too was not for us alone.
import { spawn, type ChildProcessByStdio } from 'node:child_process';
import readline from 'node:readline';
import type { Readable, Writable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';

/** Slurm, systemd and pkill signal processes one by one. Signals this close together count as one. */
const SAME_SIGNAL_MS = 200;

/** Prints the name of each signal, and an empty line at the start and for each line that it reads. */
function script(signals: readonly NodeJS.Signals[]): string {
  const traps = signals.map((signal) => `trap 'caught=1; echo ${signal}' ${signal.slice('SIG'.length)}; `);
  return `${traps.join('')}echo; while :; do if read -r _; then echo; elif [ -n "$caught" ]; then caught=; else exit; fi; done`;
}

export class SignalWitness {
  private readonly shell: ChildProcessByStdio<Writable, Readable, null>;
  private readonly lastSeen = new Map<string, number>();
  private readonly waiting: (() => void)[] = [];
  private hasEnded = false;
  /** Settles once the shell is listening, or has failed to start. */
  readonly ready = new Promise<void>((resolve) => this.waiting.push(resolve));

  /** The shell carries the command's words, so that `pkill -f train.py` hits it as it hits the command and us. */
  constructor(signals: readonly NodeJS.Signals[], words: readonly string[]) {
    this.shell = spawn('/bin/sh', ['-c', script(signals), 'signal-witness', ...words], {
      env: {},
      stdio: ['pipe', 'pipe', 'ignore'],
    });
    const end = (): void => {
      this.hasEnded = true;
      for (const resolve of this.waiting.splice(0)) resolve();
    };
    this.shell.on('error', end).on('close', end).stdin.on('error', end);
    readline
      .createInterface(this.shell.stdout)
      .on('line', (line) => (line ? this.lastSeen.set(line, performance.now()) : this.waiting.shift()?.()));
  }

  /** Whether the shell has also got the signal that we have just got. */
  async alsoGot(signal: NodeJS.Signals): Promise<boolean> {
    const since = performance.now() - SAME_SIGNAL_MS;
    await sleep(SAME_SIGNAL_MS, undefined, { ref: false });
    // On a busy machine the shell may not have run yet. It reports its signals before it answers.
    if (!this.hasEnded)
      await new Promise<void>((resolve) => {
        this.waiting.push(resolve);
        this.shell.stdin.write('\n');
      });
    return (this.lastSeen.get(signal) ?? -Infinity) >= since;
  }

  close(): void {
    this.shell.kill('SIGKILL');
  }
}
