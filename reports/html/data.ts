// What the page gets of a comparison: thinned where it is long, but never losing a spike or a divergence.
import { shown } from '../../compare/configs/shown';
import type { Check, Comparison, Curve } from '../../compare/model/result';
import type { ErrorPicture } from '../../src/tensor/error-picture';
import { METRIC_NAMES } from '../tables';
import { KINDS } from '../wording';

const MAX_CHECKS = 60_000;
const MAX_PICTURES = 600;
const CURVE_BUCKETS = 2500;

/** The class, dtype, shape and source line; then the norm, least, largest, mean, and the count of NaN and Inf. */
export type PageTensor = [string, string, string, string, ...(number | null)[]];

export interface PageCheck extends Pick<
  Check,
  'step' | 'rank' | 'stage' | 'a' | 'kind' | 'slot' | 'status' | 'error' | 'limit' | 'mismatch' | 'values'
> {
  /** Absent if it is A's name. */
  b?: string;
  tensors?: (PageTensor | null)[];
  picture?: ErrorPicture;
}

export interface PageLayer {
  parent: string | null;
  settings: Record<string, unknown>;
  /** Its parameters' names. */
  state: string[];
}

export interface PageData {
  checks: PageCheck[];
  /** Into `checks`; −1 if there is none. */
  first: number;
  omitted: number;
  kinds: Record<string, string>;
  curves: (Omit<Curve, 'a' | 'b' | 'baseline'> &
    Record<'a' | 'b', (number | null)[]> & { name: string; onset: number | null; baseline?: (number | null)[] })[];
  layers: Record<'a' | 'b', [string, PageLayer][]>;
  unpaired: Record<'a' | 'b', string[]>;
  config: [setting: string, status: string, a: string, b: string][];
}

const rounded = (value: number | null | undefined, digits: number): number | null =>
  Number.isFinite(value) ? Number(value!.toPrecision(digits)) : null;

/** In each bucket: the ends, the extremes of both curves and of their difference, and the first value that is not finite. */
function thinned({ steps, a, b }: Curve, onset: number | null): number[] {
  const size = Math.ceil(steps.length / CURVE_BUCKETS);
  if (size <= 8) return [...steps.keys()];
  const kept = new Set([steps.indexOf(onset!), steps.length - 1, ...Array(100).keys()]);
  for (let start = 0; start < steps.length; start += size) {
    const bucket = Array.from({ length: Math.min(size, steps.length - start) }, (_, offset) => start + offset);
    for (const value of [
      (at: number): number => a[at]!,
      (at: number): number => b[at]!,
      (at: number): number => b[at]! - a[at]!,
    ])
      for (const sign of [1, -1])
        kept.add(
          bucket.reduce((best, at) => (sign * value(at) > sign * value(best) || Number.isNaN(value(best)) ? at : best)),
        );
    kept.add(bucket.find((at) => !Number.isFinite(a[at]! + b[at]!)) ?? start);
  }
  return [...kept].filter((at) => at >= 0).sort((x, y) => x - y);
}

/** Past the limit, the step that diverges is kept first, then whatever else is not fine, then the nearest steps. */
function chosen({ checks, first }: Comparison): Check[] {
  if (checks.length <= MAX_CHECKS) return checks;
  const distance = (check: Check): number =>
    check === first
      ? -1
      : check.status === 'diverged'
        ? 0.5
        : Math.abs(check.step - (first?.step ?? 0)) + 1000 * Math.abs(check.rank - (first?.rank ?? 0));
  const kept = new Set(checks.toSorted((x, y) => distance(x) - distance(y)).slice(0, MAX_CHECKS));
  return checks.filter((check) => kept.has(check));
}

export function pageData(comparison: Comparison): PageData {
  const { first, curves = {}, metrics, layers, coverage, config = [] } = comparison;
  const checks = chosen(comparison).filter(({ kind }) => kind !== 'setting');
  const priority = (check: Check): number =>
    Number(check !== first) +
    Number(check.step !== (first?.step ?? 1)) +
    Number(!['output', 'tensor'].includes(check.kind)) / 2;
  const pictured = new Set(
    checks
      .filter(({ detail }) => detail?.picture)
      .sort((x, y) => priority(x) - priority(y))
      .slice(0, MAX_PICTURES),
  );
  const tensorOf = (info: Check['tensorA']): PageTensor | null =>
    info
      ? [
          info.class,
          info.dtype,
          info.shape.join(' × '),
          info.source,
          ...[info.l2, info.min, info.max, info.mean].map((value) => rounded(value, 7)),
          info.nan + info.inf,
        ]
      : null;
  const layersOf = (side: 'a' | 'b'): [string, PageLayer][] =>
    (layers?.[side] ?? []).map(({ name, parent, settings, parameters, buffers }) => [
      name,
      { parent, settings, state: Object.values({ ...parameters, ...buffers }) },
    ]);
  return {
    checks: checks.map((check) => {
      const { step, rank, stage, a, b, kind, slot, status, mismatch, values, tensorA, tensorB } = check;
      const tensors = (tensorA ?? tensorB) ? [tensorOf(tensorA), tensorOf(tensorB)] : undefined;
      return {
        step,
        rank,
        stage,
        a,
        b: a === b ? undefined : b,
        kind,
        slot,
        status,
        mismatch,
        values,
        error: rounded(check.error, 3),
        limit: rounded(check.limit, 3) ?? 1e9,
        tensors,
        picture: pictured.has(check) ? check.detail!.picture : undefined,
      };
    }),
    first: checks.indexOf(first!),
    omitted: Math.max(comparison.checks.length - MAX_CHECKS, 0),
    kinds: Object.fromEntries(Object.entries(KINDS).map(([kind, [label]]) => [kind, label])),
    curves: Object.entries(curves).map(([key, curve]) => {
      const onset = metrics[key]?.firstDivergentStep ?? null;
      const kept = thinned(curve, onset);
      const pick = (values: number[]): (number | null)[] => kept.map((at) => rounded(values[at], 9));
      return {
        name: METRIC_NAMES[key]!,
        onset,
        steps: kept.map((at) => curve.steps[at]!),
        a: pick(curve.a),
        b: pick(curve.b),
        baseline: curve.baseline && pick(curve.baseline),
      };
    }),
    layers: { a: layersOf('a'), b: layersOf('b') },
    unpaired: { a: coverage.unpairedA, b: coverage.unpairedB },
    config: config.map((row) => [
      row.setting,
      row.status,
      row.a ? `${row.a.key}: ${shown(row.a)}` : '',
      row.b ? `${row.b.key}: ${shown(row.b)}` : '',
    ]),
  };
}
