// The terms that every rule in this folder is built from: how much one computation rounds, and how much of the error in
// its inputs it may pass on. A rule maps a site, which is a few numbers about one tensor, to a limit on its relative
// error. docs/judging.md gives the overview.
import { largest } from '../../src/collections';
import type { Row } from '../../src/run/row';
import { DTYPES } from '../../src/tensor/dtype';
import { countOf, type Pair } from '../model/pair';

export interface Tolerance {
  /** The largest relative error that an honest run can have at the site. */
  limit: number;
  /** What the limit allows for, in a few words. Reports show it. */
  reason: string;
}

/**
 * How many times the error in its inputs a stock layer may pass on. The gain of a layer is an average over directions,
 * and a distance is estimated from 64 sums; each may be off by a factor of 2.
 */
export const STOCK_MARGIN = 4;
/** The same for code that we cannot see into, which may be several layers long: a layer of the user's, or what lies between two. */
export const UNKNOWN_MARGIN = 8;
/** The length of the sums, when it is not known: a usual width of a layer. */
export const UNKNOWN_TERMS = 1024;
/** How many times a weight matrix's error may show in a tensor that has passed through layers which were not recorded. */
export const UNSEEN_LAYERS_GAIN = 16;

export const FLOAT32_UNIT = DTYPES.float32.unit;

/** Each side rounds a result when it stores it, and usually an intermediate value too. */
export const STORED_ROUNDINGS = 4;
/** The roundings in a short formula such as (x − mean) · rsqrt(variance + epsilon) · gain + bias, on both sides. */
const FORMULA_ROUNDINGS = 8;
/** Vectorised exp, erf, log and tanh are off by up to this many units. */
const APPROXIMATION_ROUNDINGS = 32;

/** The unit of the coarsest type that some tensors were stored or computed in; 0 if all are integers. */
export function unitOf(rows: Iterable<Row>): number {
  let unit = 0;
  for (const { dtype, compute = dtype } of rows) unit = Math.max(unit, DTYPES[dtype].unit, DTYPES[compute].unit);
  return unit;
}

/** The unit of the coarsest type that they were stored in, whatever they were computed in. */
export const storedUnitOf = (...rows: Row[]): number => largest(rows.map(({ dtype }) => DTYPES[dtype].unit));

/**
 * The relative error that computing one tensor adds. It is rounded to its own type; a sum of `terms` values is kept in
 * float32 or better, where the roundings add up like a random walk; and unless it is `algebraic`, it uses the
 * frameworks' approximations of exp and the like.
 */
export function rounding(unit: number, terms: number, algebraic: boolean): number {
  const roundings = FORMULA_ROUNDINGS + Math.sqrt(terms) + (algebraic ? 0 : APPROXIMATION_ROUNDINGS);
  return STORED_ROUNDINGS * unit + Math.min(unit, FLOAT32_UNIT) * roundings;
}

/** The relative error of values so small that their type no longer holds all their digits. It is added to every limit. */
export function underflow({ a, b }: Pair): number {
  const tiny = Math.max(DTYPES[a.dtype].tiny, DTYPES[b.dtype].tiny);
  return (tiny * Math.sqrt(countOf(a))) / (a.l2 || b.l2 || 1);
}

/**
 * A and B are each about as far from the exact result as A is from its baseline, so they may be twice that apart. One
 * run gives only one draw of that noise, which doubles it again.
 */
export const BASELINE_MARGIN = 4;

/** `noise` is the relative difference between a run and its baseline. */
export function baselineNoise(noise: number): Tolerance {
  return { limit: BASELINE_MARGIN * noise, reason: 'the noise in the baseline' };
}

/** For what is no number, such as whether a weight exists. */
export const NO_DIFFERENCE: Tolerance = { limit: 0, reason: 'nothing' };

export function fixedLimit(rtol: number): Tolerance {
  return { limit: rtol, reason: '--rtol' };
}

/** The one with the wider limit; the first if they are equal. */
export const wider = (x: Tolerance, y: Tolerance): Tolerance => (y.limit > x.limit ? y : x);

/** With room for an error that is independent of the one that it allows for. */
export const widenedBy = (tolerance: Tolerance, slack: number): Tolerance =>
  slack ? { ...tolerance, limit: tolerance.limit + slack } : tolerance;
