// What the reader of a verdict on two runs should also know, and what to run next.
import { SETTINGS } from '../../src/frameworks/layer-settings';
import { profileOf } from '../../src/frameworks/profiles';
import { shellWord } from '../../src/printable';
import { ITERATIONS, type Metrics } from '../../src/run/metrics';
import type { Run } from '../../src/run/reader';
import type { Check, Comparison, Finding } from '../model/result';
import type { StepPair } from '../model/step-pair';

/** Limits above this hide faults that people care about. */
const BLUNT = 0.02;
const DRIFTED = 1e-4;

/** What is missing from one run. */
export function gapsIn(run: Run, side: 'A' | 'B'): Finding[] {
  const notes = new Map(run.ranks.flatMap((rank) => rank.manifest.notes).map(({ code, message }) => [code, message]));
  const findings = [...notes.values()].map((message) => ({ id: 'partial', message: `${side}: ${message}` }));
  const { status, steering = [] } = run.manifest;
  if (steering.length > 0)
    findings.push({ id: 'steered', message: `${side} was changed by mg-dump: ${steering.join(', ')}` });
  return status
    ? [{ id: 'failed', message: `${side}: the command ended with status ${status}` }, ...findings]
    : findings;
}

/** The first pair of layers whose recorded settings differ. */
export function settingsFindings(pairs: StepPair, frameworks: { a: string; b: string }): Finding[] {
  for (const [a, b] of pairs.counterparts) {
    for (const [name, read] of Object.entries(SETTINGS)) {
      const [x, y] = [read(a.settings, profileOf(frameworks.a)), read(b.settings, profileOf(frameworks.b))];
      const differ = typeof x === 'number' && typeof y === 'number' ? Math.abs(x - y) > 1e-6 * Math.abs(x) : x !== y;
      if (a.kind && a.kind === b.kind && x !== undefined && y !== undefined && differ) {
        return [
          { id: 'settings', message: `${a.name}: ${name} is ${x} in A, ${y} in B, too close to show in these steps` },
        ];
      }
    }
  }
  return [];
}

/** The first fixpoint that took the runs different numbers of rounds. Rounding can do that; its result is what counts. */
export function iterationFindings(a: Metrics, b: Metrics): Finding[] {
  for (const [name, counts] of a.columns) {
    for (const [step, rounds] of name.startsWith(ITERATIONS) ? counts : []) {
      const other = b.columns.get(name)?.get(step) ?? rounds;
      if (other !== rounds)
        return [
          {
            id: 'iterations',
            message: `${name.slice(ITERATIONS.length)} settles in round ${rounds} in A, ${other} in B (step ${step})`,
          },
        ];
    }
  }
  return [];
}

/** For runs that agree: where they differed without effect, and how small a fault could have hidden. */
export function agreementFindings(checks: readonly Check[], combined: boolean): Finding[] {
  const findings: Finding[] = [];
  const harmless = checks.filter(({ status }) => status === 'harmless');
  if (harmless[0]) {
    const others = new Set(harmless.map(({ a }) => a)).size - 1;
    const place = `${harmless[0].a} (${harmless[0].kind.replace('_', ' ')})${others ? ` and ${others} more` : ''}`;
    findings.push({ id: 'harmless', message: `differs in form, with no effect on what follows: ${place}` });
  }
  const loose = [...new Set(checks.filter(({ measure }) => measure === 'statistics').map(({ a }) => a))];
  if (loose[0]) {
    const others = loose.length > 1 ? ` and ${loose.length - 1} more` : '';
    findings.push({
      id: 'statistics',
      message: `${combined ? 'split over ranks' : 'fused or stored transposed on one side'}, so compared by statistics only: ${loose[0]}${others}`,
    });
  }
  const start = checks.filter(({ kind, step }) => kind === 'param' && step === checks[0]?.step && step > 1);
  const drift = start.map(({ error }) => error ?? 0).sort((x, y) => x - y)[start.length >> 1] ?? 0;
  if (drift > DRIFTED) {
    findings.push({
      id: 'drifted',
      message: `the weights already differ by ${drift.toExponential(1)} in step ${start[0]!.step}; record steps 1 and 2 to see why`,
    });
  }
  const [outputs = 0, gradients = 0] = ['output', 'grad'].map((wanted) => {
    const limits = checks
      .filter(({ kind, step }) => kind === wanted && step === checks[0]?.step)
      .map(({ limit }) => limit);
    return limits.sort((x, y) => x - y)[limits.length >> 1];
  });
  if (outputs > BLUNT) {
    const percent = (limit: number): string => (limit < 1 ? `${Math.round(100 * limit)}%` : 'over 100%');
    const also = gradients ? `, and ${percent(gradients)} on gradients` : '';
    findings.push({
      id: 'blunt',
      message: `the typical limit is ${percent(outputs)} on outputs${also}; float32 would show smaller faults`,
    });
  }
  return findings;
}

function rerun(run: Run, suffix: string, options: string[]): string {
  const { seed, command, replayed, steering = [] } = run.manifest;
  const changes = [
    ...(replayed ? ['--replay', replayed] : []),
    ...steering.filter((name) => name !== 'weights' && name !== 'batches').map((name) => `--${name}`),
  ];
  const output = `${run.path.replace(/[\\/]+$/, '')}-${suffix}`;
  return [
    'mg-dump',
    '-o',
    output,
    ...options,
    ...changes,
    ...(seed === null ? [] : ['--seed', String(seed)]),
    '--',
    ...command,
  ]
    .map(shellWord)
    .join(' ');
}

/** The recordings that would say more about `focus`. */
export function nextStep(
  a: Run,
  b: Run,
  focus: Check | null,
  steps: readonly number[],
  explained: boolean,
): Comparison['next'] {
  if (!focus) return null;
  if (!steps.includes(focus.step)) {
    const options = ['--steps', focus.step > 1 ? `${focus.step - 1}-${focus.step}` : '1'];
    return { why: `record step ${focus.step} in detail`, commands: [a, b].map((run) => rerun(run, 'detail', options)) };
  }
  const parent = explained || a.manifest.level === 'ops' ? undefined : focus.between?.parent;
  if (parent && [a, b].every(({ manifest }) => profileOf(manifest.framework?.name).recordsOperations)) {
    const holderOf = (run: Run, name: string): string[] => {
      const own = run.manifest.layers.find((one) => one.name === name);
      const holder = run.manifest.layers.find((one) => one.name === (focus.between?.before ? own?.parent : name));
      return holder?.parent && !/[*?[]/.test(holder.name) ? ['--include', holder.name] : [];
    };
    const commands = (
      [
        [a, focus.a],
        [b, focus.b],
      ] as const
    ).map(([run, name]) =>
      rerun(run, 'ops', ['--level', 'ops', '--steps', String(focus.step), ...holderOf(run, name)]),
    );
    return { why: `to see the operations in ${parent}`, commands };
  }
  if (focus.detail || focus.kind === 'metric') return null;
  const layerOf = (run: Run, name: string): string[] => {
    const layer = run.manifest.layers.find((one) => one.name === name || Object.values(one.parameters).includes(name));
    return layer?.parent && !focus.between && !/[*?[]/.test(layer.name) ? ['--include', layer.name] : [];
  };
  const options = ['--level', 'tensors', '--steps', String(focus.step)];
  return {
    why: 'to see the values',
    commands: [
      rerun(a, 'full', [...options, ...layerOf(a, focus.a)]),
      rerun(b, 'full', [...options, ...layerOf(b, focus.b)]),
    ],
  };
}
