// Resolves names by lexical scope, and puts `let` values and `def` bodies where they are used.
import { mapParts, partsOf, type Expression, type Forms, type Name } from './ast';
import { MGError } from './errors';
import { MAX_COUNTED_ROUNDS, MAX_NESTING, MAX_TERMS } from './limits';
import { print, printName } from './print';

type Form =
  | Forms<{ part: Term }>
  /** A `fix`, or with a count a `repeat`. */
  | { type: 'fix'; initial: Term; body: Term; count?: number }
  /** The value of the `fix` at that level. */
  | { type: 'variable'; of: number }
  /** What a `let` variable or a `def` call stands for. It means the same as its body. */
  | { type: 'scope'; title: string; body: Term };

/** One occurrence of a form in the expanded program. */
export type Term = Form & {
  origin: Expression;
  /** Equal for equal trees. */
  key: number;
  /** How many loops are around it. A loop's body is one level further in than the loop. */
  level: number;
  /** Bit k is set if it reads the variable of the loop at level k around it. */
  reads: bigint;
  names: Names | undefined;
};

/** The names in scope, innermost first. A `def` answers to calls only, and a variable to all but calls. */
export type Names = { name: string; outer: Names | undefined } & (
  | { kind: 'let' | 'argument'; value: Expression; sees: Names | undefined }
  | { kind: 'def'; value: Expression; parameters: string[] }
  | { kind: 'loop'; level: number }
);

interface Place {
  names: Names | undefined;
  depth: number;
  level: number;
  rounds: number;
}

export function* allNames(names: Names | undefined): Generator<Names> {
  for (let entry = names; entry; entry = entry.outer) yield entry;
}

function childrenOf(form: Form): Term[] {
  if (form.type === 'fix') return [form.initial, form.body];
  return form.type === 'variable' || form.type === 'scope' ? [] : partsOf(form);
}

class Expansion {
  private work = 0;
  private readonly keys = new Map<string, number>();

  constructor(private readonly program: Expression) {}

  /** A name that is passed over in a search counts as a small part of a form. */
  private spend(work: number): void {
    if ((this.work += work) > MAX_TERMS)
      throw new MGError(`the program expands to more than ${MAX_TERMS} forms`, this.program);
  }

  private find({ name, parameter }: Name, names: Names | undefined, called: boolean): Names | undefined {
    if (parameter !== undefined) return undefined;
    let entry = names;
    for (; entry && (entry.name !== name || (entry.kind === 'def') !== called); entry = entry.outer)
      this.spend(1 / 256);
    return entry;
  }

  private term(form: Form, origin: Expression, { level, names }: Place): Term {
    if (form.type === 'scope') return { ...form, origin, level, names, key: form.body.key, reads: form.body.reads };
    const children = childrenOf(form);
    const own = form.type === 'variable' ? 1n << BigInt(form.of) : 0n;
    const reads = BigInt.asUintN(
      level + 1,
      children.reduce((all, child) => all | child.reads, own),
    );
    const detail =
      form.type === 'name' || form.type === 'image'
        ? print(form)
        : form.type === 'call'
          ? printName(form.callee)
          : String(form.type === 'variable' ? form.of : 'count' in form && form.count);
    const text = `${form.type} ${children.map(({ key }) => key).join()} ${detail}`;
    if (!this.keys.has(text)) this.keys.set(text, this.keys.size);
    return { ...form, origin, level, names, reads, key: this.keys.get(text)! };
  }

  private insideLoop(node: Expression, place: Place): Place {
    const rounds = place.rounds * Math.max('count' in node ? node.count : 1, 1);
    if (rounds > MAX_COUNTED_ROUNDS)
      throw new MGError(`with the loops around it, this makes more than ${MAX_COUNTED_ROUNDS} rounds`, node);
    return { ...place, level: place.level + 1, rounds };
  }

  expand(node: Expression, outside: Place): Term {
    this.spend(1);
    const place = { ...outside, depth: outside.depth + 1 };
    if (place.depth > MAX_NESTING) throw new MGError(`the program nests more than ${MAX_NESTING} deep`, node);
    let { names } = place;
    switch (node.type) {
      case 'let':
        this.spend(node.bindings.length / 16);
        for (const { name, value } of node.bindings) names = { kind: 'let', name, value, sees: names, outer: names };
        return this.expand(node.body, { ...place, names });
      case 'def':
        return this.expand(node.body, { ...place, names: { ...node, kind: 'def', outer: names } });
      case 'fix':
      case 'repeat': {
        const inside = this.insideLoop(node, place);
        inside.names = { kind: 'loop', name: node.variable, level: inside.level, outer: names };
        const [initial, body] = [this.expand(node.initial, place), this.expand(node.body, inside)];
        return this.term({ type: 'fix', initial, body, count: 'count' in node ? node.count : undefined }, node, place);
      }
      case 'star':
      case 'rep':
        return this.term({ ...node, body: this.expand(node.body, this.insideLoop(node, place)) }, node, place);
      case 'name': {
        const bound = this.find(node, names, false);
        if (bound?.kind === 'loop') return this.term({ type: 'variable', of: bound.level }, node, place);
        if (!bound || bound.kind === 'def') break;
        const body = this.expand(bound.value, { ...place, names: bound.sees });
        return bound.kind === 'let' ? this.term({ type: 'scope', title: node.name, body }, node, place) : body;
      }
      case 'call': {
        const bound = this.find(node.callee, names, true);
        if (bound?.kind !== 'def') break;
        const [{ name, parameters }, { args }] = [bound, node];
        if (parameters.length !== args.length) {
          const wanted = `${parameters.length} argument${parameters.length === 1 ? '' : 's'}`;
          throw new MGError(`"${name}" takes ${wanted} (${parameters.join(', ')}), but is given ${args.length}`, node);
        }
        this.spend(args.length / 16);
        const inside = parameters.reduce<Names | undefined>(
          (outer, parameter, index) => ({ kind: 'argument', name: parameter, value: args[index]!, sees: names, outer }),
          bound.outer,
        );
        const body = this.expand(bound.value, { ...place, names: inside });
        return this.term({ type: 'scope', title: name, body }, node, place);
      }
    }
    return this.term(
      mapParts(node, (part) => this.expand(part, place)),
      node,
      place,
    );
  }
}

export function expand(program: Expression): Term {
  return new Expansion(program).expand(program, { names: undefined, depth: 0, level: 0, rounds: 1 });
}
