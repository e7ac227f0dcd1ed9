// Rewrites a program into one without `let`, `def`, `fix` or `repeat` that means the same. The compiler does not run
// this form; it is for people and tools that want the core language.
import { sum } from '../../collections';
import { mapParts, parallel, partsOf, projectionOf, sequence, type Basic, type Expression, type Name } from './ast';
import { expand, type Term } from './expand';
import { parse } from './parse';
import { print } from './print';

/** How many labels a function, call or image gives for so many, if that is known. */
export type Lengths = (term: Term, inputs: number) => number | undefined;

const IDENTITY: Expression = { type: 'identity' };
const partsIn = (node: Expression): Expression[] => partsOf(node as Basic<Expression>);

/** `count` members from `first` on, of a tuple of `total`. */
function pick(first: number, count: number, total: number): Expression {
  if (count === total) return IDENTITY;
  return { type: 'name', name: count === 1 ? `p${first}` : `p${first}-${first + count - 1}` };
}

const chain = (...steps: Expression[]): Expression =>
  sequence(steps.some((step) => step !== IDENTITY) ? steps.filter((step) => step !== IDENTITY) : [IDENTITY]);

const loop = (body: Expression, count: number | undefined): Expression =>
  count === undefined ? { type: 'star', body } : { type: 'rep', body, count };

const hasStar = (node: Expression): boolean => node.type === 'star' || partsIn(node).some(hasStar);

/** Knows how many labels the leaves of a tree give, and from that how many any part does. */
class Counter {
  readonly leaves = new Map<Expression, number>();

  lengthOf(node: Expression, inputs: number): number {
    const known = this.leaves.get(node);
    if (known !== undefined) return known;
    if (node.type === 'sequence') return node.steps.reduce((length, step) => this.lengthOf(step, length), inputs);
    if (node.type === 'parallel') return sum(node.parts.map((part) => this.lengthOf(part, inputs)));
    if (node.type === 'if') return this.lengthOf(node.whenTrue, inputs);
    if (node.type === 'choice') return this.lengthOf(node.whenTrue, inputs - 1);
    const range = node.type === 'name' ? projectionOf(node) : undefined;
    if (range) return Math.max(Math.min(range.last, inputs) - range.first + 1, 1);
    return ['identity', 'star', 'rep'].includes(node.type) ? inputs : 1;
  }

  /** `mapParts`, where a rebuilt call still gives as many labels. */
  map(node: Expression, change: (part: Expression) => Expression): Expression {
    const result = mapParts(node as Basic<Expression>, change);
    if (this.leaves.has(node)) this.leaves.set(result, this.leaves.get(node)!);
    return result;
  }
}

/**
 * Turns one `fix` into a loop over a tuple: the parts of its body that do not read the variable, computed once, and
 * then the variable's value.
 */
class Hoisting {
  private readonly reading = new Map<Expression, boolean>();
  private readonly hoisted = new Map<string, { term: Expression; first: number; length: number }>();
  private readonly size: number;
  /** Members of the tuple before the variable. */
  private carried = 0;

  constructor(
    private readonly counter: Counter,
    private readonly variable: Name,
    private readonly inputs: number,
  ) {
    this.size = counter.lengthOf(variable, inputs);
  }

  rewrite(initial: Expression, body: Expression, count: number | undefined): Expression {
    this.onInput(body, false); // This pass only fills `hoisted`, so that the next knows where the variable is.
    const terms = [...this.hoisted.values()];
    const total = this.carried + this.size;
    const kept = terms.map(({ first, length }) => pick(first, length, total));
    return chain(
      parallel([...terms.map(({ term }) => term), initial]),
      loop(parallel([...kept, this.onInput(body, false)]), count),
      this.value(this.carried),
    );
  }

  private reads(node: Expression): boolean {
    if (!this.reading.has(node))
      this.reading.set(node, node === this.variable || partsIn(node).some((part) => this.reads(part)));
    return this.reading.get(node)!;
  }

  /** The variable, in a tuple with so many members before it. */
  private value(before: number): Expression {
    return pick(before + 1, this.size, before + this.size);
  }

  private hoist(term: Expression): Expression {
    const text = print(term);
    if (!this.hoisted.has(text)) {
      const length = this.counter.lengthOf(term, this.inputs);
      this.hoisted.set(text, { term, first: this.carried + 1, length });
      this.carried += length;
    }
    const { first, length } = this.hoisted.get(text)!;
    return pick(first, length, this.carried + this.size);
  }

