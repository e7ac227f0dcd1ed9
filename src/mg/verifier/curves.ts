// Bounds on functions of one number: the activations and powers.
import { Bounded, holdsZero, hull, UNKNOWN, type Ends } from './bounded';

/**
 * Backends approximate exp, tanh, erf and pow. This allows 16 roundings of float32; a test sweeps each function on
 * each backend against it.
 */
export const LIBRARY_ERROR = 2 ** -20;
/** A line is fitted to so many pieces of an interval. */
const PIECES = 16;

export interface Curve {
  f: (x: number) => number;
  /** Between these points it only rises or only falls. */
  turns?: number[];
  /** A bound on the size of its second derivative in an interval. It may have a corner at 0. */
  bend: (ends: Ends) => number;
  /** How far a backend's value may be from `y`, which is f(x). */
  error: (x: number, y: number) => number;
  /** What no backend's value leaves. */
  range?: Ends;
  /** The bounds for an interval in which the rules above fail. */
  special?: (ends: Ends) => Ends | undefined;
}

/** The greatest error in an interval. Each `error` grows with the sizes of x and y. */
function errorIn(curve: Curve, [lower, upper]: Ends): number {
  return curve.error(Math.max(-lower, upper), Math.max(Math.abs(curve.f(lower)), Math.abs(curve.f(upper))));
}

function endsOf(curve: Curve, ends: Ends): Ends {
  const special = Number.isNaN(ends[0]) ? UNKNOWN : curve.special?.(ends);
  if (special) return special;
  const [least, most] = [...ends, ...(curve.turns ?? []).filter((x) => x > ends[0] && x < ends[1])]
    .map((x): Ends => {
      const y = curve.f(x);
      // Where it turns, the error may grow faster than the function does.
      const error = !Number.isFinite(y) ? 0 : curve.error(curve.turns ? Math.max(-ends[0], ends[1]) : x, y);
      return [y - error, y + error];
    })
    .reduce(hull);
  const [floor, ceiling] = curve.range ?? [-Infinity, Infinity];
  return [Math.max(least, floor), Math.min(most, ceiling)];
}

/** The slope of the chord, and the offsets at which lines of that slope pass below and above the curve. */
function bandOf(curve: Curve, ends: Ends): [slope: number, below: number, above: number] | undefined {
  const [lower, upper] = ends;
  if (!(upper > lower) || curve.special?.(ends)) return undefined;
  const [slope, piece] = [(curve.f(upper) - curve.f(lower)) / (upper - lower), (upper - lower) / PIECES];
  const points = [
    ...Array.from({ length: PIECES }, (_, k) => lower + k * piece),
    upper,
    ...(holdsZero(ends) ? [0] : []),
  ];
  const offsets = points.map((x) => curve.f(x) - slope * x);
  const margin = (curve.bend(ends) * piece ** 2) / 8 + errorIn(curve, ends);
  return Number.isFinite(slope + margin)
    ? [slope, Math.min(...offsets) - margin, Math.max(...offsets) + margin]
    : undefined;
}

export function along(curve: Curve, x: Bounded): Bounded {
  const bands = new Map<number, ReturnType<typeof bandOf>>();
  return new Bounded(x, (at) => endsOf(curve, x.ends(at)), {
    line(at, side, term) {
      const band = bands.get(at) ?? bands.set(at, bandOf(curve, x.ends(at))).get(at);
      if (band) term(x, at, band[0]);
      return band?.[side > 0 ? 2 : 1];
    },
  });
}

const relative = (_: number, y: number): number => LIBRARY_ERROR * Math.abs(y);
const ofValue = (_: number, y: number): number => LIBRARY_ERROR * (1 + Math.abs(y));
const ofArgument = (x: number): number => LIBRARY_ERROR * (1 + Math.abs(x));
const unknownBeyond = (limit: number) => (ends: Ends) => (Math.max(-ends[0], ends[1]) > limit ? UNKNOWN : undefined);
const finiteOnly = unknownBeyond(Number.MAX_VALUE);

