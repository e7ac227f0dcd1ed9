// How much error honest runs show. docs/judging.md gives the reasoning, and bench/ measures the margins.
import { largest } from '../../src/collections';
import type { Row } from '../../src/run/row';
import { DTYPES, type DType } from '../../src/tensor/dtype';
import { countOf, normShift, type Pair } from '../model/pair';

/** How many times the error in its inputs a layer may pass on, if we know what it computes. */
export const KNOWN_MARGIN = 4;
/** The same for code that we cannot see into: a layer of the user's, or what lies between two layers. */
export const UNKNOWN_MARGIN = 8;
/** How many times the difference between two runs of the reference still counts as noise. */
export const BASELINE_MARGIN = 4;
/** The length of the sums, when it is not known. */
export const UNKNOWN_TERMS = 1024;
/** What flipped ReLU and max-pool ties can do to a gradient when the activations that would show them are unseen. */
export const UNSEEN_FLIPS = 0.05;

/** The unit of the coarsest type that some tensors were stored or computed in; 0 if all are integers. */
export function unitOf(rows: Iterable<Row>): number {
  let unit = 0;
  for (const { dtype, compute = dtype } of rows) unit = Math.max(unit, DTYPES[dtype].unit, DTYPES[compute].unit);
  return unit;
}

/**
 * The relative error that computing one tensor adds: a few roundings to its own type, a sum of `terms` values in
 * float32 or better, and, unless it is `algebraic`, the frameworks' approximations of exp, erf and the like.
 */
export function rounding(unit: number, terms: number, algebraic: boolean): number {
  return 4 * unit + Math.min(unit, DTYPES.float32.unit) * (8 + Math.sqrt(terms) + (algebraic ? 0 : 32));
}

/**
 * In low precision the limits are wide, but noise still barely moves a large tensor's norm, whereas a wrong factor
 * does. The limit on that change, given the error and the change in the norm that the inputs had.
 */
export function coarseNormLimit(pair: Pair, unit: number, inherited: number, inputs: Pair[]): number | undefined {
  if (unit <= DTYPES.float32.unit || countOf(pair.a) < 256 || inputs.some(({ mismatch }) => mismatch)) return undefined;
  return inherited + 2 * largest(inputs.map(normShift)) + 4 * unit;
}

/** The relative error of values so small that their type no longer holds all their digits. */
export function underflow({ a, b }: Pair): number {
  const tiny = Math.max(DTYPES[a.dtype].tiny, DTYPES[b.dtype].tiny);
  return (tiny * Math.sqrt(countOf(a))) / (a.l2 || b.l2 || 1);
}

/** The limit for a tensor of unknown origin: what a network of ordinary depth accumulates in that type. */
export function standaloneLimit(a: DType, b: DType): number {
  const unit = Math.max(DTYPES[a].unit, DTYPES[b].unit);
  if (DTYPES[a].unit === 0 && DTYPES[b].unit === 0) return 0;
  if (unit <= DTYPES.float32.unit) return (unit === DTYPES.float32.unit ? 128 : 8192) * unit;
  return (unit > DTYPES.bfloat16.unit ? 1 : 8) * unit;
}
