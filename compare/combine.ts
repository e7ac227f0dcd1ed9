// Joins the results of two comparisons of the same two sides.
import { andMore } from '../src/collections';
import type { Account, Comparison, Subject } from './model/result';
import { unchecked } from './verdict/account';
import { conclude } from './verdict/conclude';

/** `parts` compare the same things in different ways, so each kind is counted once. */
function jointAccount(...parts: Account[]): Account {
  const checked: Account['checked'] = {};
  for (const [subject, count] of parts.flatMap((part) => Object.entries(part.checked) as [Subject, number][]))
    checked[subject] = Math.max(checked[subject] ?? 0, count);
  return {
    checked,
    harmless: parts.flatMap((part) => part.harmless),
    unchecked: parts.flatMap((part) => part.unchecked),
  };
}

/** The gaps of a comparison that only adds to the main one. What it could not do is outside the verdict, but for steps that one side lacks. */
function asAddition(account: Account): Account {
  return {
    ...account,
    unchecked: account.unchecked.map((gap) => (gap.subject === 'step' && gap.count ? gap : { ...gap, effect: 'none' })),
  };
}

/** The layers say where; the curves may show a divergence in a step that has no layers recorded. */
export function withCurves(layers: Comparison, curves: Comparison): Comparison {
  const [main, other] =
    curves.first && (!layers.first || curves.first.step < layers.first.step) ? [curves, layers] : [layers, curves];
  return conclude({
    ...main,
    account: jointAccount(main.account, asAddition(other.account)),
    metrics: curves.metrics,
    curves: curves.curves,
    steps: layers.steps,
    coverage: layers.coverage,
    checks: [...layers.checks, ...curves.checks],
  });
}

/** What the runs did counts for more than what they were told, but a setting that differs may show only later. */
export function withConfigs(curves: Comparison, configs: Comparison): Comparison {
  if (curves.verdict === 'inconclusive' && configs.first) return configs;
  const differing = configs.checks.filter(({ status }) => status === 'diverged');
  const messages = differing.map(({ slot, settings }) => `${slot} is ${settings![0]} in A, ${settings![1]} in B`);
  const account = jointAccount(curves.account, asAddition(configs.account));
  if (differing.length > 0)
    account.unchecked.push(
      unchecked(
        'setting',
        differing.map(({ slot }) => slot),
        `the curves agree so far, but ${andMore(messages)}`,
      ),
    );
  const findings = [
    ...messages.map((message) => ({ id: 'settings', message })),
    ...curves.findings,
    ...configs.findings,
  ];
  return conclude({ ...curves, account, config: configs.config, findings });
}
