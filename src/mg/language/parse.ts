// Text to tree, by recursive descent. docs/mg-language.md has the grammar.
import { parallel, sequence, type Expression, type Located, type Name } from './ast';
import { MGError } from './errors';
import { suggestion } from '../../suggest';
import { MAX_COUNTED_ROUNDS, MAX_NESTING } from './limits';
import { KEYWORDS, tokenize, type Token } from './tokens';

const OPENING_KEYWORDS = ['if', 'let', 'def', 'fix', 'repeat'];

const describe = ({ kind, text }: Token): string => (kind === 'end' ? 'the end' : `"${text.slice(0, 40)}"`);

class Parser {
  private position = 0;
  private depth = 0;

  constructor(private readonly tokens: Token[]) {}

  private get next(): Token {
    return this.tokens[this.position]!;
  }

  private get previous(): Token | undefined {
    return this.tokens[this.position - 1];
  }

  private accept(text: string): boolean {
    const found = this.next.kind !== 'name' && this.next.text === text;
    if (found) this.position++;
    return found;
  }

  private fail(expected: string, hint = ''): never {
    throw new MGError(`expected ${expected}, found ${describe(this.next)}${hint}`, this.next);
  }

  private expect(text: string, hint = ''): void {
    if (this.accept(text)) return;
    this.fail(`"${text}"`, (this.next.kind === 'name' && suggestion(this.next.text, [text])) || hint);
  }

  private deeper(): void {
    if (++this.depth > MAX_NESTING) throw new MGError(`the program nests more than ${MAX_NESTING} deep`, this.next);
  }

  /** Gives a node the span from `first` to the last token taken. */
  private from<Node extends Located>(first: Token, node: Node): Node {
    if (node.span) return node;
    return Object.defineProperty(node, 'span', { value: { ...first.span, end: this.previous!.span.end } });
  }

  private list<Item>(separator: string, item: () => Item): Item[] {
    const items = [item()];
    while (this.accept(separator)) items.push(item());
    return items;
  }

  private declared(): string {
    const { kind, text, parameter } = this.next;
    if (kind !== 'name') this.fail('a name', kind === 'keyword' ? ', which is reserved' : '');
    if (parameter !== undefined) throw new MGError('a name with a parameter cannot be declared', this.next);
    this.position++;
    return text;
  }

  /** Inside an image no keyword can be meant, so any word will do. */
  private name(what: string): Name {
    const token = this.next;
    if (token.kind !== 'name' && token.kind !== 'keyword') this.fail(what);
    this.position++;
    const { text, parameter } = token;
    return this.from<Name>(token, { type: 'name', name: text, ...(parameter !== undefined && { parameter }) });
  }

  private count(hint = ''): number {
    this.expect('for', hint);
    const { text, parameter } = this.next;
    if (!/^\d+$/.test(text) || parameter !== undefined) this.fail('a whole number');
    if (Number(text) > MAX_COUNTED_ROUNDS) throw new MGError(`a count may be at most ${MAX_COUNTED_ROUNDS}`, this.next);
    this.position++;
    return Number(text);
  }

  private after(text: string): Expression {
    this.expect(text);
    return this.expression();
  }

  program(): Expression {
    if (this.next.kind === 'end') throw new MGError('the program is empty', this.next);
    const expression = this.expression();
    const { kind, text } = this.next as { kind: string; text: string };
    if (kind === 'end') return expression;
    const previous = this.previous!;
    const typo = previous.kind === 'name' && this.position === 1 && suggestion(previous.text, KEYWORDS);
    if (typo) throw new MGError(`${describe(previous)} is no keyword${typo}`, previous);
    if (text === ')' || text === '}') throw new MGError(`this "${text}" closes nothing`, this.next);
    return this.fail('";", "||", "|", "*" or the end');
  }

  private expression(): Expression {
    const [first, { depth }] = [this.next, this];
    this.deeper();
    let node = this.keywordForm() ?? this.chain();
    while (this.accept('|')) {
      this.deeper();
      node = { type: 'choice', whenTrue: node, whenFalse: this.chain() };
      this.from(first, node);
    }
    this.depth = depth;
    return this.from(first, node);
  }

