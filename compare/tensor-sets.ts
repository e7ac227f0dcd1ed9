// Compares two files or folders of tensors. Nothing is known of how they were computed, so each is judged alone.
import { sum } from '../src/collections';
import { anyParameterRole, withoutWrappers } from '../src/naming';
import { difference, MASK_FILL, type Difference } from '../src/tensor/difference';
import { elementCount, sameShape, squeezed } from '../src/tensor/dtype';
import { fingerprint } from '../src/tensor/fingerprint';
import type { TensorSource } from '../src/tensor/source';
import { peakOf, type Statistics } from '../src/tensor/statistics';
import { BASELINE_MARGIN, standaloneLimit } from './judge/noise';
import type { NameMap } from './name-map';
import type { CompareSettings } from './options';
import type { Check, Comparison, TensorInfo } from './result';
import type { TensorSet } from './sources';
import { contextOf, coverageOf, earliest, NO_METRIC, tensorFindings } from './summary';

/** One element may be off by this many limits, relative to the largest value, before it counts on its own. */
const OUTLIER_MARGIN = 8;

function pairNames(a: TensorSet, b: TensorSet, map: NameMap): { pairs: Map<string, string>; excluded: number } {
  const [namesA, free] = [[...a.tensors.keys()], new Set(b.tensors.keys())];
  const pairs = new Map<string, string | null>();
  const pairBy = (find: (name: string) => string | null | undefined): void => {
    for (const name of namesA) {
      const other = pairs.has(name) ? undefined : find(name);
      if (other === null || (other !== undefined && free.delete(other))) pairs.set(name, other);
    }
  };
  pairBy((name) => map.translate(name, (other) => free.has(other)));
  map.refuseUnused();
  pairBy((name) => name);
  const canonical = (name: string): string => withoutWrappers(name).replace(/[^./]+$/, anyParameterRole);
  const byCanonical = new Map([...free].map((name) => [canonical(name), name]));
  pairBy((name) => byCanonical.get(canonical(name)));
  if ((a.single || b.single) && a.tensors.size === 1 && b.tensors.size === 1) pairBy(() => [...free][0]);
  const found = namesA.flatMap((name) =>
    typeof pairs.get(name) === 'string' ? [[name, pairs.get(name)!] as const] : [],
  );
  return { pairs: new Map(found), excluded: pairs.size - found.length };
}

function infoOf({ dtype, shape }: TensorSource, { l2, nan, posInf, negInf }: Statistics): TensorInfo {
  return { class: '', dtype, shape, l2, nan, inf: posInf + negInf, source: '' };
}

/** The relative L2 error, or more if a single element is far off, which a large tensor's norm would hide. */
function errorOf(detail: Difference, limit: number, fixed: boolean): number {
  const peak = peakOf(detail.a);
  const outlier = peak > 0 && peak < MASK_FILL ? (detail.maxAbsolute?.value ?? 0) / peak : 0;
  return !fixed && detail.relativeL2 <= limit && outlier > OUTLIER_MARGIN * limit ? outlier : detail.relativeL2;
}

async function checkPair(
  names: [string, string],
  x: TensorSource,
  y: TensorSource,
  again: TensorSource | undefined,
  rtol: number | undefined,
  advance: (elements: number) => void,
): Promise<Check> {
  const place = {
    step: 1,
    rank: 0,
    stage: 'forward',
    a: names[0],
    b: names[1],
    kind: 'tensor',
    slot: '',
    inputError: null,
  } as const;
  const noise = again && sameShape(again.shape, x.shape) ? (await difference(x, again)).relativeL2 : 0;
  const limit = rtol ?? Math.max(standaloneLimit(x.dtype, y.dtype), BASELINE_MARGIN * noise);
  if (
    !sameShape(squeezed(x.shape), squeezed(y.shape)) ||
    (x.shape.length === y.shape.length && !sameShape(x.shape, y.shape))
  ) {
    const [tensorA, tensorB] = [infoOf(x, await fingerprint(x)), infoOf(y, await fingerprint(y))];
    return { ...place, error: null, limit, status: 'diverged', mismatch: 'shape', tensorA, tensorB };
  }
  const detail = await difference(x, y, advance);
  const measured = { ...place, limit, tensorA: infoOf(x, detail.a), tensorB: infoOf(y, detail.b), detail };
  if (detail.nonFiniteMismatch) return { ...measured, error: null, status: 'diverged', mismatch: 'non-finite' };
  const error = errorOf(detail, limit, rtol !== undefined);
  return {
    ...measured,
    error,
    status: error > limit ? 'diverged' : 'ok',
    ...(error !== detail.relativeL2 && { measure: 'peak' }),
  };
}

export async function compareTensorSets(
  a: TensorSet,
  b: TensorSet,
  baseline: TensorSet | undefined,
  settings: CompareSettings,
): Promise<Comparison> {
  const { pairs, excluded } = pairNames(a, b, settings.map);
  const total = sum([...pairs.keys()].map((name) => elementCount(a.tensors.get(name)!.shape)));
  const checks: Check[] = [];
  let done = 0;
  const advance = (elements: number): void => settings.onProgress?.((done += elements), total);
  for (const names of pairs) {
    const again = baseline?.single ? [...baseline.tensors.values()][0] : baseline?.tensors.get(names[0]);
    checks.push(
      await checkPair(names, a.tensors.get(names[0])!, b.tensors.get(names[1])!, again, settings.rtol, advance),
    );
  }

  const pairedInB = new Set(pairs.values());
  const unpairedA = [...a.tensors.keys()].filter((name) => !pairs.has(name));
  const unpairedB = [...b.tensors.keys()].filter((name) => !pairedInB.has(name));
  const first = earliest(checks, 'diverged');
  const largest = Math.max(a.tensors.size, b.tensors.size) - excluded;
  const tooFew =
    pairs.size === 0
      ? 'no tensor has the same name on both sides'
      : `only ${pairs.size} of ${largest} tensors have a counterpart`;
  const reason = !first && (pairs.size === 0 || 2 * pairs.size < largest) ? tooFew : null;
  return {
    schema: 1,
    verdict: first ? 'diverged' : reason ? 'inconclusive' : 'aligned',
    reason,
    first,
    causes: [],
    findings: tensorFindings(checks, false),
    coverage: coverageOf(pairs.size, unpairedA, unpairedB),
    metrics: { loss: NO_METRIC, globalNorm: NO_METRIC, lr: NO_METRIC },
    steps: [],
    stages: {},
    context: contextOf(checks, first),
    next: reason
      ? { why: 'pair the names with --map FILE, a line "name in A: name in B" for each', commands: [] }
      : null,
    a: { path: a.path, kind: 'tensors' },
    b: { path: b.path, kind: 'tensors' },
    checks,
  };
}
