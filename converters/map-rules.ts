// Applies a map's rules. A rule that names whole tensors does just what it says. One that names the start of a path
// renames or drops all that is under it, and the built-in rules go on from there.
import { InputError } from '../src/errors';
import { Derived, place, type Entries } from './derived';
import type { Issues } from './issues';
import type { Recipe, Rule } from './map-file';
import { Pattern } from './pattern';

export interface Mapped {
  /** What the rules made. */
  made: Entries;
  /** All of the input, with its layers renamed. */
  renamed: Entries;
  /** The tensors in `renamed` that a rule used or dropped. */
  consumed: Set<Derived>;
  /** The names in `renamed` that a rule chose. */
  chosen: Set<string>;
}

function namesIn({ from }: Recipe): string[] {
  return typeof from === 'string' ? [from] : (from ?? []).flatMap(namesIn);
}

function cook(recipe: Recipe, take: (name: string) => Derived): Derived {
  const { from = [], concatenate, zeros, steps } = recipe;
  if (zeros) return Derived.zeros(zeros.dtype, zeros.shape).apply(...steps);
  if (typeof from === 'string') return take(from).apply(...steps);
  const parts = from.map((part) => cook(part, take));
  return (concatenate === undefined ? Derived.sum(parts) : Derived.concatenate(parts, concatenate)).apply(...steps);
}

/** `others` are tensors that the built-in rules leave out, which a rule may still name. */
export function applyRules(
  rules: readonly Rule[],
  label: string,
  entries: Entries,
  others: Entries,
  issues: Issues,
): Mapped {
  // A tensor answers to its name in the file, and to that name without a wrapper's prefix.
  const known: Entries = new Map([
    ...others,
    ...[...entries.values()].map((value) => [value.sources[0]!, value] as const),
    ...entries,
  ]);
  const [made, consumed, newNames] = [new Map<string, Derived>(), new Set<Derived>(), new Map<Derived, string>()];

  function make(rule: Rule, fill: (name: string) => string): void {
    const value = cook(rule, (template) => {
      const source = known.get(fill(template));
      if (!source) throw new InputError(label, `the input has no tensor "${fill(template)}"`);
      consumed.add(source);
      if (rule.to.length === 0) issues.add('left-out', 'dropped by the map', fill(template));
      return source;
    });
    const parts = rule.split ? value.split(rule.split.axis, rule.split.sizes ?? rule.to.length) : [value];
    if (rule.split && parts.length !== rule.to.length)
      throw new InputError(label, `${parts.length} sizes for the ${rule.to.length} names ${rule.to.join(', ')}`);
    rule.to.forEach((name, index) => place(made, fill(name), parts[index]!));
  }

  for (const rule of rules) {
    const [first, ...rest] = namesIn(rule);
    if (first === undefined || known.has(first)) {
      make(rule, (name) => name);
      continue;
    }
    const pattern = new Pattern(first, [...rest, ...rule.to], label);
    const renames = typeof rule.from === 'string' && rule.steps.length === 0 && !rule.split;
    const seen = new Set<Derived>();
    for (const [name, value] of known) {
      const match = seen.has(value) ? undefined : pattern.match(name);
      if (!match || (match.rest !== '' && !renames)) continue;
      seen.add(value);
      // An earlier rule has the first say over a pattern.
      if (consumed.has(value) || newNames.has(value)) continue;
      if (match.rest === '') make(rule, match.fill);
      else if (rule.to[0] === undefined) make({ ...rule, from: name }, (same) => same);
      else newNames.set(value, (match.fill(rule.to[0]) + match.rest).replace(/^[./]/, ''));
    }
    if (seen.size === 0) throw new InputError(label, `"${first}" matches no tensor of the input`);
  }
  const renamed: Entries = new Map();
  for (const [name, value] of entries) place(renamed, newNames.get(value) ?? name, value);
  return { made, renamed, consumed, chosen: new Set(newNames.values()) };
}
