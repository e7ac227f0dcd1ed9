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

/** A graph, or a batch of them, as plain arrays. */
export interface GraphData {
  /** The nodes' features, row by row. */
  x: Float32Array;
  nodeCount: number;
  width: number;
  sources: Int32Array;
  targets: Int32Array;
  weights?: Float32Array;
  /** For each node, the number of its graph. */
  graphIndex?: Int32Array;
}

export interface ReplayedGraph extends GraphData {
  /** Whether its edges point the other way than the replayed run's. */
  isTurned: boolean;
}

export interface Observer {
  /** Whether the calls of this step are wanted. The whole model's is always reported. */
  readonly detailed: boolean;
  call<T>(piece: Piece, inputs: readonly object[], run: () => T): T;
  /** The targets of the backward pass that comes next. */
  targets(tensors: readonly object[]): void;
  /**
   * A Network is about to be called on a graph whose floats are `tensors`. In a replay it gets the graph to use instead.
   * Absent in a recorder of the first release.
   */
  replayedGraph?(model: object, tensors: readonly object[], own: () => GraphData): ReplayedGraph | undefined;
  /** Whether dropout at this rate is to pass its input on, as with --no-dropout. Absent in a recorder of the first release. */
  skipsDropout?(rate: number): boolean;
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
