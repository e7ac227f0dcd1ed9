// Joins the results of two comparisons of the same two sides.
import type { Comparison } from './model/result';

/** The layers say where; the curves may show a divergence in a step that has no layers recorded. */
export function withCurves(layers: Comparison, curves: Comparison): Comparison {
  const main = curves.first && (!layers.first || curves.first.step < layers.first.step) ? curves : layers;
  return {
    ...main,
    metrics: curves.metrics,
    curves: curves.curves,
    steps: layers.steps,
    coverage: layers.coverage,
    checks: [...layers.checks, ...curves.checks],
  };
}

/** What the runs did counts for more than what they were told, so settings that differ are only noted. */
export function withConfigs(curves: Comparison, configs: Comparison): Comparison {
  if (curves.verdict === 'inconclusive' && configs.first) return configs;
  const differing = configs.checks
    .filter(({ status }) => status === 'diverged')
    .map(({ slot, settings }) => ({
      id: 'settings',
      message: `${slot} is ${settings![0]} in A, ${settings![1]} in B`,
    }));
  return { ...curves, config: configs.config, findings: [...differing, ...curves.findings, ...configs.findings] };
}
