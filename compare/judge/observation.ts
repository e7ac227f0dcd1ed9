// What the judges write down about one pair of tensors. They say what differs and what can reach it; blame.ts then says
// what is at fault.
import { isFloat } from '../../src/tensor/dtype';
import { GROSS, type Pair } from '../model/pair';
import type { Check } from '../model/result';
import type { CallPair, StatePair } from '../model/step-pair';

/**
 * How much a tensor beyond its limit shows. Two faithful programs may hold one thing in different forms, so that depends
 * on the tensor.
 *
 * - result: it must agree in any faithful port, as the loss, a weight's gradient and its update must.
 * - stock output: what a framework's own layer computed. It must agree unless it inherited the difference.
 * - output: what other code returned. It may be in another form, but no form is off by only a little.
 * - intermediate: it shows nothing until something that is computed from it differs.
 * - undecided: a result, but something that was not recorded could explain the difference.
 */
export type Role = 'result' | 'stock output' | 'output' | 'intermediate' | 'undecided';

export interface Observation {
  /** Its status stays "ok" until the ledger is closed. */
  readonly check: Check;
  readonly pair: Pair;
  /** Its place in the order of the step. */
  readonly position: number;
  readonly within: boolean;
  readonly role: Role;
  /** The data flow: the earlier observations beyond their limits that can reach this one. Empty if it is within its own. */
  readonly upstream: readonly Observation[];
  /** If it is within its limit: the differences that reach it too faintly for its agreement to clear them. */
  readonly hides?: readonly Observation[];
  /** Whether weights' gradients will be compared that depend on it. */
  readonly vouchedLater?: boolean;
  /** Whether one side's framework has losses that take probabilities. */
  readonly mayBeProbabilities?: boolean;
  readonly call?: CallPair;
  readonly state?: StatePair;
  /** For error made between layers, the tensor that the code there started from. */
  readonly from?: Pair;
}

/** Whether a difference is as large as one that another form of the same tensor would give. */
export function isGross({ pair, check }: Observation): boolean {
  return pair.error >= Math.max(GROSS, check.limit) || !isFloat(pair.a.dtype);
}

/** Whether it is data that only the loss takes. */
export function isLabel({ check }: Observation): boolean {
  return check.kind === 'batch' && /label|target/i.test(`${check.a} ${check.b}`);
}

/** Whether it differs only in elements that the loss ignores, such as those of padding. */
export const isOnlyInPadding = ({ pair, check }: Observation): boolean =>
  pair.usedError !== undefined && pair.usedError <= check.limit;
