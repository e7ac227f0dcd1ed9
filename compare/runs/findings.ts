// What the reader of a verdict on two runs should also know.
import { ITERATIONS, type Metrics } from '../../src/run/metrics';
import type { Run } from '../../src/run/reader';
import type { Check, Finding } from '../model/result';

/** Limits above this hide faults that people care about. */
const BLUNT = 0.02;
/** Losses this far apart look different on a chart, so "aligned" needs a word of explanation. */
const NOTICEABLE = 0.01;
/** Weights further apart than this have more than rounding between them. */
const DRIFTED = 1e-4;

/** What is missing from one run. */
export function recordingFindings(run: Run, side: 'A' | 'B'): Finding[] {
  const notes = new Map(run.ranks.flatMap((rank) => rank.manifest.notes).map(({ code, message }) => [code, message]));
  const findings = [...notes.values()].map((message) => ({ id: 'partial', message: `${side}: ${message}` }));
  const { status, steering = [] } = run.manifest;
  if (steering.length > 0)
    findings.push({ id: 'steered', message: `${side} was changed by mg-dump: ${steering.join(', ')}` });
  return status
    ? [{ id: 'failed', message: `${side}: the command ended with status ${status}` }, ...findings]
    : findings;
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
  const loss = checks.find(
    ({ kind, a, status, error }) => kind === 'metric' && a === 'loss' && status === 'ok' && error! > NOTICEABLE,
  );
  if (loss && outputs <= BLUNT)
    findings.push({
      id: 'sensitive',
      message: `this model magnifies rounding: the losses are ${(100 * loss.error!).toPrecision(2)}% apart in step ${loss.step}, which the drift before it explains`,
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
