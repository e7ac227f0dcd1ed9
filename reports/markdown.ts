// The Markdown view, for pull requests.
import { shown } from '../compare/configs/shown';
import { STAGES, type Comparison } from '../compare/model/result';
import { printable } from '../src/printable';
import { accountLines, furtherGaps } from './account';
import { headlineOf, titleOf } from './headline';
import { METRIC_NAMES } from './tables';
import { KINDS, scientific } from './wording';

const MAX_ROWS = 50;

/** Also keeps a name from becoming a link or a mention. */
const plain = (text: string): string =>
  printable(text)
    .replace(/[\\`*_[\]<>|~&$!]/g, '\\$&')
    .replace(/([@#]|:(?=\/\/)|(?<=www)\.)/g, '$1\u200b');

function table(header: string[], rows: string[][]): string[] {
  const line = (cells: string[]): string => `| ${cells.map(plain).join(' | ')} |`;
  const more = rows.length > MAX_ROWS ? `\n\n… and ${rows.length - MAX_ROWS} more` : '';
  return rows.length > 0
    ? [[header, header.map(() => '---'), ...rows.slice(0, MAX_ROWS)].map(line).join('\n') + more]
    : [];
}

export function markdownReport(comparison: Comparison): string {
  const { a, b, stages, context, metrics, config = [], coverage, findings, next } = comparison;
  const headline = headlineOf(comparison);
  const list = (items: string[]): string[] => (items.length > 0 ? [items.map((item) => `- ${item}`).join('\n')] : []);
  const curves = Object.entries(METRIC_NAMES).filter(([key]) => metrics[key]!.steps > 0);
  const reached = STAGES.filter((stage) => stages[stage]);
  const blocks = [
    `### ${plain(titleOf(headline))}`,
    `A is ${plain(a.path)}, B is ${plain(b.path)}.`,
    ...list([
      ...headline.sentences.map(plain),
      ...headline.facts.map(([label, text]) => `**${label}:** ${plain(text)}`),
    ]),
    ...(reached.length > 1 ? table(reached, [reached.map((stage) => stages[stage]!)]) : []),
    ...table(
      ['A', 'B', 'tensor', 'error', 'limit', 'status'],
      context.map((check) => [
        check.a,
        check.b,
        KINDS[check.kind][0],
        check.mismatch ?? scientific(check.error!),
        scientific(check.limit),
        check.status,
      ]),
    ),
    ...table(
      ['metric', 'steps', 'largest relative difference', 'parts at step'],
      curves.map(([key, name]) => [
        name,
        String(metrics[key]!.steps),
        scientific(metrics[key]!.maxError ?? 0),
        String(metrics[key]!.firstDivergentStep ?? ''),
      ]),
    ),
    ...table(
      ['setting', 'A', 'B'],
      config.filter(({ status }) => status === 'diverged').map((row) => [row.setting, shown(row.a), shown(row.b)]),
    ),
    ...list([
      ...accountLines(comparison),
      ...furtherGaps(comparison).map(plain),
      `paired ${coverage.paired}, only in A ${coverage.onlyA}, only in B ${coverage.onlyB}`,
      ...findings.map(({ message }) => plain(message)),
      ...(next ? [`**next:** ${plain(next.why)}`] : []),
    ]),
    // An indented block cannot be closed by anything inside it.
    ...(next?.commands.length
      ? ['Commands:', next.commands.map((command) => `    ${printable(command)}`).join('\n')]
      : []),
  ];
  return `${blocks.join('\n\n')}\n`;
}
