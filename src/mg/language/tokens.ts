// Cuts a program into tokens.
import type { Source, Span } from './ast';
import { MGError } from './errors';
import { MAX_PROGRAM_LENGTH } from './limits';

export const KEYWORDS = new Set(['if', 'then', 'else', 'let', 'def', 'in', 'fix', 'repeat', 'rep', 'for', 'i']);

export interface Token {
  kind: 'name' | 'keyword' | 'mark' | 'end';
  text: string;
  parameter?: string;
  span: Span;
}

const TOKEN = /([ \t\f\r\n]+|#[^\r\n]*)|([\w^!%&+~/@-]+)(?:\[([^[\]]+)\])?|(\|\||[;|<>*(){},=])/y;

function complaintAt(text: string, start: number, previous: Token | undefined): string {
  const character = String.fromCodePoint(text.codePointAt(start)!);
  if (character === '[' && previous?.kind === 'name') {
    if (previous.span.end < start) return 'no blank may stand before a parameter';
    if (previous.parameter !== undefined) return 'a name takes only one parameter';
    return text[start + 1] === ']' ? 'this parameter is empty' : 'this "[" is not closed';
  }
  if (character === '.' && /^\d+$/.test(previous?.text ?? ''))
    return 'mG has no fractions outside brackets; write const[0.5], and whole numbers as counts';
  const plain = character.normalize('NFKC');
  const meant = plain !== character && /^[ -~]$/.test(plain) ? `; did you mean "${plain}"?` : '';
  const code = `U+${character.codePointAt(0)!.toString(16).toUpperCase().padStart(4, '0')}`;
  return `unexpected character ${/[\p{C}\p{Z}]/u.test(character) ? code : `"${character}"`}${meant}`;
}

export function tokenize(source: Source): Token[] {
  const { text } = source;
  if (text.length > MAX_PROGRAM_LENGTH)
    throw new MGError(`is ${text.length} characters long (limit ${MAX_PROGRAM_LENGTH})`);
  const tokens: Token[] = [];
  for (let start = text.startsWith('\ufeff') ? 1 : 0; start < text.length; start = TOKEN.lastIndex) {
    TOKEN.lastIndex = start;
    const match = TOKEN.exec(text);
    if (!match) throw new MGError(complaintAt(text, start, tokens.at(-1)), { span: { source, start, end: start + 1 } });
    const [, , name, parameter, mark] = match;
    const span = { source, start, end: TOKEN.lastIndex };
    if (mark) tokens.push({ kind: 'mark', text: mark, span });
    else if (name)
      tokens.push({ kind: KEYWORDS.has(name) && !parameter ? 'keyword' : 'name', text: name, parameter, span });
  }
  const end = tokens.at(-1)?.span.end ?? 0;
  tokens.push({ kind: 'end', text: '', span: { source, start: end, end } });
  return tokens;
}
