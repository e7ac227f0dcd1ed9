// The syntax tree of an mG program. Trees are plain data: two parses of the same program are deeply equal.

export interface Source {
  text: string;
  /** The file's name, or "program". */
  label: string;
}

export interface Span {
  source: Source;
  start: number;
  end: number;
}

export interface Located {
  /** Where the parser found it. It is not enumerable, so it plays no part in equality or JSON. */
  readonly span?: Span;
}

/** A function, a variable or a projection. `parameter` is the text of `name[parameter]`. */
export interface Name extends Located {
  type: 'name';
  name: string;
  parameter?: string;
}

/** `Basic`, in a form that lets the type of its parts be defined by it. */
export type Forms<Of extends { part: unknown }> =
  | Name
  | { type: 'identity' }
  | { type: 'image'; direction: 'pre' | 'post'; phi?: Name; sigma: Name }
  | { type: 'call'; callee: Name; args: Of['part'][] }
  | { type: 'sequence'; steps: Of['part'][] }
  | { type: 'parallel'; parts: Of['part'][] }
  | { type: 'choice'; whenTrue: Of['part']; whenFalse: Of['part'] }
  | { type: 'if'; test: Of['part']; whenTrue: Of['part']; whenFalse: Of['part'] }
  | { type: 'star'; body: Of['part'] }
  | { type: 'rep'; body: Of['part']; count: number };

/** The forms that are left after normalisation, with parts of type `E`. */
export type Basic<E> = Forms<{ part: E }>;

export type Expression = Located &
  (
    | Forms<{ part: Expression }>
    | { type: 'let'; bindings: { name: string; value: Expression }[]; body: Expression }
    | { type: 'def'; name: string; parameters: string[]; value: Expression; body: Expression }
    | { type: 'fix'; variable: string; initial: Expression; body: Expression }
    | { type: 'repeat'; variable: string; initial: Expression; body: Expression; count: number }
  );

/** `;` groups to the left, so a first step that is a sequence joins this one. */
export function sequence(steps: Expression[]): Expression {
  const [first, rest] = [steps[0]!, steps.slice(1)];
  if (rest.length === 0) return first;
  return { type: 'sequence', steps: first.type === 'sequence' ? first.steps.concat(rest) : steps };
}

export function parallel(parts: Expression[]): Expression {
  return parts.length === 1 ? parts[0]! : { type: 'parallel', parts };
}

/** The same form with `change` applied to each part, from left to right. */
export function mapParts<From, To>(node: Basic<From>, change: (part: From) => To): Basic<To> {
  switch (node.type) {
    case 'call':
      return { ...node, args: node.args.map((part) => change(part)) };
    case 'sequence':
      return { ...node, steps: node.steps.map((part) => change(part)) };
    case 'parallel':
      return { ...node, parts: node.parts.map((part) => change(part)) };
    case 'if':
      return { ...node, test: change(node.test), whenTrue: change(node.whenTrue), whenFalse: change(node.whenFalse) };
    case 'choice':
      return { ...node, whenTrue: change(node.whenTrue), whenFalse: change(node.whenFalse) };
    case 'star':
    case 'rep':
      return { ...node, body: change(node.body) };
    default:
      return node;
  }
}

export function partsOf<E>(node: Basic<E>): E[] {
  const parts: E[] = [];
  mapParts(node, (part) => parts.push(part));
  return parts;
}

/** The first and last members (from 1) that a name such as p2, p2-4, p2- or p-3 picks, if it is a projection. */
export function projectionOf({ name, parameter }: Name): { first: number; last: number; single: boolean } | undefined {
  const [, first, dash, last] = (parameter === undefined && /^p(\d*)(-?)(\d*)$/.exec(name)) || [];
  if (!first && !last) return undefined;
  return { first: Number(first || 1), last: dash ? Number(last || Infinity) : Number(first), single: !dash };
}
