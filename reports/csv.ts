// The CSV view: a row for every check.
import type { Check, Comparison } from '../compare/model/result';
import { formatCsv, type CsvCell } from '../src/formats/csv';

const list = (values: readonly number[] | undefined): string | undefined => values && `[${values.join(',')}]`;

const COLUMNS: Record<string, (check: Check) => CsvCell> = {
  step: (check) => check.step,
  rank: (check) => check.rank,
  stage: (check) => check.stage,
  a: (check) => check.a,
  b: (check) => check.b,
  kind: (check) => check.kind,
  slot: (check) => check.slot,
  status: (check) => check.status,
  error: (check) => check.error,
  limit: (check) => check.limit,
  input_error: (check) => check.inputError,
  measure: (check) => check.measure,
  mismatch: (check) => check.mismatch,
  class_a: (check) => check.tensorA?.class,
  class_b: (check) => check.tensorB?.class,
  dtype_a: (check) => check.tensorA?.dtype,
  dtype_b: (check) => check.tensorB?.dtype,
  shape_a: (check) => list(check.tensorA?.shape),
  shape_b: (check) => list(check.tensorB?.shape),
  l2_a: (check) => check.tensorA?.l2 ?? check.values?.[0],
  l2_b: (check) => check.tensorB?.l2 ?? check.values?.[1],
  nan_a: (check) => check.tensorA?.nan,
  nan_b: (check) => check.tensorB?.nan,
  inf_a: (check) => check.tensorA?.inf,
  inf_b: (check) => check.tensorB?.inf,
  relative_l2: ({ detail }) => detail?.relativeL2,
  cosine: ({ detail }) => detail?.cosine,
  max_abs_error: ({ detail }) => detail && (detail.maxAbsolute?.value ?? 0),
  max_abs_at: ({ detail }) => list(detail?.maxAbsolute?.index),
  max_rel_error: ({ detail }) => detail && (detail.maxRelative?.value ?? 0),
  max_rel_at: ({ detail }) => list(detail?.maxRelative?.index),
  'within_0.1%': ({ detail }) => detail?.withinOneThousandth,
  'within_0.5%': ({ detail }) => detail?.withinFiveThousandths,
  value_a: (check) => check.settings?.[0],
  value_b: (check) => check.settings?.[1],
  source_a: (check) => check.tensorA?.source,
  source_b: (check) => check.tensorB?.source,
};

export function csvReport({ checks, coverage }: Comparison): string {
  const names = Object.keys(COLUMNS);
  const unpaired = (side: 'a' | 'b', name: string): CsvCell[] =>
    names.map((column) => (column === side ? name : column === 'status' ? 'unpaired' : null));
  return formatCsv([
    names,
    ...checks.map((check) => Object.values(COLUMNS).map((cell) => cell(check))),
    ...coverage.unpairedA.map((name) => unpaired('a', name)),
    ...coverage.unpairedB.map((name) => unpaired('b', name)),
  ]);
}
