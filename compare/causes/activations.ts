// Which activation each side computes, found from the sampled inputs and outputs, so a hand-written one counts too.
import { norm } from '../../src/collections';
import type { Row } from '../../src/run/row';
import { brief } from '../model/brief';
import { countOf } from '../model/pair';
import { bestFactor, explains, gapsOf, inputOf, spellingOf, type Diagnosis } from './evidence';

/** erf by its Taylor series in the form whose terms are all positive. */
function erf(x: number): number {
  if (Math.abs(x) > 6) return Math.sign(x);
  let total = 0;
  for (let term = x, n = 0; Math.abs(term) > 1e-17 * Math.abs(total); term *= (2 * x * x) / (2 * ++n + 1))
    total += term;
  return (2 / Math.sqrt(Math.PI)) * Math.exp(-x * x) * total;
}

const sigmoid = (x: number): number => 1 / (1 + Math.exp(-x));
const clip = (x: number, low: number, high: number): number => Math.min(Math.max(x, low), high);

const FUNCTIONS: Record<string, (x: number) => number> = {
  'exact GELU': (x) => (x / 2) * (1 + erf(x / Math.SQRT2)),
  'tanh GELU': (x) => (x / 2) * (1 + Math.tanh(Math.sqrt(2 / Math.PI) * (x + 0.044715 * x ** 3))),
  'sigmoid GELU': (x) => x * sigmoid(1.702 * x),
  SiLU: (x) => x * sigmoid(x),
  Mish: (x) => x * Math.tanh(Math.log1p(Math.exp(x))),
  ELU: (x) => (x > 0 ? x : Math.expm1(x)),
  softplus: (x) => Math.log1p(Math.exp(x)),
  tanh: Math.tanh,
  sigmoid,
  ReLU6: (x) => clip(x, 0, 6),
  'hard sigmoid of slope 1/6': (x) => clip(x / 6 + 0.5, 0, 1),
  'hard sigmoid of slope 0.2': (x) => clip(x / 5 + 0.5, 0, 1),
  'hard swish': (x) => x * clip(x / 6 + 0.5, 0, 1),
};

interface Fit {
  name: string;
  slope?: number;
  values: number[];
  miss: number;
}

/** The best first. */
function fitsOf(input: Row, output: Row): Fit[] {
  const [x, y] = [[...input.sample], [...output.sample]];
  const slope = Number(
    (
      bestFactor(
        x.map((value) => Math.min(value, 0)),
        y,
      ) || 0
    ).toPrecision(3),
  );
  const fits = [
    {
      name: slope === 1 ? 'no activation' : slope ? 'leaky ReLU' : 'ReLU',
      slope,
      values: x.map((value) => (value > 0 ? value : slope * value)),
    },
    ...Object.entries(FUNCTIONS).map(([name, f]) => ({ name, values: x.map(f) })),
  ];
  return fits
    .map((fit) => ({ ...fit, miss: norm(fit.values.map((value, i) => value - y[i]!)) }))
    .sort((p, q) => p.miss - q.miss);
}

export const activation: Diagnosis = (evidence) => {
  const [input, output] = [inputOf(evidence), evidence.entry?.pair];
  if (
    !input?.a.sample.length ||
    !input.b.sample.length ||
    !output ||
    output.mismatch ||
    countOf(input.a) !== countOf(output.a)
  )
    return undefined;
  const [fitsA, fitsB, { a, b }] = [fitsOf(input.a, output.a), fitsOf(input.b, output.b), evidence];
  const [x, y] = [fitsA[0]!, fitsB[0]!];
  const predicted = y.values.map((value, i) => value - x.values[i]!);
  // Samples from other places cannot be set side by side, so there each side must rule out the other's function.
  const rulesOut = (fits: Fit[], other: Fit): boolean =>
    fits.every(({ name, miss }) => name !== other.name || miss > 10 * fits[0]!.miss);
  const isBorneOut = output.statistical
    ? rulesOut(fitsA, y) && rulesOut(fitsB, x)
    : explains(gapsOf(output), predicted, 0.25);
  if ((x.name === y.name && x.slope === y.slope) || !isBorneOut || !(Math.max(x.miss, y.miss) <= 0.02 * norm(x.values)))
    return undefined;
  const layer = evidence.check.between ? undefined : evidence.entry?.call?.b.settings;
  const [formA, formB] = [x, y].map(({ name }) => /^(\w+) GELU/.exec(name)?.[1]);
  if (formA && formB)
    return {
      id: 'gelu-variant',
      message: `${b.label} uses the ${formB} form of GELU, ${a.label} the ${formA} one`,
      fix: `${spellingOf(evidence).gelu(formA, layer)} in ${b.label}`,
    };
  if (x.slope === undefined || y.slope === undefined || x.slope === 1 || y.slope === 1)
    return {
      id: 'activation',
      message: `${a.label} computes ${x.name} here, ${b.label} ${y.name}`,
      fix: `use ${x.name} in ${b.label}`,
    };
  const slope = brief(x.slope);
  return {
    id: 'activation-slope',
    message: `the negative slope is ${slope} in ${a.label} and ${brief(y.slope)} in ${b.label}`,
    fix: `${spellingOf(evidence).slope(slope, layer)} in ${b.label}`,
  };
};
