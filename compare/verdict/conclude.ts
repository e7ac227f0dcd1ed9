// The one constructor of a result.
import type { Comparison } from '../model/result';
import { decidingGap, verdictOf } from './account';
import { contextOf, earliest, noMetrics } from './summary';

/** What a comparison of any kind of input has found. What it leaves out is empty, or follows from the checks. */
export type Outcome = Pick<Comparison, 'a' | 'b' | 'account' | 'first' | 'checks' | 'coverage'> &
  Partial<Omit<Comparison, 'schema' | 'verdict' | 'reason'>>;

export function conclude(outcome: Outcome): Comparison {
  const { account, checks, causes = [], findings = [], metrics = noMetrics(), steps = [] } = outcome;
  const gap = decidingGap(account, outcome.first !== null);
  const first = gap ? null : outcome.first;
  // A difference between two unrelated models is not worth showing.
  const isVoid = outcome.first !== null && first === null;
  const { a, b, coverage, faults, pattern, config, samples, layers, curves } = outcome;
  return {
    schema: 1,
    verdict: verdictOf(account, outcome.first !== null),
    reason: gap?.message ?? null,
    first,
    causes: first ? causes : [],
    faults: first ? faults : undefined,
    findings,
    account,
    coverage,
    metrics,
    pattern: gap ? undefined : pattern,
    config,
    samples,
    steps,
    stages: isVoid ? {} : (outcome.stages ?? {}),
    context: isVoid ? [] : (outcome.context ?? contextOf(checks, first ?? earliest(checks, 'doubtful'))),
    next: gap?.next ?? (isVoid ? null : (outcome.next ?? null)),
    a,
    b,
    checks,
    layers,
    curves,
  };
}
