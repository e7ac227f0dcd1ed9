// Compares the ranks of one run with each other.
import { InputError } from '../../src/errors';
import { runIn } from '../../src/run/reader';
import type { Comparison } from '../model/result';
import { coverageOf, noMetrics } from '../verdict/summary';
import { checkReplicas, digestsOf, unsynchronised } from './replicas';
import { missingRanks } from './world';

/** Checks that the ranks of a run which share a parameter keep it the same. */
export function compareReplicas(folder: string): Comparison {
  const run = runIn(folder);
  if (!run || run.ranks.length < 2) throw new InputError('B', 'is missing, as in: mg-compare run-a run-b');
  const digests = digestsOf(run);
  const { first, replicated } = checkReplicas(digests);
  const reason = first ? null : (missingRanks(run) ?? (replicated > 0 ? null : 'no two ranks hold the same parameter'));
  const side = { path: folder, kind: 'run', framework: run.manifest.framework?.name } as const;
  return {
    schema: 1,
    verdict: first ? 'diverged' : reason ? 'inconclusive' : 'aligned',
    reason,
    first: first?.check ?? null,
    causes: first ? [unsynchronised(first, 'the script')] : [],
    findings: [
      { id: 'replicas', message: `only the ${run.ranks.length} ranks' parameters were compared, with each other` },
    ],
    coverage: coverageOf(replicated, [], []),
    metrics: noMetrics(),
    steps: [...new Set(digests.map(({ step }) => step))].sort((x, y) => x - y),
    stages: {},
    context: [],
    next: null,
    a: side,
    b: side,
    checks: first ? [first.check] : [],
  };
}
