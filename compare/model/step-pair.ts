// Two runs' step side by side: which calls, weights and tensors go together. Plain data, made by compare/pairing.
import type { StoredForm } from './forms';
import type { Pair } from './pair';
import type { Call, Pass, State, StepTree } from './step-tree';

/** An input or output, with the gradient that flowed through it. */
export interface Port {
  value: Pair;
  gradient?: Pair;
}

export interface StatePair {
  a: State;
  b: State;
  value: Pair;
  /** Present if the values differ, but may be the same weight stored in another way. */
  form?: StoredForm;
  /** Present if one side uses one parameter here and in another place, and the other side has two. */
  tie?: { side: 'a' | 'b'; with: string };
  grad?: Pair;
  /** Present if either side changed its gradient before the optimizer. */
  applied?: Pair;
  update?: Pair;
}

export interface CallPair {
  a: Call;
  b: Call;
  inputs: Port[];
  outputs: Port[];
  bufferUpdates: { state: StatePair; change: Pair }[];
  state: StatePair[];
  /** No call inside has a counterpart, so it is judged as one piece. */
  whole: boolean;
  /** It computes with inputs, or with weights, that have no counterpart. */
  unpairedInputs: boolean;
  unpairedState: State[];
}

export interface PassPair {
  a: Pass;
  b: Pass;
  batch: Pair[];
  /** By A's call. */
  calls: Map<Call, CallPair>;
  loss?: Pair;
}

export interface StepPair {
  a: StepTree;
  b: StepTree;
  /** Empty if the two sides cut the step into different numbers of micro-batches. */
  passes: PassPair[];
  /** B's counterpart of A's calls, also when `passes` is empty. */
  counterparts: Map<Call, Call>;
  state: StatePair[];
  named: Pair[];
  /** Every pair above. */
  all: Pair[];
}

/** Whether both sides are, or derive from, the frameworks' layers of one kind, and hold no other layers. */
export function sharesKind({ a, b }: CallPair): boolean {
  const isComposite = a.kind === 'sequence' || a.kind === 'attention';
  return a.lineage !== undefined && b.lineage !== undefined && a.kind === b.kind && !isComposite;
}

/** Whether both sides are the frameworks' own layers of one kind, and so must compute the same function. */
export function isStock(call: CallPair): boolean {
  return sharesKind(call) && call.a.lineage === 'stock' && call.b.lineage === 'stock';
}