export function power(exponent: number): Curve {
  const k = Math.fround(exponent);
  return {
    f: (x) => x ** k,
    turns: [0],
    bend: (ends) =>
      Math.abs(k * (k - 1)) *
      Math.max(...[...ends, ...(holdsZero(ends) ? [0] : [])].map((x) => Math.abs(x) ** (k - 2))),
    error: relative,
    special(ends) {
      if (!Number.isFinite(k) || (ends[0] < 0 && !Number.isInteger(k))) return UNKNOWN;
      return k < 0 && holdsZero(ends) ? [Math.abs(k % 2) === 1 ? -Infinity : 0, Infinity] : undefined;
    },
  };
}

/** 1/√d as graph layers normalise with it, or 1/d. They put 0 where it is no number, which is not bounded here. */
export const reciprocal = (root: boolean): Curve => ({
  ...power(root ? -0.5 : -1),
  special: ([lower, upper]) => (lower > 0 ? undefined : lower === 0 && upper === 0 ? [0, 0] : UNKNOWN),
});

export const leaky = (slope: number): Curve => ({
  f: (x) => (x > 0 ? x : Math.fround(slope) * x),
  turns: [0],
  bend: () => 0,
  error: relative,
  special: finiteOnly,
});

const sigmoid = (x: number): number => 1 / (1 + Math.exp(-x));
const softplus = (x: number): number => Math.max(x, 0) + Math.log1p(Math.exp(-Math.abs(x)));

/** The normal distribution function, by its series, which has only positive terms. Beyond 9 it is 0 or 1 in float64. */
function normal(x: number): number {
  if (Math.abs(x) > 9) return Number(x > 0);
  let total = x;
  for (let k = 3, term = x; Math.abs(term) > 1e-17 * Math.abs(total); k += 2) total += term *= (x * x) / k;
  return 0.5 + (total * Math.exp((-x * x) / 2)) / Math.sqrt(2 * Math.PI);
}

const [SELU_SCALE, SELU_ALPHA] = [1.0507009873554805, 1.6732632423543772];
/** Past this, a backend that computes softplus as log(1 + eˣ) may overflow. */
const EXP_LIMIT = 88;
/** Past this, the cube in the tanh form of GELU may overflow. */
const CUBE_LIMIT = 1e12;

/** x times a gate that rises from 0 to 1. Each has one minimum, at `turn`, and a second derivative below 1. */
const gated = (gate: (x: number) => number, turn: number, special = finiteOnly): Curve => ({
  f: (x) => x * gate(x),
  turns: [turn],
  bend: () => 1,
  error: ofArgument,
  special,
});

/** By the names of TF.js's activations. */
export const CURVES = {
  tanh: { f: Math.tanh, bend: () => 0.77, error: ofValue, range: [-1, 1] },
  sigmoid: { f: sigmoid, bend: () => 0.097, error: ofValue, range: [0, 1] },
  softsign: { f: (x) => x / (1 + Math.abs(x)), bend: () => 2, error: ofValue, special: finiteOnly },
  softplus: { f: softplus, bend: () => 0.25, error: ofValue, special: unknownBeyond(EXP_LIMIT) },
  elu: { f: (x) => (x > 0 ? x : Math.expm1(x)), bend: () => 1, error: ofValue, special: finiteOnly },
  selu: {
    f: (x) => SELU_SCALE * (x > 0 ? x : SELU_ALPHA * Math.expm1(x)),
    bend: () => SELU_SCALE * SELU_ALPHA,
    error: ofValue,
    special: finiteOnly,
  },
  swish: gated(sigmoid, -1.278464543),
  mish: gated((x) => Math.tanh(softplus(x)), -1.192431214),
  gelu: gated(normal, -0.751791525),
  gelu_new: gated(
    (x) => (1 + Math.tanh(Math.sqrt(2 / Math.PI) * (x + 0.044715 * x ** 3))) / 2,
    -0.752461422,
    unknownBeyond(CUBE_LIMIT),
  ),
} satisfies Record<string, Curve>;
