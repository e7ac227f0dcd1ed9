// The verdict in words, which every report begins with.
import type { Check, Comparison } from '../compare/model/result';
import { scientific, sentencesOf } from './wording';

export const hasSteps = ({ a, b }: Comparison): boolean =>
  [a, b].every(({ kind }) => ['run', 'dump', 'log'].includes(kind));

export const counted = (count: number, noun: string): string => `${count} ${noun}${count === 1 ? '' : 's'}`;

/** `short` may shorten a name to a width. */
export function placeOf(
  comparison: Comparison,
  check: Check,
  short: (name: string, width: number) => string = (name) => name,
): string {
  if (check.sample !== undefined) return `sample ${check.sample}: ${short(check.a, 48)}`;
  if (!hasSteps(comparison)) return short(check.kind === 'setting' ? `config: ${check.a}` : check.a, 68);
  const layerClass =
    check.tensorA?.class && check.tensorA.class !== check.a ? ` (${short(check.tensorA.class, 24)})` : '';
  const ranked = check.rank > 0 || comparison.checks.some(({ rank }) => rank > 0);
  const place = check.a === check.stage ? check.a : `${check.stage}: ${short(check.a, 48)}${layerClass}`;
  return `step ${check.step}${ranked ? `, rank ${check.rank}` : ''}, ${place}`;
}

function agreement(comparison: Comparison): string {
  const { steps, metrics, coverage, pattern, config, samples } = comparison;
  if (samples)
    return `no difference in ${counted(coverage.paired, 'column')} of ${counted(samples.compared, 'sample')}`;
  if (!hasSteps(comparison))
    return `no difference ${config ? 'that matters' : 'beyond rounding'} in ${counted(coverage.paired, config ? 'setting' : 'tensor')}`;
  const detail = steps.length > 3 ? `${steps.length} steps` : `step${steps.length > 1 ? 's' : ''} ${steps.join(', ')}`;
  const parts = [
    steps.length > 0 && `${detail} in detail`,
    metrics.loss.steps > 0 && `the loss over ${counted(metrics.loss.steps, 'step')}`,
  ];
  return `no difference beyond ${pattern ? 'noise' : 'rounding'} in ${parts.filter(Boolean).join(' and ') || 'the metrics'}`;
}

export interface Headline {
  word: 'ALIGNED' | 'DIVERGED' | 'COULD NOT TELL';
  /** The place, the extent of the agreement, or the reason. */
  title: string;
  /** What was seen there. */
  sentences: string[];
  facts: [label: 'in B' | 'pattern' | 'cause' | 'fix' | 'also', text: string][];
}

export function headlineOf(comparison: Comparison, short?: (name: string, width: number) => string): Headline {
  const { first, reason, causes, pattern, faults = [] } = comparison;
  if (!first)
    return {
      word: reason === null ? 'ALIGNED' : 'COULD NOT TELL',
      title: reason ?? agreement(comparison),
      sentences: [],
      facts: [],
    };
  const source = first.tensorB?.source || causes[0]?.source;
  const facts: Headline['facts'] =
    first.a !== first.b || source ? [['in B', [first.b, source].filter(Boolean).join(', at ')]] : [];
  for (const { message, fix } of causes) facts.push(['cause', message], ['fix', fix]);
  if (causes.length === 0 && pattern) facts.push(['pattern', pattern.message]);
  else if (causes.length === 0 && (hasSteps(comparison) || comparison.samples)) facts.push(['cause', 'unknown']);
  for (const {
    check,
    causes: [cause],
  } of faults.slice(1))
    facts.push(['also', `${check.a}${cause ? `: ${cause.message}` : ` differs by ${scientific(check.error ?? NaN)}`}`]);
  return { word: 'DIVERGED', title: placeOf(comparison, first, short), sentences: sentencesOf(first), facts };
}

export const titleOf = ({ word, title }: Headline): string => `${word}${word === 'DIVERGED' ? ' at' : ':'} ${title}`;
