// The name patterns of map files: "*" stands for any text within one part of a path.
import { InputError } from '../src/errors';

const MAX_WILDCARDS = 4;

export class Pattern {
  private readonly expression: RegExp;
  private readonly wildcards: number;

  /** `uses` are the names that the wildcards' text is later put into. */
  constructor(
    readonly text: string,
    uses: readonly string[],
    label: string,
  ) {
    const parts = text.split('*');
    this.wildcards = parts.length - 1;
    if (this.wildcards > MAX_WILDCARDS)
      throw new InputError(label, `"${text}" has more than ${MAX_WILDCARDS} wildcards`);
    const greedy = uses.find((use) => use.split('*').length > parts.length);
    if (greedy !== undefined) throw new InputError(label, `"${greedy}" has more wildcards than "${text}"`);
    this.expression = new RegExp(`^${parts.map((part) => part.replace(/[^\w]/g, '\\$&')).join('([^./]*)')}(?=$|[./])`);
  }

  /** The higher, the fewer names it covers. */
  get specificity(): number {
    return this.text.split(/[./]/).length - this.wildcards / 8;
  }

  /** Matches a name, or the start of its path. `rest` is what follows, and `fill` puts the wildcards' text into a name. */
  match(name: string): { rest: string; fill: (template: string) => string } | undefined {
    const match = this.expression.exec(name);
    if (!match) return undefined;
    const fill = (template: string): string =>
      template.split('*').reduce((filled, part, index) => filled + match[index]! + part);
    return { rest: name.slice(match[0].length), fill };
  }
}
