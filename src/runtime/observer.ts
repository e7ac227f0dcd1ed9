// How a model tells a recorder what it runs. mg-dump may be another copy of this package, so they meet in a global.

/** A piece of a model that is recorded like a layer. */
export interface Piece {
  /** Unique in its model. */
  name: string;
  class: string;
  /** Where it is written. */
  source: string;
  settings: Record<string, string | number | boolean | number[]>;
  /** The TF.js layer that it is, if it is just one. */
  layer?: object;
  /** Its variables that belong to no layer, by name. */
  variables?: ReadonlyMap<string, object>;
  /** Of a whole model: the name of each of its variables. */
  names?: ReadonlyMap<object, string>;
  /** The lower precision that it rounds to. */
  precision?: 'float16' | 'bfloat16';
}

export interface Observer {
  /** Whether the calls of this step are wanted. The whole model's is always reported. */
  readonly detailed: boolean;
  call<T>(piece: Piece, inputs: readonly object[], run: () => T): T;
  /** The targets of the backward pass that comes next. */
  targets(tensors: readonly object[]): void;
  /** The round in which a fixpoint settled. */
  count(name: string, value: number): void;
  /** Runs something that is no part of the script's work. */
  unseen<T>(run: () => T): T;
}

const KEY = Symbol.for('mg-align.observer');
const shared = globalThis as { [KEY]?: () => Observer | undefined };

export function observer(): Observer | undefined {
  return shared[KEY]?.();
}

export function setObserver(current: () => Observer | undefined): void {
  shared[KEY] = current;
}

export function unseen<T>(run: () => T): T {
  const current = observer();
  return current ? current.unseen(run) : run();
}
