// A label of which only bounds are known: an interval for each entry, and lines that tie it to earlier labels.
import type { LabelType } from '../labels';

/** The most by which rounding to float32 changes a value, relative to it. */
export const ROUNDING = 2 ** -24;
/** The same for float64, doubled so that it also covers the arithmetic of an error estimate itself. */
export const ROUNDING_64 = 2 ** -52;
/** The least normal float32. Below it rounding is not relative, and some backends give 0. */
export const TINY = 2 ** -126;

const INT32: Ends = [-(2 ** 31), 2 ** 31 - 1];

/** Both are NaN if the entry may be NaN. It may then be anything else too. */
export type Ends = readonly [lower: number, upper: number];
export const UNKNOWN: Ends = [NaN, NaN];

/** 1 for an upper bound, -1 for a lower one. */
export type Side = 1 | -1;
/** One entry times a slope, or as many entries from `at` on as there are slopes. */
export type Term = (label: Bounded, at: number, slope: number | Float32Array) => void;

/**
 * Reports some terms and returns an offset. Their sum bounds entry `at` on that side, but for one rounding to float32.
 * With no terms and no offset, the entry's interval is all that is known. A product has a choice of lines, and if `flat`
 * it takes the one that depends least on its first factor.
 */
export type Line = (at: number, side: Side, term: Term, flat: boolean) => number | undefined;

export interface Shape extends LabelType {
  rows: number;
}

export interface Ties {
  line?: Line;
  /** The steps that following a line takes: about one for each term. Default: 2. */
  cost?: number;
  /** The operation does not round. */
  exact?: boolean;
  /** It multiplies two unknowns, so `flat` changes its lines. */
  product?: boolean;
}

let made = 0;

export class Bounded implements Shape {
  /** Lines only lead to labels of a lower serial number. */
  readonly serial = made++;
  readonly dtype: LabelType['dtype'];
  readonly rows: number;
  readonly width: number;
  /** Row by row. Booleans are 0 and 1. */
  readonly lower: Float64Array;
  readonly upper: Float64Array;
  /** A lower bound on entry `a` minus entry `b` of one row, if the operation knows a better one than its lines give. */
  lead?: (a: number, b: number) => number;

  /** `endsAt` may give ends before rounding: rounding keeps order, so the rounded ends bound the rounded value. */
  constructor(
    { dtype, rows, width }: Shape,
    endsAt: (at: number) => Ends,
    readonly ties: Ties = {},
  ) {
    [this.dtype, this.rows, this.width] = [dtype, rows, width];
    [this.lower, this.upper] = [new Float64Array(rows * width), new Float64Array(rows * width)];
    for (let at = 0; at < rows * width; at++) {
      const ends = endsAt(at);
      const kept = dtype === 'float32' ? asFloats(ends) : ends[0] >= INT32[0] && ends[1] <= INT32[1] ? ends : INT32;
      this.lower[at] = kept[0];
      this.upper[at] = kept[1];
    }
  }

  get size(): number {
    return this.lower.length;
  }

  /** Whether some entry is not known exactly. */
  get varies(): boolean {
    return this.lower.some((end, at) => end !== this.upper[at]);
  }

  ends(at: number): Ends {
    return [this.lower[at]!, this.upper[at]!];
  }

  end(at: number, side: Side): number {
    return side > 0 ? this.upper[at]! : this.lower[at]!;
  }

  middle(at: number): number {
    return (this.lower[at]! + this.upper[at]!) / 2;
  }

  radius(at: number): number {
    return (this.upper[at]! - this.lower[at]!) / 2;
  }

  magnitude(at: number): number {
    return Math.max(-this.lower[at]!, this.upper[at]!);
  }

  /** Whether an integer may be beyond int32. Its interval is then all of int32, and its line is not used. */
  mayOverflow(at: number): boolean {
    return this.dtype === 'int32' && this.lower[at] === INT32[0] && this.upper[at] === INT32[1];
  }

  /** Takes in a further bound, if it is better. */
  narrow(at: number, side: Side, bound: number): void {
    const end = this.dtype === 'float32' ? Math.fround(bound) : side * Math.floor(side * bound);
    if (side * end < side * this.end(at, side)) (side > 0 ? this.upper : this.lower)[at] = end + 0;
  }

  /** The same intervals, tied to nothing. */
  untied(): Bounded {
    return new Bounded(this, (at) => this.ends(at));
  }
}

function asFloats(ends: Ends): Ends {
  const lower = Math.fround(ends[0]);
  const upper = Math.fround(ends[1]);
  if (Number.isNaN(lower) || Number.isNaN(upper)) return UNKNOWN;
  return [lower > 0 && lower < TINY ? 0 : lower + 0, upper < 0 && upper > -TINY ? 0 : upper + 0];
}

export const hull = (a: Ends, b: Ends): Ends => [Math.min(a[0], b[0]), Math.max(a[1], b[1])];
export const holdsZero = (ends: Ends): boolean => ends[0] <= 0 && ends[1] >= 0;
export const isUnbounded = (ends: Ends): boolean => ends[0] === -Infinity || ends[1] === Infinity;

/** Every value of a type. */
export const anything = ({ dtype }: LabelType): Ends =>
  dtype === 'float32' ? UNKNOWN : dtype === 'int32' ? INT32 : [0, 1];

/** Each end moved outwards by a share of itself and a fixed amount. */
export function widened([lower, upper]: Ends, share: number, amount = 0): Ends {
  return [lower * (lower > 0 ? 1 - share : 1 + share) - amount, upper * (upper > 0 ? 1 + share : 1 - share) + amount];
}

/** One value, in as many rows as `like` has. */
export const filled = (like: { rows: number }, value: number, dtype: LabelType['dtype'] = 'float32'): Bounded =>
  new Bounded({ dtype, rows: like.rows, width: 1 }, () => [value, value]);
