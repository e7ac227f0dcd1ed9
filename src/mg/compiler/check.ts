// Turns an expanded program into parts: makes its functions, works out every type, and decides what is computed once.
import { notingUses, type Uses } from '../../runtime/engine';
import type { Piece } from '../../runtime/observer';
import tf from '../../runtime/tf';
import type { CompilerConfig } from '../config';
import { lookUp, type Kinds, type Tables } from '../functions/table';
import { labelCount, sameTypes, typeOf, typesText, type LabelType } from '../labels';
import { projectionOf, type Located, type Name } from '../language/ast';
import { MGError } from '../language/errors';
import { allNames, type Term } from '../language/expand';
import { MAX_TUPLE_LENGTH } from '../language/limits';
import { dummyFrame, dummyLabel } from './dummies';
import { applyLeaf, type Leaf } from './leaves';
import type { Operation, Part, Used } from './parts';
import { Pieces } from './pieces';
import { Weights } from './weights';

/** A tuple as it is known before the program runs. */
interface Value {
  /** Equal for tuples that are computed in the same way. */
  id: number;
  types: LabelType[];
  /** The innermost loop that it changes with; 0 if there is none. */
  level: number;
}

interface Place {
  /** By level: the loops around it, with the type of the variable. */
  loops: { id: number; types: LabelType[] }[];
  /** What is around it is computed anew in each round of the loop at this level. */
  level: number;
  /** The `let` and `def` names that lead to it. */
  path: string;
}

type Checked = { part: Part; value: Value };
type Built = [operation: Operation, outputs: LabelType[], details?: Partial<Piece>];

const MAX_RETRIES = 1000;

const guardsOf = (term: Term): number => (term.type === 'choice' ? 1 + guardsOf(term.whenTrue) : 0);

export class Checker {
  readonly weights = new Weights();
  readonly functions = {
    psi: new Map<string, Kinds['psi']>(),
    phi: new Map<string, Kinds['phi']>(),
    sigma: new Map<string, Kinds['sigma']>(),
  };
  /** How many labels each form gives, by its key and the number that it takes. */
  readonly lengths = new Map<string, number>();
  private readonly pieces: Pieces;
  private readonly reused = new Map<string, Checked>();
  private ids = 0;
  private retries = 0;

  constructor(
    private readonly tables: Tables,
    private readonly config: CompilerConfig,
    private readonly memoize: boolean,
  ) {
    this.pieces = new Pieces(config.precision);
  }

  program(term: Term): Part {
    const input = this.value([this.config.nodeConfig.carrier], 0);
    return this.check(term, input, { loops: [{ id: 0, types: [] }], level: 0, path: '' }).part;
  }

  private value(types: LabelType[], level: number): Value {
    return { id: ++this.ids, types, level };
  }

  private check(term: Term, input: Value, place: Place, title?: string): Checked {
    if (term.type === 'scope') {
      const name = title ?? this.pieces.claim(place.path + term.title);
      return this.check(term.body, input, place, name);
    }
    const level = Math.max(input.level, term.reads.toString(2).length - 1);
    const moves = term.type === 'identity' || term.type === 'variable' || this.projection(term) !== undefined;
    const hoisted = level < place.level;
    const sharedIn = this.memoize ? place.loops[level]!.id : hoisted ? place.loops[level + 1]!.id : undefined;
    const key = moves || sharedIn === undefined ? '' : `${sharedIn} ${input.id} ${term.key}`;
    const known = this.reused.get(key);
    if (known) return ((known.part.reuse = level), known);

    const name = moves ? undefined : (title ?? this.pieces.claim(place.path + Pieces.textOf(term.origin)));
    const inside = { ...place, level, path: title ? `${title}.` : place.path };
    const [operation, outputs, details] = this.build(term, input, inside);
    if (outputs.length > MAX_TUPLE_LENGTH)
      throw new MGError(`this makes a tuple of more than ${MAX_TUPLE_LENGTH} labels`, term.origin);
    this.lengths.set(`${term.key} ${input.types.length}`, outputs.length);
    const piece = name === undefined ? undefined : this.pieces.make(name, term, details);
    const part: Part = {
      ...operation,
      origin: term.origin,
      inputs: input.types,
      outputs,
      piece,
      reuse: hoisted && !moves ? level : undefined,
    };
    const result = { part, value: term.type === 'identity' ? input : this.value(outputs, level) };
    if (key) this.reused.set(key, result);
    else if (moves && this.memoize)
      result.value = this.alias(`${place.loops[level]!.id} ${input.id} ${term.key}`, result);
    return result;
  }

