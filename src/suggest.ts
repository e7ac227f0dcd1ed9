// Names that were probably meant.
import { distance } from 'fastest-levenshtein';
import { InputError } from './errors';

/** '; did you mean "x"?' for the nearest of `known`, if one is near. */
export function suggestion(name: string, known: Iterable<string>): string {
  let [best, least] = ['', Math.min(Math.floor(name.length / 3) + 1, name.length - 1, 3) + 1];
  for (const candidate of known) {
    const apart = distance(name.toLowerCase(), candidate.toLowerCase());
    if (apart < least && candidate !== name) [best, least] = [candidate, apart];
  }
  return best && `; did you mean "${best}"?`;
}

export function checkChoice<T extends string | null>(subject: string, value: T, known: readonly T[]): T {
  if (known.includes(value)) return value;
  throw new InputError(subject, `is "${value}", not one of ${known.map(String).join(', ')}`);
}

/** A misspelt option would otherwise be passed over in silence. */
export function checkOptions<T extends object>(subject: string, options: T, known: readonly (keyof T & string)[]): T {
  const unknown = Object.keys(options).find((key) => !(known as readonly string[]).includes(key));
  if (unknown === undefined) return options;
  throw new InputError(
    subject,
    `has no option "${unknown}"${suggestion(unknown, known) || `; there are ${known.join(', ')}`}`,
  );
}
