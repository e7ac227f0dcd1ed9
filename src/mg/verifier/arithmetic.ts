// Bounds on arithmetic, comparisons and logic, entry by entry. A label of width 1 is spread over the other's columns.
import {
  Bounded,
  filled,
  holdsZero,
  isUnbounded,
  ROUNDING,
  UNKNOWN,
  widened,
  type Ends,
  type Side,
  type Term,
} from './bounded';

/** A backend may divide by multiplying with the reciprocal, which rounds more than once. */
const DIVISION_ERROR = 4 * ROUNDING;

export type Binary = (a: Bounded, b: Bounded) => Bounded;
/** Its slope in the first operand, its slope in the second, and its offset. */
type Plane = readonly [number, number, number];

function binary(
  ends: (a: Ends, b: Ends) => Ends,
  plane: (a: Ends, b: Ends, side: Side, flat: boolean) => Plane | undefined,
  exact = false,
): Binary {
  return (a, b) => {
    const width = Math.max(a.width, b.width);
    const place = (label: Bounded, at: number): number => (label.width === width ? at : Math.floor(at / width));
    const line = (at: number, side: Side, term: Term, flat: boolean): number | undefined => {
      const found = plane(a.ends(place(a, at)), b.ends(place(b, at)), side, flat);
      if (!found) return undefined;
      term(a, place(a, at), found[0]);
      term(b, place(b, at), found[1]);
      return found[2];
    };
    const product = plane === planeOfProduct && a.varies && b.varies;
    return new Bounded({ ...a, width }, (at) => ends(a.ends(place(a, at)), b.ends(place(b, at))), {
      line,
      exact,
      product,
    });
  };
}

const middle = (ends: Ends): number => (ends[0] + ends[1]) / 2;
const radius = (ends: Ends): number => (ends[1] - ends[0]) / 2;
const negated = (ends: Ends): Ends => [-ends[1], -ends[0]];
const spanOf = (p: number, q: number, r: number, s: number): Ends => [Math.min(p, q, r, s), Math.max(p, q, r, s)];

/** ∞ − ∞ is NaN, so the ends are also added crosswise. */
const sumOf = (a: Ends, b: Ends): Ends =>
  Number.isNaN(a[0] + b[1]) || Number.isNaN(a[1] + b[0]) ? UNKNOWN : [a[0] + b[0], a[1] + b[1]];

export const add = binary(sumOf, () => [1, 1, 0]);
export const subtract = binary(
  (a, b) => sumOf(a, negated(b)),
  () => [1, -1, 0],
);

/** One of McCormick's two planes on that side of a product, or else their average: the tangent at the middle. */
export function planeOfProduct(a: Ends, b: Ends, side: Side, flat: boolean): Plane {
  const lean = flat ? -Math.sign(middle(b)) : 0;
  const [first, second] = [middle(b) + lean * radius(b), middle(a) - side * lean * radius(a)];
  const atMiddle = middle(a) * middle(b) + side * radius(a) * radius(b);
  return [first, second, atMiddle - first * middle(a) - second * middle(b)];
}

export const multiply = binary(
  (a, b) =>
    (holdsZero(a) && isUnbounded(b)) || (holdsZero(b) && isUnbounded(a))
      ? UNKNOWN
      : spanOf(a[0] * b[0], a[0] * b[1], a[1] * b[0], a[1] * b[1]),
  planeOfProduct,
);

export const divide = binary(
  (a, b) => {
    const corners = spanOf(a[0] / b[0], a[0] / b[1], a[1] / b[0], a[1] / b[1]);
    if (!holdsZero(b)) return widened(corners, DIVISION_ERROR);
    // The sign of a zero is not tracked.
    return holdsZero(a) || Number.isNaN(corners[0]) ? UNKNOWN : [-Infinity, Infinity];
  },
  (a, b, side) => {
    if (holdsZero(b)) return undefined;
    const [top, bottom, least] = [middle(a), middle(b), Math.min(Math.abs(b[0]), Math.abs(b[1]))];
    const bend = ((radius(a) * Math.abs(bottom) + Math.abs(top) * radius(b)) * radius(b)) / (bottom ** 2 * least);
    const error = (DIVISION_ERROR * (Math.abs(top) + radius(a))) / least;
    return [1 / bottom, -top / bottom ** 2, top / bottom + side * (bend + error)];
  },
);

/** max(a, b) is b + relu(a − b). Above it lies the chord of that relu, and below it either operand. */
function planeOfMaximum(a: Ends, b: Ends, side: Side): Plane {
  const [least, most] = [a[0] - b[1], a[1] - b[0]];
  if (least >= 0) return [1, 0, 0];
  if (most <= 0) return [0, 1, 0];
  if (side < 0) return most > -least ? [1, 0, 0] : [0, 1, 0];
  const slope = most / (most - least);
  return [slope, 1 - slope, -slope * least];
}

export const maximum = binary((a, b) => [Math.max(a[0], b[0]), Math.max(a[1], b[1])], planeOfMaximum, true);
export const minimum = binary(
  (a, b) => [Math.min(a[0], b[0]), Math.min(a[1], b[1])],
  (a, b, side) => {
    const [first, second, offset] = planeOfMaximum(negated(a), negated(b), -side as Side);
    return [first, second, -offset];
  },
  true,
);

export const not = (x: Bounded): Bounded => subtract(filled(x, 1, 'bool'), x);

export const asFloat = (x: Bounded): Bounded =>
  x.dtype === 'float32'
    ? x
    : new Bounded({ ...x, dtype: 'float32' }, (at) => x.ends(at), { line: (at, _, term) => (term(x, at, 1), 0) });

/** For each relation: whether it must hold of an interval, and whether it may. */
const RELATIONS = {
  gt: ([lower, upper]: Ends, k: number) => [lower > k, upper > k],
  lt: ([lower, upper]: Ends, k: number) => [upper < k, lower < k],
  eq: ([lower, upper]: Ends, k: number) => [lower === k && upper === k, lower <= k && k <= upper],
};

export function compare(relation: keyof typeof RELATIONS, x: Bounded, constant: number): Bounded {
  const k = x.dtype === 'float32' ? Math.fround(constant) : constant;
  return new Bounded({ ...x, dtype: 'bool' }, (at) => {
    const [must, may] = RELATIONS[relation](x.ends(at), k);
    return Number.isNaN(x.lower[at]) ? [0, 1] : [Number(must), Number(may)];
  });
}