  /** Equal projections of one tuple are one tuple. */
  private alias(key: string, checked: Checked): Value {
    if (!this.reused.has(key)) this.reused.set(key, checked);
    return this.reused.get(key)!.value;
  }

  private projection(term: Term): ReturnType<typeof projectionOf> {
    return term.type === 'name' && !Object.hasOwn(this.tables.psi, term.name) ? projectionOf(term) : undefined;
  }

  private build(term: Exclude<Term, { type: 'scope' }>, input: Value, place: Place): Built {
    switch (term.type) {
      case 'identity':
        return [{ op: 'pick', first: 0, end: input.types.length }, input.types];
      case 'variable':
        return [{ op: 'variable', level: term.of }, place.loops[term.of]!.types];
      case 'name':
        return this.projection(term) ? this.pick(term, input) : this.psi(term, term.origin as Name, input.types);
      case 'image': {
        const [phi, sigma] = [term.phi && this.use('phi', term.phi), this.use('sigma', term.sigma)];
        const owner = phi?.f.layer || !sigma.f.layer ? (phi ?? sigma) : sigma;
        return this.leaf(
          { op: 'image', direction: term.direction, phi, sigma },
          input.types,
          owner.node,
          !owner.shared,
        );
      }
      case 'call': {
        const args = this.parallel(term.args, input, place);
        const [operation, outputs, details] = this.psi(term, term.callee, args[1], term.args.length);
        const piece = this.pieces.make(
          this.pieces.claim(place.path + Pieces.textOf(term.callee)),
          { ...term.callee, origin: term.callee },
          details,
        );
        const parts: Part[] = [
          { ...args[0], origin: term.origin, inputs: input.types, outputs: args[1] },
          { ...operation, origin: term.callee, inputs: args[1], outputs, piece },
        ];
        return [{ op: 'sequence', parts }, outputs];
      }
      case 'sequence': {
        let value = input;
        const parts = term.steps.map((step) => {
          const checked = this.check(step, value, place);
          value = checked.value;
          return checked.part;
        });
        return [{ op: 'sequence', parts }, value.types];
      }
      case 'parallel':
        return this.parallel(term.parts, input, place);
      case 'if':
      case 'choice':
        return this.branch(term, input, place);
      default:
        return this.loop(term, input, place);
    }
  }

  private pick(term: Term, { types }: Value): Built {
    const { first, last, single } = this.projection(term)!;
    if (first === 0 || last === 0) throw new MGError('projections count from 1', term.origin);
    const outputs = types.slice(first - 1, last);
    if (outputs.length > 0) return [{ op: 'pick', first: first - 1, end: first - 1 + outputs.length }, outputs];
    throw new MGError(
      `this picks ${single ? `member ${first}` : 'nothing'} of a tuple of ${labelCount(types.length)}`,
      term.origin,
    );
  }

  private use<Kind extends keyof Kinds>(
    kind: Kind,
    node: Name,
    hints?: Parameters<typeof lookUp>[3],
  ): Used<Kinds[Kind]> & { shared: boolean } {
    const found = lookUp(this.tables, kind, node, hints);
    const used = this.functions[kind] as Map<string, Kinds[Kind]>;
    if (!used.has(Pieces.textOf(node))) used.set(Pieces.textOf(node), found.f);
    return { ...found, node };
  }

  private psi(term: Term, node: Name, types: LabelType[], count?: number): Built {
    const visible = [...allNames(term.names)];
    const bound = Object.hasOwn(this.tables.psi, node.name)
      ? undefined
      : visible.find(({ name }) => name === node.name);
    if (bound && node.parameter === undefined)
      throw new MGError(
        bound.kind === 'def'
          ? `"${node.name}" needs its arguments: ${node.name}(${bound.parameters.join(', ')})`
          : `"${node.name}" is a variable, so it cannot be called`,
        node,
      );
    const others = (): string[] =>
      visible.filter(({ kind }) => (kind === 'def') === (count !== undefined)).map(({ name }) => name);
    const psi = this.use('psi', node, { count, others });
    return this.leaf({ op: 'psi', psi }, types, node, !psi.shared);
  }

