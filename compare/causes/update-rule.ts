// Recovers the rule of an optimizer's first step from sampled weights, gradients and updates.
import { norm } from '../../src/collections';
import { bestFactors } from './evidence';

export interface Samples {
  w: number[];
  g: number[];
  u: number[];
}

/** u = −rate·f(g + coupled·w) − decay·w, where f is the identity or, with an epsilon, g / (|g| + epsilon). */
export interface Rule {
  rate: number;
  decay: number;
  coupled: number;
  epsilon?: number;
}

const shaped = ({ w, g }: Samples, { coupled, epsilon }: Pick<Rule, 'coupled' | 'epsilon'>): number[] =>
  g
    .map((value, i) => value + coupled * w[i]!)
    .map((value) => (epsilon === undefined ? -value : -value / (Math.abs(value) + epsilon)));

export function updatesBy(rule: Rule, samples: Samples): number[] {
  return shaped(samples, rule).map((value, i) => rule.rate * value - rule.decay * samples.w[i]!);
}

type Fitted = Rule & { miss: number };

function fitLinear(samples: Samples, shape: Pick<Rule, 'coupled' | 'epsilon'>): Fitted {
  const [rate, decay] = bestFactors(
    shaped(samples, shape),
    samples.w.map((value) => -value),
    samples.u,
  );
  const rule = { ...shape, rate, decay };
  return { ...rule, miss: norm(updatesBy(rule, samples).map((value, i) => value - samples.u[i]!)) };
}

const better = (x: Fitted, y: Fitted): Fitted => (y.miss < x.miss ? y : x);

/** The best of `attempt(10 ** k)` for k from −12 to 0, on ever finer grids. */
function search(attempt: (value: number) => Fitted): Fitted {
  let [centre, best] = [-6, attempt(1e-6)];
  for (let step = 1; step > 1e-3; step /= 6) {
    for (const exponent of Array.from({ length: 13 }, (_, k) => centre + (k - 6) * step)) {
      const fit = attempt(10 ** exponent);
      if (fit.miss < best.miss) [centre, best] = [exponent, fit];
    }
  }
  return best;
}

/** `stated` is the weight decay that the optimizer was given, if that is known. undefined if no rule fits. */
export function fitRule(samples: Samples, stated: number | undefined, unit: number): Rule | undefined {
  const tolerated = 4 * unit * norm(samples.w) + 1e-4 * norm(samples.u);
  const plain = fitLinear(samples, { coupled: 0 });
  if (plain.miss <= tolerated) return plain;
  const adaptive = (coupled: number): Fitted => search((epsilon) => fitLinear(samples, { coupled, epsilon }));
  let best = adaptive(0);
  const withStated = stated ? adaptive(stated) : best;
  if (withStated.miss < best.miss / 2) best = withStated;
  if (best.miss > tolerated)
    best = better(best, adaptive(search((coupled) => fitLinear(samples, { coupled, epsilon: 1e-8 })).coupled));
  return best.miss <= tolerated ? best : undefined;
}
