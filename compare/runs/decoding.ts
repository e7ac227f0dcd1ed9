// Recognises two decoding loops of which only one keeps a cache. From the second call on, that one feeds its model the
// newest token alone and the other the whole sequence, so their batches differ although neither is wrong.
import type { Run } from '../../src/run/reader';
import type { Check, Gap } from '../model/result';
import { obstacle } from '../verdict/account';
import { earliest } from '../verdict/summary';

/** The side that has one position along an axis where the other has several, if the shapes differ in nothing else. */
function shorterSide({ tensorA, tensorB }: Check): 'A' | 'B' | undefined {
  const [a, b] = [tensorA?.shape ?? [], tensorB?.shape ?? []];
  const [axis, ...others] = [...a.keys()].filter((one) => a[one] !== b[one]);
  // The first of several axes counts samples, not positions.
  if (a.length !== b.length || axis === undefined || others.length > 0 || (axis === 0 && a.length > 1))
    return undefined;
  return a[axis] === 1 ? 'A' : b[axis] === 1 ? 'B' : undefined;
}

/** The gap that takes the place of a divergence, if a cache on one side explains the first one. */
export function oneSidedCache(a: Run, b: Run, checks: readonly Check[]): Gap | undefined {
  const first = earliest(checks, 'diverged');
  if (a.manifest.mode !== 'inference' || b.manifest.mode !== 'inference') return undefined;
  if (first?.stage !== 'data' || first.mismatch !== 'shape' || first.step === 1) return undefined;
  const side = shorterSide(first);
  if (side === undefined) return undefined;
  return obstacle(
    'step',
    `in step ${first.step} only ${side} gives its model a single position, as a decoder with a cache does, and the results could not be matched`,
    { why: 'turn the cache on in both runs, or off in both', commands: [] },
  );
}
