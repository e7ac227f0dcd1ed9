// The JUnit view, for CI: a test case for each stage.
import { STAGES, type Comparison } from '../compare/model/result';
import { escapeHtml } from '../src/html';
import { printable } from '../src/printable';
import { accountLines } from './account';
import { headlineOf, titleOf } from './headline';

const xml = (text: string): string => escapeHtml(printable(text).replace(/\p{Cs}|[\ufffe\uffff]/gu, '\ufffd'));

export function junitReport(comparison: Comparison): string {
  const { a, b, stages, first, verdict, findings } = comparison;
  const headline = headlineOf(comparison);
  const details = [...headline.sentences, ...headline.facts.map((fact) => fact.join(': '))].map(xml).join('\n');
  const own = verdict === 'inconclusive' ? [] : STAGES.filter((stage) => stages[stage] ?? stage === first?.stage);
  const cases = (own.length > 0 ? own : (['comparison'] as const)).map((stage) => {
    const status = stage === 'comparison' ? undefined : stages[stage];
    const outcome =
      verdict === 'inconclusive'
        ? 'error'
        : stage === first?.stage
          ? 'failure'
          : status === 'inherited'
            ? 'skipped'
            : undefined;
    const body =
      outcome === 'skipped'
        ? '<skipped message="inherits the error"/>'
        : outcome && `<${outcome} message="${xml(titleOf(headline))}">${details}</${outcome}>`;
    return { outcome, text: `    <testcase classname="mg-compare" name="${stage}">${body ?? ''}</testcase>` };
  });
  const count = (outcome: string): number => cases.filter((one) => one.outcome === outcome).length;
  return `<?xml version="1.0" encoding="UTF-8"?>
<testsuites>
  <testsuite name="${xml(`${a.path} against ${b.path}`)}" tests="${cases.length}" failures="${count('failure')}" errors="${count('error')}" skipped="${count('skipped')}">
${cases.map(({ text }) => text).join('\n')}
    <system-out>${[titleOf(headline), ...accountLines(comparison), ...findings.map(({ message }) => message)].map(xml).join('\n')}</system-out>
  </testsuite>
</testsuites>
`;
}
