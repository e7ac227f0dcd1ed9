// A checked program: a tree of parts with their types and their functions. It is run, summarised and explained.
import type { Piece } from '../../runtime/observer';
import type { Phi, Sigma } from '../functions/images';
import type { Psi } from '../functions/psi';
import type { LabelType } from '../labels';
import type { Located, Name } from '../language/ast';

export interface Used<F> {
  f: F;
  node: Name;
  /** What its table holds for it: the function, or its factory. */
  entry: unknown;
}

export type Operation =
  /** The members from `first` up to `end`, counted from 0. */
  | { op: 'pick'; first: number; end: number }
  | { op: 'variable'; level: number }
  | { op: 'psi'; psi: Used<Psi> }
  | { op: 'image'; direction: 'pre' | 'post'; phi?: Used<Phi>; sigma: Used<Sigma> }
  | { op: 'sequence' | 'parallel'; parts: Part[] }
  /** Without a test, the first member is the guard. */
  | { op: 'branch'; test?: Part; whenTrue: Part; whenFalse: Part }
  /** With an initial value the body sees the loop's input and a variable, and without one the last round's result. */
  | { op: 'loop'; level: number; initial?: Part; body: Part; count?: number };

export type Part = Operation & {
  origin: Located;
  inputs: LabelType[];
  outputs: LabelType[];
  /** How it is named and recorded. Parts that only move labels about have none. */
  piece?: Piece;
  /** Present if its result is reused until the round of the loop at this level ends; level 0 is the whole run. */
  reuse?: number;
};

export type PartOf<Op> = Part & { op: Op };

export function childrenOf(part: Part): Part[] {
  if (part.op === 'sequence' || part.op === 'parallel') return part.parts;
  if (part.op === 'branch') return [part.test ?? [], part.whenTrue, part.whenFalse].flat();
  return part.op === 'loop' ? [part.initial ?? [], part.body].flat() : [];
}

/** Each part once, before those inside it. */
export function allParts(part: Part, found = new Set<Part>()): Set<Part> {
  if (!found.has(part)) for (const child of (found.add(part), childrenOf(part))) allParts(child, found);
  return found;
}
