// Errors that point into the text of a program.
import stringWidth from 'string-width';
import { InputError } from '../../errors';
import { printable } from '../../printable';
import type { Located, Span } from './ast';

const BEFORE = 50;
const AFTER = 26;

/** Both count from 1. */
export function positionOf({ source, start }: Span): { line: number; column: number } {
  const lines = source.text.slice(0, start).split(/\r\n?|\n/);
  return { line: lines.length, column: [...lines.at(-1)!].length + 1 };
}

export function placeOf(span: Span): string {
  const { line, column } = positionOf(span);
  return `${span.source.label}:${line}:${column}`;
}

function excerptOf({ source: { text }, start, end }: Span): string {
  const show = (part: string): string => printable(part.replaceAll('\t', ' '));
  const before = text
    .slice(0, start)
    .split(/[\r\n]/)
    .at(-1)!;
  const after = text.slice(start).split(/[\r\n]/, 1)[0]!;
  const lead = show(before.length > BEFORE ? `…${before.slice(-BEFORE)}` : before);
  const rest = after.length > AFTER ? `${after.slice(0, AFTER)}…` : after;
  const carets = Math.max(stringWidth(show(rest.slice(0, end - start))), 1);
  return `  ${lead}${show(rest)}\n  ${' '.repeat(stringWidth(lead))}${'^'.repeat(carets)}`;
}

/** A fault in an mG program. `message` is "place: reason", then the line with carets under the fault. */
export class MGError extends InputError {
  readonly line?: number;
  readonly column?: number;
  /** The two lines that show the place. A tree that was not parsed has none. */
  readonly excerpt?: string;

  constructor(reason: string, { span }: Located = {}, cause?: unknown) {
    super(span ? placeOf(span) : 'program', reason);
    if (cause !== undefined) this.cause = cause;
    if (!span) return;
    ({ line: this.line, column: this.column } = positionOf(span));
    this.excerpt = excerptOf(span);
    this.message += `\n${this.excerpt}`;
  }
}
