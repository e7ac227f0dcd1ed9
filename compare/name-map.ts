// --map: the user's word on which of A's names are which of B's.
import { blaming, InputError } from '../src/errors';
import { readText } from '../src/formats/text';
import type { CompareOptions } from './options';

const MAX_MAP_BYTES = 4 << 20;
const MAX_WILDCARDS = 4;

interface Rule {
  from: string;
  to: string | null;
  pattern: RegExp;
  used: boolean;
}

export class NameMap {
  private readonly rules: Rule[];

  constructor(
    entries: Iterable<[unknown, unknown]>,
    private readonly label: string,
  ) {
    this.rules = [...entries].map(([key, to]) => {
      const from = String(key);
      if (typeof to !== 'string' && to !== null) this.fail(`"${from}" must be followed by a name in B, or by null`);
      const parts = from.split('*');
      if (parts.length - 1 > MAX_WILDCARDS) this.fail(`"${from}" has more than ${MAX_WILDCARDS} wildcards`);
      if (to !== null && to.split('*').length > parts.length) this.fail(`"${to}" has more wildcards than "${from}"`);
      const source = parts.map((part) => part.replace(/[^\w]/g, '\\$&')).join('([^./]*)');
      return { from, to, pattern: new RegExp(`^${source}(?=$|[./])`), used: false };
    });
    // The most specific rule wins, wherever it stands in the file.
    const depth = (rule: Rule): number => rule.from.split(/[./]/).length - rule.from.split('*').length / 8;
    this.rules.sort((x, y) => depth(y) - depth(x));
  }

  private fail(reason: string): never {
    throw new InputError(this.label, reason);
  }

  /** B's name for one of A's, if the map gives one that `exists`; null if the name is to be left out. */
  translate(name: string, exists: (nameInB: string) => boolean): string | null | undefined {
    for (const rule of this.rules) {
      const match = rule.pattern.exec(name);
      if (!match) continue;
      let wildcard = 0;
      const target = rule.to && rule.to.replaceAll('*', () => match[++wildcard]!) + name.slice(match[0].length);
      if (target !== null && !exists(target)) continue;
      rule.used = true;
      return target;
    }
    return undefined;
  }

  /** A rule that paired nothing is a typing mistake, and ignoring it would hide that. */
  refuseUnused(): void {
    const rule = this.rules.find(({ used }) => !used);
    if (rule) this.fail(`"${rule.from}: ${rule.to}" pairs nothing; the name on the left is A's, on the right B's`);
  }
}

export async function loadNameMap(map: CompareOptions['map']): Promise<NameMap> {
  if (typeof map !== 'string') return new NameMap(Object.entries(map ?? {}), 'map');
  const text = readText(map, MAX_MAP_BYTES).replace(/^\t+/gm, (tabs) => '  '.repeat(tabs.length));
  const { parse } = await import('yaml');
  // The failsafe schema keeps a layer called 0.10 or "on" a name.
  const options = { schema: 'failsafe', customTags: ['null' as const], mapAsMap: true, logLevel: 'error' as const };
  const content = blaming(map, (): unknown => parse(text, options));
  if (!(content instanceof Map)) throw new InputError(map, 'must hold lines of the form "name in A: name in B"');
  return new NameMap(content as Map<unknown, unknown>, map);
}
