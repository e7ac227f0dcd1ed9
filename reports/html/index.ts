// The HTML view: one file that opens offline. Its top is plain HTML; the script in page/ draws the rest.
import { gzipSync } from 'node:zlib';
import { STAGES, type Comparison, type Status } from '../../compare/model/result';
import { escapeHtml, htmlPage, vendored } from '../../src/html';
import { printable } from '../../src/printable';
import { accountLines, accountSentences } from '../account';
import { headlineOf, titleOf } from '../headline';
import { pageData } from './data';

const text = (value: string): string => escapeHtml(printable(value));
const SIGNS = { aligned: '✓', diverged: '✕', inconclusive: '?' };
const STATUSES: Record<Status, string> = {
  ok: '✓ agrees',
  diverged: '✕ diverges',
  inherited: '↳ inherits',
  harmless: '✓ agrees',
  doubtful: '? unsure',
};

/** Each mG program, with the subexpression that diverges marked. */
function programs({ layers, first }: Comparison): string {
  const blocks = (['a', 'b'] as const).flatMap((side) => {
    const program = layers?.[side].find(({ settings }) => typeof settings.program === 'string')?.settings.program as
      string | undefined;
    const owner = layers?.[side].find(
      ({ name, parameters }) => first && (name === first[side] || Object.values(parameters).includes(first[side])),
    );
    const [start = 0, end = 0] = Array.isArray(owner?.settings.span) ? owner.settings.span.map(Number) : [];
    const marked = end > start ? `<mark>${escapeHtml(program?.slice(start, end) ?? '')}</mark>` : '';
    return program === undefined
      ? []
      : `<div><h3>${side.toUpperCase()}</h3><pre>${escapeHtml(program.slice(0, start))}${marked}${escapeHtml(program.slice(end))}</pre></div>`;
  });
  return blocks.length > 0
    ? `<section><h2>The mG program</h2><div class="pair">${blocks.join('')}</div></section>`
    : '';
}

export function htmlReport(comparison: Comparison): string {
  const { a, b, verdict, stages, findings, next } = comparison;
  const headline = headlineOf(comparison);
  const side = ({ path, framework, format }: typeof a): string =>
    `<b>${text(path)}</b>${(framework ?? format) ? ` (${text(format ?? framework!)})` : ''}`;
  const facts = [
    ...headline.facts,
    ...(next && !comparison.causes.length && next.commands.length === 0 ? [['next', next.why]] : []),
  ];
  const strip = STAGES.flatMap((stage) =>
    stages[stage] ? `<li class="${stages[stage]}"><b>${stage}</b> ${STATUSES[stages[stage]]}</li>` : [],
  );
  const notes = [
    ...findings.map(({ message }) => message),
    ...(comparison.first ? [] : accountSentences(comparison)),
  ].map((note) => `<li>${text(note)}</li>`);
  const commands = next?.commands.length
    ? `<p>Next, ${text(next.why)}:</p><pre>${next.commands.map(text).join('\n')}</pre>`
    : '';
  const body = `<header class="${verdict}">
<button id="theme" type="button">Light / dark</button>
<p class="sides">A ${side(a)} · B ${side(b)}</p>
<h1><span class="verdict">${SIGNS[verdict]} ${headline.word}</span> ${text(headline.title)}</h1>
${headline.sentences.length > 0 ? `<p>${text(headline.sentences[0]!)}</p><p class="sides">${headline.sentences.slice(1).map(text).join(' · ')}</p>` : ''}
<dl>${facts.map(([label, value]) => `<dt>${label}</dt><dd class="${label}">${text(value!)}</dd>`).join('')}</dl>
${strip.length > 1 ? `<ol class="stages" aria-label="Stages">${strip.join('')}</ol>` : ''}
<p class="sides">${text(accountLines(comparison).join(''))}</p>
</header>
<main>
<noscript><p>The charts need JavaScript.</p></noscript>
<div id="layers"></div>${programs(comparison)}<div id="rest"></div>
${notes.length > 0 || commands ? `<section><h2>Notes</h2><ul>${notes.join('')}</ul>${commands}</section>` : ''}
</main>`;
  const data = gzipSync(JSON.stringify(pageData(comparison))).toString('base64');
  return htmlPage({
    title: printable(titleOf(headline)),
    style: vendored('report.css'),
    body,
    data,
    scripts: [vendored('report.js')],
  });
}
