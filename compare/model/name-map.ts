// --map: the user's word on which of A's names are which of B's.
import { Pattern } from '../../converters/pattern';
import { InputError } from '../../src/errors';
import { readYaml } from '../../src/formats/yaml';

interface Rule {
  from: Pattern;
  to: string | null;
  used: boolean;
}

export class NameMap {
  private readonly rules: Rule[];

  constructor(
    entries: [string, unknown][],
    private readonly label: string,
  ) {
    this.rules = entries.map(([from, to]) => {
      if (typeof to !== 'string' && to !== null)
        throw new InputError(label, `"${from}" must be followed by a name in B, or by null`);
      return { from: new Pattern(from, [to ?? ''], label), to, used: false };
    });
    // The most specific rule wins, wherever it stands in the file.
    this.rules.sort((x, y) => y.from.specificity - x.from.specificity);
  }

  get isEmpty(): boolean {
    return this.rules.length === 0;
  }

  /** B's name for one of A's, if the map gives one that `exists`; null if the name is to be left out. */
  translate(name: string, exists: (nameInB: string) => boolean): string | null | undefined {
    for (const rule of this.rules) {
      const match = rule.from.match(name);
      if (!match) continue;
      const target = rule.to && match.fill(rule.to) + match.rest;
      if (target !== null && !exists(target)) continue;
      rule.used = true;
      return target;
    }
    return undefined;
  }

  /** Whether the map leaves out a name of either side. */
  leavesOut(name: string): boolean {
    const rule = this.rules.find(({ from }) => from.match(name));
    if (rule?.to === null) rule.used = true;
    return rule?.to === null;
  }

  /** A rule that paired nothing is a typing mistake, and ignoring it would hide that. */
  refuseUnused(): void {
    const rule = this.rules.find(({ used }) => !used);
    if (rule)
      throw new InputError(
        this.label,
        `"${rule.from.text}: ${rule.to}" pairs nothing; the name on the left is A's, on the right B's`,
      );
  }
}

/** A YAML or JSON file, or its content. */
export type GivenMap = string | Readonly<Record<string, string | null>>;

export async function loadNameMap(map: GivenMap | undefined): Promise<NameMap> {
  const [content, label] = typeof map === 'string' ? [await readYaml(map, true), map] : [map ?? {}, 'map'];
  if (typeof content === 'object' && content !== null && !Array.isArray(content))
    return new NameMap(Object.entries(content), label);
  throw new InputError(label, 'must hold lines of the form "name in A: name in B"');
}
