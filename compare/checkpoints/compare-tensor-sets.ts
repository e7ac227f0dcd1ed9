// Compares two checkpoints, or two files or folders of tensors. Nothing is known of how they were computed, so each is judged alone.
import { andMore, sum } from '../../src/collections';
import { difference, MASK_FILL, type Difference } from '../../src/tensor/difference';
import { elementCount, sameShape, squeezed } from '../../src/tensor/dtype';
import { fingerprint } from '../../src/tensor/fingerprint';
import type { TensorSource } from '../../src/tensor/source';
import { peakOf, type Statistics } from '../../src/tensor/statistics';
import { permuted, reshaped } from '../../src/tensor/views';
import { measureWhole } from '../model/exact';
import { loadNameMap } from '../model/name-map';
import type { CompareSettings } from '../model/options';
import type { Cause, Check, Comparison, Side, Stage, TensorInfo } from '../model/result';
import { isPlain, type TensorSet } from '../model/source';
import { BASELINE_MARGIN, standaloneLimit } from '../tolerance/rounding';
import { contextOf, coverageOf, earliest, noMetrics, tensorFindings } from '../verdict/summary';
import { pairTensorSets, type TensorPair, type TensorPairing } from './pair-tensor-sets';

/** One element may be off by this many limits, relative to the largest value, before it counts on its own. */
const OUTLIER_MARGIN = 8;

function infoOf({ dtype, shape }: TensorSource, { l2, min, max, mean, nan, posInf, negInf }: Statistics): TensorInfo {
  return { class: '', dtype, shape, l2, min, max, mean, nan, inf: posInf + negInf, source: '' };
}

/** The relative L2 error, or more if a single element is far off, which a large tensor's norm would hide. */
function errorOf(detail: Difference, limit: number, fixed: boolean): number {
  const peak = peakOf(detail.a);
  const outlier = peak > 0 && peak < MASK_FILL ? (detail.maxAbsolute?.value ?? 0) / peak : 0;
  return !fixed && detail.relativeL2 <= limit && outlier > OUTLIER_MARGIN * limit ? outlier : detail.relativeL2;
}

async function checkPair(
  { a, b, tensorA: x, tensorB: y }: TensorPair,
  stage: Stage,
  again: TensorSource | undefined,
  { rtol, pictures }: CompareSettings,
  advance: (elements: number) => void,
): Promise<Check> {
  const place = {
    step: 1,
    rank: 0,
    stage,
    a,
    b,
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
  const detail = await measureWhole(x, y, pictures, advance);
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

/** Says so if B's matrix is the transpose of A's. */
async function transposeCause({ a, b, tensorA, tensorB }: TensorPair, limit: number): Promise<Cause[]> {
  const [x, y] = [tensorA, tensorB].map((tensor) => reshaped(tensor, squeezed(tensor.shape))) as [
    TensorSource,
    TensorSource,
  ];
  if (x.shape.length !== 2 || !sameShape(x.shape, y.shape.toReversed())) return [];
  const { relativeL2, nonFiniteMismatch } = await difference(x, permuted(y, [1, 0]));
  if (relativeL2 > limit || nonFiniteMismatch) return [];
  return [
    {
      id: 'transposed',
      message: `${b} in B is the transpose of ${a} in A`,
      fix: 'convert it with a --map rule that has transpose: true',
    },
  ];
}

/** Why agreement in what was paired is not enough. */
function doubtOf({ pairs, lacking, unpairedB }: TensorPairing, checkpoints: boolean): string | null {
  if (pairs.length === 0) return 'no tensor has a counterpart on the other side';
  const all = pairs.length + Math.max(lacking.length, unpairedB.length);
  if (2 * pairs.length < all) return `only ${pairs.length} of ${all} tensors have a counterpart`;
  // A folder of activations is often a selection, but a checkpoint that lacks a weight is another model.
  return checkpoints && lacking.length > 0 ? `what is paired agrees, but B lacks ${andMore(lacking)}` : null;
}

export async function compareTensorSets(
  a: TensorSet,
  b: TensorSet,
  baseline: TensorSet | undefined,
  settings: CompareSettings,
): Promise<Comparison> {
  const pairing = await pairTensorSets(a, b, settings.map);
  const { pairs } = pairing;
  const checkpoints = !isPlain(a) || !isPlain(b);
  const again = new Map(
    baseline &&
      (await pairTensorSets(a, baseline, await loadNameMap(undefined))).pairs.map((pair) => [pair.a, pair.tensorB]),
  );
  const total = sum(pairs.map(({ tensorA }) => elementCount(tensorA.shape)));
  let done = 0;
  const advance = (elements: number): void => settings.onProgress?.((done += elements), total);
  const checks: Check[] = [];
  for (const pair of pairs)
    checks.push(await checkPair(pair, checkpoints ? 'weights' : 'forward', again.get(pair.a), settings, advance));

  const first = earliest(checks, 'diverged');
  const reason = first ? null : doubtOf(pairing, checkpoints);
  const sideOf = (set: TensorSet): Side => ({ path: set.path, kind: isPlain(set) ? 'tensors' : 'checkpoint' });
  return {
    schema: 1,
    verdict: first ? 'diverged' : reason ? 'inconclusive' : 'aligned',
    reason,
    first,
    causes: first ? await transposeCause(pairs[checks.indexOf(first)]!, first.limit) : [],
    findings: [...pairing.findings, ...tensorFindings(checks, false)],
    coverage: coverageOf(pairs.length, pairing.unpairedA, pairing.unpairedB),
    metrics: noMetrics(),
    steps: [],
    stages: {},
    context: contextOf(checks, first),
    next: reason
      ? { why: 'pair the names with --map FILE, a line "name in A: name in B" for each', commands: [] }
      : null,
    a: sideOf(a),
    b: sideOf(b),
    checks,
  };
}