  private leaf(leaf: Leaf, inputs: LabelType[], owner: Name, owned: boolean): Built {
    const uses: Uses = { layers: new Set(), variables: new Set() };
    let outputs: LabelType[] = [];
    tf.tidy(() => {
      const [x, frame] = [inputs.map((type) => dummyLabel(type)), dummyFrame(this.config)];
      outputs = notingUses(uses, () => applyLeaf(leaf, x, frame)).map(typeOf);
    });
    const variables = this.weights.add(owner.name, uses, owned);
    return [leaf, outputs, { variables, layer: leaf.op === 'psi' ? leaf.psi.f.layer : undefined }];
  }

  private parallel(terms: Term[], input: Value, place: Place): Built {
    const parts = terms.map((term) => this.check(term, input, place).part);
    return [{ op: 'parallel', parts }, parts.flatMap(({ outputs }) => outputs)];
  }

  private branch(term: Term & { type: 'if' | 'choice' }, input: Value, place: Place): Built {
    const test = term.type === 'if' ? this.check(term.test, input, place).part : undefined;
    const [guard, rest] = test ? [test.outputs, input.types] : [input.types.slice(0, 1), input.types.slice(1)];
    if (guard.length !== 1 || guard[0]!.dtype !== 'bool')
      throw new MGError(
        `the ${test ? 'condition' : 'guard of a choice'} must be one boolean label, not ${typesText(guard)}`,
        (test ?? term).origin,
      );
    if (rest.length === 0)
      throw new MGError('a choice needs labels after its guard, as in (C || i) ; (A | B)', term.origin);
    const whenTrue = this.check(term.whenTrue, this.value(rest, input.level), place).part;
    const otherwise = (skipped: number): Part => {
      const { part } = this.check(term.whenFalse, this.value(rest.slice(skipped), input.level), place);
      mustAgree(
        whenTrue.outputs,
        part.outputs,
        term.whenFalse.origin,
        (a, b) => `this branch gives ${b}, but the other gives ${a}`,
      );
      if (skipped === 0) return part;
      const common = { origin: part.origin, inputs: rest };
      const pick: Part = { ...common, op: 'pick', first: skipped, end: rest.length, outputs: part.inputs };
      return { ...common, op: 'sequence', parts: [pick, part], outputs: part.outputs };
    };
    let whenFalse: Part;
    try {
      whenFalse = otherwise(0);
    } catch (error) {
      // In A | B | C, the guard of A | B is still there when C is chosen. A C that cannot take it does without.
      if (test || guardsOf(term.whenTrue) === 0 || !(error instanceof MGError) || ++this.retries > MAX_RETRIES)
        throw error;
      whenFalse = otherwise(guardsOf(term.whenTrue));
    }
    return [{ op: 'branch', test, whenTrue, whenFalse }, whenTrue.outputs];
  }

  private loop(term: Term & { type: 'fix' | 'star' | 'rep' }, input: Value, place: Place): Built {
    const initial = term.type === 'fix' ? this.check(term.initial, input, place).part : undefined;
    const [types, level] = [initial?.outputs ?? input.types, term.level + 1];
    const inside = { ...place, level, loops: [...place.loops, { id: ++this.ids, types }] };
    const body = this.check(term.body, initial ? input : this.value(types, level), inside).part;
    mustAgree(
      types,
      body.outputs,
      term.body.origin,
      (a, b) => `a loop must keep its labels' types, but this turns ${a} into ${b}`,
    );
    return [{ op: 'loop', level, initial, body, count: 'count' in term ? term.count : undefined }, types];
  }
}

function mustAgree(a: LabelType[], b: LabelType[], at: Located, reason: (a: string, b: string) => string): void {
  if (!sameTypes(a, b)) throw new MGError(reason(typesText(a), typesText(b)), at);
}
