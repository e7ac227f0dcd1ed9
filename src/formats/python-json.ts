// JSON as Python writes it, in which NaN and Infinity are numbers.
import { blaming } from '../errors';

const MARK = '\u0000number ';
const WORDS = /"[^"\\]*(?:\\.[^"\\]*)*"|(-?Infinity|NaN)/g;

export function parsePythonJson(text: string, file: string): unknown {
  return blaming(file, (): unknown => {
    if (!/NaN|Infinity/.test(text)) return JSON.parse(text);
    const quoted = text.replace(WORDS, (all, word?: string) => (word ? JSON.stringify(MARK + word) : all));
    return JSON.parse(quoted, (_, value: unknown) =>
      typeof value === 'string' && value.startsWith(MARK) ? Number(value.slice(MARK.length)) : value,
    );
  });
}

export type JsonObject = Record<string, unknown>;

export const isObject = (value: unknown): value is JsonObject =>
  typeof value === 'object' && value !== null && !Array.isArray(value);
