// The terminal's tables for logs and configs.
import type { createColors } from 'picocolors';
import { shown } from '../compare/configs/shown';
import type { Comparison, ConfigRow } from '../compare/model/result';
import { fit, plainTable } from './layout';
import { scientific } from './wording';

type Colors = ReturnType<typeof createColors>;

export const METRIC_NAMES: Record<string, string> = { loss: 'loss', globalNorm: 'global norm', lr: 'learning rate' };

export function metricLines({ metrics }: Comparison, colors: Colors): string[] {
  const rows = Object.entries(METRIC_NAMES).flatMap(([key, name]) => {
    const {
      steps,
      meanDifference = 0,
      maxDifference = 0,
      signedDifference = 0,
      firstDivergentStep: step,
    } = metrics[key]!;
    const signed = (signedDifference > 0 ? '+' : '') + scientific(signedDifference);
    return steps > 0
      ? [
          [
            ' ',
            name,
            String(steps),
            scientific(meanDifference),
            scientific(maxDifference),
            signed,
            step === null ? colors.green('ok') : colors.red(`parts at step ${step}`),
          ],
        ]
      : [];
  });
  return rows.length > 0
    ? plainTable([[' ', 'B − A', 'steps', 'mean', 'max', 'signed', ''].map(colors.dim), ...rows])
    : [];
}

export function configLines({ config = [] }: Comparison, colors: Colors): string[] {
  const keyText = (side: ConfigRow['a']): string => fit(side!.key.replace(/[\w.]+\./g, ''), 22);
  const rows = (['diverged', 'harmless'] as const).flatMap((status) =>
    config
      .filter((row) => row.status === status)
      .map(({ a, b }) => [
        status === 'diverged' ? colors.red('!') : ' ',
        keyText(a),
        fit(shown(a), 15),
        keyText(b),
        fit(shown(b), 15),
      ]),
  );
  return rows.length > 0 ? plainTable([[' ', 'A (! changes results)', '', 'B', ''].map(colors.dim), ...rows]) : [];
}
