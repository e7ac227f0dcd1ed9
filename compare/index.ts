// mg-align/compare: the library form of mg-compare.
import { InputError } from '../src/errors';
import { loadNameMap } from './name-map';
import type { CompareOptions } from './options';
import type { Comparison } from './result';
import { compareRuns } from './runs/compare-runs';
import { openSource, type Source } from './sources';

export type { CompareOptions } from './options';
export type * from './result';

function ofKind<Kind extends Source['kind']>(source: Source, a: Source & { kind: Kind }): Source & { kind: Kind } {
  if (source.kind === a.kind) return source as Source & { kind: Kind };
  const [run, other] = a.kind === 'run' ? [a, source] : [source, a];
  throw new InputError(other.path, `holds tensors alone, which cannot be compared with the run ${run.path}`);
}

/** Compares B with the reference A. Bad input rejects with an InputError. */
export async function compare(pathA: string, pathB: string, options: CompareOptions = {}): Promise<Comparison> {
  if (options.rtol !== undefined && !(options.rtol >= 0 && Number.isFinite(options.rtol))) {
    throw new InputError('rtol', 'must be a number from 0 up');
  }
  const a = await openSource(pathA);
  const b = await openSource(pathB);
  const baseline = options.baseline === undefined ? undefined : await openSource(options.baseline);
  const settings = { ...options, map: await loadNameMap(options.map) };
  if (a.kind === 'run') return compareRuns(a.run, ofKind(b, a).run, baseline && ofKind(baseline, a).run, settings);
  const { compareTensorSets } = await import('./tensor-sets');
  return compareTensorSets(a, ofKind(b, a), baseline && ofKind(baseline, a), settings);
}
