// The numbers of a recorded run, as a log.
import type { Log } from '../../src/logs/log';
import { exactSeries } from '../../src/logs/series';
import type { Metrics } from '../../src/run/metrics';
import type { Run } from '../../src/run/reader';
import { combinedMetrics } from '../ranks/metrics';

export function logOfMetrics({ columns }: Metrics): Log {
  const column = (name: string): Map<number, number> => columns.get(name) ?? new Map<number, number>();
  const given = {
    loss: column('loss'),
    globalNorm: column('global_norm'),
    lr: column('lr'),
    overflow: new Map([...column('overflow')].filter(([, value]) => value)),
  };
  const series = Object.fromEntries(
    Object.entries(given).flatMap(([name, values]) => (values.size > 0 ? [[name, exactSeries(values)]] : [])),
  );
  return { dialect: 'mg-dump', series, localNorms: new Map(), notes: [] };
}

/** With `withNorms`, also each weight's gradient norm in the first step that is recorded in detail. */
export function logOfRun({ ranks }: Run, withNorms: boolean): Log {
  const [rank] = ranks;
  const log = logOfMetrics(
    rank ? combinedMetrics(ranks.map((one) => one.metrics())) : { steps: [], columns: new Map() },
  );
  const step = withNorms ? rank?.steps[0] : undefined;
  for (const row of step ? rank!.rows(step) : [])
    if (row.kind === 'grad') log.localNorms.set(row.name, exactSeries(new Map([[step!, row.l2]])));
  return log;
}