  private keywordForm(): Expression | undefined {
    const node = this.openKeywordForm();
    // Only `repeat` ends before its surroundings do.
    if (node && this.next.kind === 'mark' && /^[;|*]/.test(this.next.text))
      throw new MGError(`a "repeat" needs parentheses to stand before ${describe(this.next)}`, this.next);
    return node;
  }

  private openKeywordForm(): Expression | undefined {
    if (this.accept('if'))
      return { type: 'if', test: this.expression(), whenTrue: this.after('then'), whenFalse: this.after('else') };
    if (this.accept('let')) {
      const bindings = this.list(',', () => ({ name: this.declared(), value: this.after('=') }));
      return { type: 'let', bindings, body: this.after('in') };
    }
    if (this.accept('def')) return this.definition();
    const type = this.accept('fix') ? 'fix' : this.accept('repeat') ? 'repeat' : undefined;
    if (!type) return undefined;
    const loop = { variable: this.declared(), initial: this.after('='), body: this.after('in') };
    return type === 'fix' ? { type, ...loop } : { type, ...loop, count: this.count() };
  }

  private definition(): Expression {
    const name = this.declared();
    this.expect('(');
    const seen = new Set<string>();
    const parameters = this.list(',', () => {
      const parameter = this.declared();
      if (seen.has(parameter)) throw new MGError(`"${name}" has two parameters named "${parameter}"`, this.previous);
      seen.add(parameter);
      return parameter;
    });
    this.expect(')');
    const value = this.after('{');
    this.expect('}');
    return { type: 'def', name, parameters, value, body: this.after('in') };
  }

  /** Operands joined by ";" and "||". */
  private chain(): Expression {
    const first = this.next;
    const parts: Expression[] = [];
    do {
      const [start, steps] = [this.next, [this.unary()]];
      while (this.accept(';')) steps.push(this.unary());
      parts.push(this.from(start, sequence(steps)));
    } while (this.accept('||'));
    return this.from(first, parallel(parts));
  }

  private unary(): Expression {
    const [first, { depth }] = [this.next, this];
    let node: Expression;
    if (this.accept('rep')) {
      this.deeper();
      node = { type: 'rep', body: this.unary(), count: this.count('; a longer body needs parentheses') };
    } else node = this.operand();
    for (this.from(first, node); this.accept('*'); this.from(first, node)) {
      this.deeper();
      node = { type: 'star', body: node };
    }
    this.depth = depth;
    return node;
  }

  private operand(): Expression {
    if (this.accept('i')) return { type: 'identity' };
    if (this.accept('<')) return this.image('pre', '|');
    if (this.accept('|')) return this.image('post', '>');
    if (this.accept('(')) {
      const inner = this.expression();
      this.expect(')');
      return inner;
    }
    const { kind, text } = this.next;
    if (kind === 'keyword' && OPENING_KEYWORDS.includes(text))
      throw new MGError(`"${text}" needs parentheses to be an operand`, this.next);
    const misread = text === '>' && /^\|/.test(this.previous?.text ?? '');
    if (kind !== 'name') this.fail('an expression', misread ? '; did you mean "; |>" or "|| |>"?' : '');
    const callee = this.name('a name');
    if (!this.accept('(')) return callee;
    const args = this.list(',', () => this.expression());
    this.expect(')');
    return { type: 'call', callee, args };
  }

  private image(direction: 'pre' | 'post', middle: string): Expression {
    if (this.accept(middle)) return { type: 'image', direction, sigma: this.name('an aggregator') };
    const phi = this.name(`a message function or "${middle}"`);
    this.expect(middle);
    return { type: 'image', direction, phi, sigma: this.name('an aggregator') };
  }
}

/** `label` names the text in errors. */
export function parse(text: string, label = 'program'): Expression {
  return new Parser(tokenize({ text, label })).program();
}