  /** `node`, which acts on the input of the `fix`, as a function of the loop's tuple. */
  private onInput(node: Expression, inBranch: boolean): Expression {
    if (node === this.variable) return this.value(this.carried);
    // A loop in a branch that is never taken might never end, so it stays there.
    if (!this.reads(node)) return inBranch && hasStar(node) ? chain(this.hoist(IDENTITY), node) : this.hoist(node);
    if (node.type === 'sequence') {
      const free = Math.max(
        node.steps.findIndex((step) => this.reads(step)),
        1,
      );
      const head = sequence(node.steps.slice(0, free));
      const length = this.counter.lengthOf(head, this.inputs);
      return this.followed(this.onInput(head, inBranch), this.carried, length, node.steps.slice(free));
    }
    if (node.type === 'parallel' || node.type === 'call' || node.type === 'if')
      return this.counter.map(node, (part) =>
        this.onInput(part, inBranch || (node.type === 'if' && part !== node.test)),
      );
    return this.followed(this.hoist(IDENTITY), this.carried, this.inputs, [node]);
  }

  /** `head`, which turns `before` labels and the variable into `length` labels, and then the steps. */
  private followed(head: Expression, before: number, length: number, steps: Expression[]): Expression {
    const last = steps.findLastIndex((step) => this.reads(step));
    const result: Expression[] = [];
    let [current, inputs, outputs] = [head, before, length];
    for (const step of steps.slice(0, last + 1)) {
      result.push(parallel([current, this.value(inputs)]));
      [current, inputs, outputs] = [this.beside(step, outputs), outputs, this.counter.lengthOf(step, outputs)];
    }
    return sequence(result.concat(current, steps.slice(last + 1)));
  }

  /** `node`, which acts on so many labels, as a function of those labels followed by the variable. */
  private beside(node: Expression, inputs: number): Expression {
    const own = pick(1, inputs, inputs + this.size);
    if (node === this.variable) return this.value(inputs);
    if (!this.reads(node)) return chain(own, node);
    if (node.type === 'sequence') {
      const [head, rest] = [node.steps[0]!, node.steps.slice(1)];
      return this.followed(this.beside(head, inputs), inputs, this.counter.lengthOf(head, inputs), rest);
    }
    if (node.type === 'star' || node.type === 'rep')
      return chain({ ...node, body: parallel([this.beside(node.body, inputs), this.value(inputs)]) }, own);
    return this.counter.map(node, (part) => this.beside(part, node.type === 'choice' ? inputs - 1 : inputs));
  }
}

/** The normal form of an expanded program. */
export function normalForm(program: Term, lengths: Lengths = () => undefined): Expression {
  const counter = new Counter();
  const variables: Name[] = [];

  function convert(term: Term, inputs: number): Expression {
    if (term.type === 'scope') return convert(term.body, inputs);
    if (term.type === 'variable') return variables[term.of]!;
    if (term.type === 'fix') {
      const initial = convert(term.initial, inputs);
      // No program can spell this name, so nothing is taken for it.
      const variable: Name = (variables[term.level + 1] = { type: 'name', name: `#${term.level}` });
      counter.leaves.set(variable, counter.lengthOf(initial, inputs));
      return new Hoisting(counter, variable, inputs).rewrite(initial, convert(term.body, inputs), term.count);
    }
    let length = term.type === 'choice' ? inputs - 1 : inputs;
    const parts = partsOf(term).map((part) => {
      const converted = convert(part, length);
      if (term.type === 'sequence') length = counter.lengthOf(converted, length);
      return converted;
    });
    if (term.type === 'sequence') return sequence(parts);
    const [body] = parts;
    if (term.type === 'rep' && body?.type === 'rep') return loop(body.body, body.count * term.count);
    let next = 0;
    const node = { ...mapParts(term.origin as Basic<Expression>, () => parts[next++]!) };
    const known = lengths(term, inputs);
    if (known !== undefined) counter.leaves.set(node, known);
    return node;
  }

  return convert(program, 1);
}

/**
 * Text to text, or tree to tree. With no function tables to ask, it takes each function to give one label;
 * `model.expression` is the normal form with the true counts.
 */
export function normalize(program: string): string;
export function normalize(program: Expression): Expression;
export function normalize(program: string | Expression): string | Expression {
  return typeof program === 'string' ? print(normalize(parse(program))) : normalForm(expand(program));
}
