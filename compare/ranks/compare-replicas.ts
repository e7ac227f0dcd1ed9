// Compares the ranks of one run with each other.
import { InputError } from '../../src/errors';
import { runIn } from '../../src/run/reader';
import type { Comparison } from '../model/result';
import { unchecked } from '../verdict/account';
import { conclude } from '../verdict/conclude';
import { coverageOf } from '../verdict/summary';
import { checkReplicas, digestsOf, unsynchronised } from './replicas';
import { missingRanks, ranksLeftOut } from './world';

/** Checks that the ranks of a run which share a parameter keep it the same. */
export function compareReplicas(folder: string): Comparison {
  const run = runIn(folder);
  if (!run || run.ranks.length < 2) throw new InputError('B', 'is missing, as in: mg-compare run-a run-b');
  const digests = digestsOf(run);
  const { first, replicated } = checkReplicas(digests);
  const missing = missingRanks(run);
  const gaps = [missing, replicated === 0 && 'no two ranks hold the same parameter'].flatMap((message) =>
    message ? unchecked('rank', [], message) : [],
  );
  const unrecorded = ranksLeftOut(run);
  if (unrecorded) gaps.push(unrecorded);
  const side = { path: folder, kind: 'run', framework: run.manifest.framework?.name } as const;
  return conclude({
    account: { checked: { parameter: replicated, rank: run.ranks.length }, harmless: [], unchecked: gaps },
    first: first?.check ?? null,
    causes: first ? [unsynchronised(first, 'the script')] : [],
    findings: [
      { id: 'replicas', message: `only the ${run.ranks.length} ranks' parameters were compared, with each other` },
    ],
    coverage: coverageOf(replicated, [], []),
    steps: [...new Set(digests.map(({ step }) => step))].sort((x, y) => x - y),
    context: [],
    a: side,
    b: side,
    checks: first ? [first.check] : [],
  });
}
