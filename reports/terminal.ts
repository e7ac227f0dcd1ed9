// The terminal view: one screen of 80 columns, verdict first.
import { createColors } from 'picocolors';
import type { Comparison, Status } from '../compare/model/result';
import { accountLines, furtherGaps } from './account';
import { counted, hasSteps, headlineOf } from './headline';
import { fit, plainTable, wrap } from './layout';
import { configLines, metricLines } from './tables';
import { KINDS, scientific } from './wording';

export interface TerminalOptions {
  /** Default: false. */
  color?: boolean;
}

/** Leaves room for the prompt on a screen of 24 lines. */
const HEIGHT = 23;

type Colors = ReturnType<typeof createColors>;

function verdictLines(comparison: Comparison, colors: Colors): string[] {
  const { word, title, sentences, facts } = headlineOf(comparison, fit);
  const color = { ALIGNED: colors.green, DIVERGED: colors.red, 'COULD NOT TELL': colors.yellow }[word];
  return [
    ...wrap(word === 'DIVERGED' ? 'DIVERGED at ' : `${word}: `, title).map((line) => colors.bold(color(line))),
    ...sentences.flatMap((sentence) => wrap('  ', sentence)),
    ...facts.flatMap(([label, text]) => wrap(`  ${label}: `.padEnd(9), text)),
  ];
}

function statusWord(status: Status, colors: Colors): string {
  return status === 'diverged' ? colors.red('DIVERGED') : status === 'ok' ? colors.green('ok') : colors.dim(status);
}

function stageLines({ stages }: Comparison, colors: Colors): string[] {
  const order = ['config', 'data', 'weights', 'forward', 'loss', 'backward', 'optimizer'] as const;
  const parts = order.flatMap((stage) => {
    const status = stages[stage];
    return !status ? [] : status === 'inherited' ? colors.dim(`(${stage})`) : `${stage} ${statusWord(status, colors)}`;
  });
  return parts.length > 0 ? [parts.join(' > ')] : [];
}

function tableLines(comparison: Comparison, colors: Colors): string[] {
  const { context, first } = comparison;
  if (context.length === 0) return [];
  const table: string[][] = [];
  const renamed = context.some((check) => check.a !== check.b);
  const names = (x: string, y: string): string[] => (renamed ? [fit(x, 20), fit(y, 20)] : [fit(x, 41)]);
  table.push([' ', ...names(first ? 'A' : 'nearest the limit', 'B'), '', 'error', 'limit', ''].map(colors.dim));
  for (const check of context) {
    const error =
      check.error === null
        ? check.mismatch === 'non-finite'
          ? 'NaN/Inf'
          : String(check.mismatch)
        : scientific(check.error);
    const last =
      first || check.status !== 'ok' || !hasSteps(comparison) ? statusWord(check.status, colors) : `step ${check.step}`;
    table.push([
      check === first ? '>' : ' ',
      ...names(check.a, check.b),
      check.slot === 'local norm' ? 'norm' : KINDS[check.kind][0],
      error,
      scientific(check.limit),
      last,
    ]);
  }
  return plainTable(table);
}

function coverageLines({ coverage, metrics, first, pattern }: Comparison): string[] {
  const only = (side: string, names: string[]): string[] => {
    const shown = names
      .slice(0, 2)
      .map((name) => fit(name, 26))
      .join(', ');
    return names.length > 0
      ? [`  only in ${side}: ${shown}${names.length > 2 ? ` and ${names.length - 2} more` : ''}`]
      : [];
  };
  const { loss } = metrics;
  const curve =
    loss.firstDivergentStep === null
      ? `within ${scientific(loss.maxError ?? 0)} over ${counted(loss.steps, 'step')}`
      : `parts at step ${loss.firstDivergentStep} of ${loss.steps}`;
  const summary = `paired ${coverage.paired}, only in A ${coverage.onlyA}, only in B ${coverage.onlyB}`;
  return [
    loss.steps > 0 && !pattern && first?.a !== 'loss' ? `${summary}; loss ${curve}` : summary,
    ...only('A', coverage.unpairedA),
    ...only('B', coverage.unpairedB),
  ];
}

export function terminalReport(comparison: Comparison, options: TerminalOptions = {}): string {
  const colors = createColors(options.color ?? false);
  const { findings, next } = comparison;
  const notes = [
    ...furtherGaps(comparison).map((message) => wrap('also: ', message)),
    ...findings.map(({ message }) => wrap('note: ', message)),
  ];
  const onlyNumbers = [comparison.a, comparison.b].some(({ kind }) => kind === 'log' || kind === 'config');
  const top = [
    verdictLines(comparison, colors),
    onlyNumbers
      ? [
          ...metricLines(comparison, colors),
          ...tableLines(comparison, colors),
          ...(comparison.pattern ? [] : configLines(comparison, colors)),
        ]
      : [...stageLines(comparison, colors), ...tableLines(comparison, colors)],
  ];

  const assemble = (spaced: boolean, commands: boolean, shown: number): string[] => {
    const hidden = notes.length > shown ? [`note: ${notes.length - shown} more in --json`] : [];
    const advice = next ? wrap('next: ', next.why + (commands ? '' : ', run the commands under "next" in --json')) : [];
    if (commands) advice.push(...(next?.commands ?? []).flatMap((command) => wrap('  ', command, { command: true })));
    const sections = [
      ...top,
      [
        ...accountLines(comparison).flatMap((line) => wrap('', line)),
        ...coverageLines(comparison),
        ...notes.slice(0, shown).flat(),
        ...hidden,
        ...advice,
      ],
    ];
    return sections
      .filter((lines) => lines.length > 0)
      .flatMap((lines, index) => (index && spaced ? ['', ...lines] : lines));
  };
  // What gives way when the screen is full: blank lines, then long commands, then the last notes.
  let lines = assemble(true, true, notes.length);
  // A config's report is a list to work through, so nothing is cut from it.
  if (comparison.config && !comparison.pattern) return `${lines.join('\n')}\n`;
  if (lines.length > HEIGHT) lines = assemble(false, true, notes.length);
  for (let shown = notes.length; shown >= 0 && lines.length > HEIGHT; shown--)
    lines = assemble(false, !next?.commands.length, shown);
  return `${lines.join('\n')}\n`;
}
