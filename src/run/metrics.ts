// metrics.csv: a row per step.
import { parseCsv } from '../formats/csv';

/** Begins the name of a column that holds the round in which a fixpoint settled. */
export const ITERATIONS = 'iterations ';
export const METRICS_FILE = 'metrics.csv';
export const METRIC_COLUMNS = ['loss', 'global_norm', 'lr', 'overflow'];

export interface Metrics {
  /** Every step of the run, in order. */
  steps: number[];
  /** Each column's values by step. A step without a value is absent. */
  columns: Map<string, Map<number, number>>;
}

export function parseMetrics(text: string, file: string): Metrics {
  const { columns, records } = parseCsv(text, file, ['step', ...METRIC_COLUMNS]);
  // A job that is killed while it appends leaves a last row without its end.
  if (!text.endsWith('\n') && records.at(-1)?.isShort()) records.pop();
  const added = columns.filter((name) => !['step', ...METRIC_COLUMNS].includes(name.trim().toLowerCase()));
  const steps = new Set<number>();
  const metrics = new Map([...METRIC_COLUMNS, ...added].map((name) => [name, new Map<number, number>()]));
  for (const record of records) {
    const step = record.count('step') ?? record.fail('step', 'is empty');
    steps.add(step);
    for (const [name, values] of metrics) {
      const value = record.number(name);
      if (value !== undefined) values.set(step, value);
    }
  }
  return { steps: [...steps].sort((x, y) => x - y), columns: metrics };
}
