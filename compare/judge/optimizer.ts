// The optimizer stage: each weight's update, given the gradients that the two sides really had.
import { largest, norm, sum } from '../../src/collections';
import { SAMPLE_SIZE } from '../../src/tensor/fingerprint';
import { peakOf } from '../../src/tensor/statistics';
import { DECOUPLED, differingSetting, ELEMENTWISE, LINEAR, setting } from '../model/optimizer-settings';
import { countOf, GROSS, type Pair } from '../model/pair';
import type { StatePair } from '../model/step-pair';
import { rounding, STORED_ROUNDINGS, storedUnitOf, UNKNOWN_TERMS, type Tolerance } from '../tolerance/rounding';
import {
  appliedGradient,
  differingOptimizers,
  unseenGradients,
  updateElement,
  updateStatistics,
  wholeUpdate,
} from '../tolerance/updates';
import type { Context, GradientHistory } from './context';
import type { Judgement } from './ledger';
import type { Observation } from './observation';

/** The share of the sampled elements that must be beyond their limits, and the least number. One may be by chance. */
const BEYOND = { share: 0.05, count: 2 };
/** A factor on the gradients counts from this size; it is whole to within `whole`, and explains all but `residue` of them. */
const FACTOR = { least: 1.1, whole: 2e-3, residue: 0.2 };

/** The cosine from which two sketches point the same way. That of unrelated ones has a deviation of 1/8. */
const SAME_DIRECTION = 0.8;

const bothAre = ({ a, b }: StatePair, pattern: RegExp): boolean =>
  [a, b].every(({ optimizer }) => pattern.test(optimizer?.class ?? ''));
const largestSetting = ({ a, b }: StatePair, ...names: string[]): number =>
  largest([a, b].map((side) => setting(side, ...names) ?? 0));
const decayOf = (state: StatePair): number => largestSetting(state, 'weight_decay');
const rateOf = (state: StatePair): number => largestSetting(state, 'lr', 'learningRate');
const isLinear = (state: StatePair): boolean => bothAre(state, LINEAR) && rateOf(state) > 0;

/** The two sides' weights at a sampled position, as far apart as drift has put them. */
function weightGapAt({ value, form }: StatePair, at: number): number {
  return form ? 0 : Math.abs(value.a.sample[at]! - value.b.sample[at]!);
}

function wholeSite({ value }: StatePair, { a, b }: Pair): { unit: number; weightNorm: number; updateNorm: number } {
  return { unit: storedUnitOf(a, b), weightNorm: Math.max(value.a.l2, value.b.l2), updateNorm: a.l2 || b.l2 };
}

/** Adds this step's gradients to what is remembered. `trusted` are those whose difference is known to be noise. */
function remember(
  context: Context,
  state: StatePair,
  update: Pair,
  trusted: Pair | undefined,
  scale: number,
): GradientHistory {
  const [{ step }, { value }] = [context.ledger, state];
  const last = context.history.get(state.a.name);
  const { length } = update.a.sample;
  const before = last?.step === step - 1 && last.gradients?.gaps.length === length ? last.gradients : undefined;
  const [decay, unit] = [bothAre(state, DECOUPLED) ? 0 : decayOf(state), storedUnitOf(update.a, update.b)];
  const applied = state.applied ?? state.grad;
  const [gaps, sizes] = [new Array<number>(length), new Array<number>(length)];
  for (let i = 0; i < length; i++) {
    const w = value.a.sample[i]!;
    const g = applied?.a.sample[i] ?? 0;
    const other = Math.abs(applied?.b.sample[i] ?? 0);
    const gap = trusted ? scale * Math.abs(trusted.a.sample[i]! - trusted.b.sample[i]!) : 0;
    const own = gap + decay * weightGapAt(state, i) + STORED_ROUNDINGS * unit * (Math.abs(g) + decay * Math.abs(w));
    // Decay that is added to the gradient may cancel it.
    const size = g === 0 && other === 0 ? decay * Math.abs(w) : Math.min(Math.abs(g), other, Math.abs(g + decay * w));
    gaps[i] = own + (before?.gaps[i] ?? 0);
    sizes[i] = Math.max(size, before?.sizes[i] ?? 0);
  }
  const distance =
    scale * (trusted?.distance ?? 0) + (state.form ? 0 : decay * value.distance) + (before?.distance ?? 0);
  const gradients = { gaps, sizes, distance, complete: before?.complete ?? step === 1 };
  context.history.set(state.a.name, { step, distance: value.distance + update.distance, gradients });
  return gradients;
}

function unseenError(context: Context, state: StatePair, history: GradientHistory): number {
  const classes = [state.a, state.b].flatMap(({ optimizer }) => optimizer?.class ?? []);
  if (!history.complete) {
    const error = Math.max(state.grad?.error ?? 0, state.form ? 0 : state.value.error, context.weightError);
    return unseenGradients({ source: 'earlier steps', error }).limit;
  }
  if (classes.includes('LBFGS')) return unseenGradients({ source: 'line search' }).limit;
  if (classes.every((name) => ELEMENTWISE.test(name))) return 0;
  const error = history.distance / (state.grad?.a.l2 || 1) + rounding(context.unit, UNKNOWN_TERMS, false);
  return unseenGradients({ source: 'other elements', error }).limit;
}

function elementLimits(context: Context, state: StatePair, update: Pair, history: GradientHistory): number[] {
  const site = {
    unit: storedUnitOf(update.a, update.b),
    rate: rateOf(state),
    decay: decayOf(state),
    linear: isLinear(state),
    firstStep: context.ledger.step === 1,
    reach: Math.max(peakOf(update.a), peakOf(update.b)),
    unseen: unseenError(context, state, history),
  };
  const { a, b } = state.value;
  const limits: number[] = [];
  for (let i = 0; i < history.gaps.length; i++)
    limits.push(
      updateElement(site, {
        weight: Math.max(Math.abs(a.sample[i]!), Math.abs(b.sample[i]!)),
        weightGap: weightGapAt(state, i),
        update: update.a.sample[i]!,
        gradientGap: history.gaps[i]!,
        gradientSize: history.sizes[i]!,
      }),
    );
  return limits;
}

/** The tolerance of an update, and the error to hold against it if that is not the whole tensor's. */
function measureUpdate(
  context: Context,
  state: StatePair,
  update: Pair,
  history: GradientHistory,
): Pick<Judgement, 'tolerance' | 'error'> {
  const { ledger } = context;
  if (!history.complete && differingSetting(state, ledger.step))
    return { tolerance: differingOptimizers(wholeSite(state, update)) };
  const limits = elementLimits(context, state, update, history);
  const gaps = limits.map((_, i) => Math.abs(update.a.sample[i]! - update.b.sample[i]!) || 0);
  const beyond = limits.filter((limit, i) => gaps[i]! > limit);
  const active = gaps.filter((gap, i) => gap > 0 || update.a.sample[i] !== 0).length;
  const size = norm(update.a.sample) || norm(update.b.sample);
  const ofElements = (some: number[]): Tolerance => ({
    limit: size && norm(some) / size,
    reason: "each element's own gradients",
  });
  const error = ledger.rtol === undefined ? size && norm(gaps) / size : undefined;
  if (beyond.length >= Math.max(Math.min(BEYOND.count, active), BEYOND.share * active, 1))
    return { error, tolerance: ofElements(beyond) };
  if (history.complete && (isLinear(state) || history.distance === 0))
    return {
      tolerance: wholeUpdate({ rate: rateOf(state), gradientDistance: history.distance, ...wholeSite(state, update) }),
    };
  return { error, tolerance: ofElements(limits.map((limit, i) => Math.max(limit, gaps[i]!))) };
}

function statisticsTolerance(context: Context, state: StatePair, update: Pair): Tolerance {
  if (differingSetting(state, context.ledger.step)) return differingOptimizers(wholeSite(state, update));
  const { a, b } = state.value;
  const padding = state.form === 'padded' ? Math.sqrt(Math.abs(a.l2 ** 2 - b.l2 ** 2)) : 0;
  return updateStatistics({
    ...wholeSite(state, update),
    inherited: Math.max(state.grad?.error ?? 0, context.weightError, context.unit),
    noisyBias: !bothAre(state, LINEAR) && (state.a.parts ?? [state.a])[0]!.value.shape.length < 2,
    // Momentum adds up the decay of the steps so far.
    paddingDecay: context.ledger.step * rateOf(state) * decayOf(state) * padding,
  });
}

/**
 * Adam hides a common factor for many steps. One that undoes a loss scale or a count of micro-batches is a whole number,
 * and a matter of convention. The number of ranks is a sum for a mean, and any other is clipping, which will change from
 * step to step.
 */
function isWrongFactor({ a, b, mismatch }: Pair, worlds: readonly number[]): boolean {
  const [ratio, factor] = [b.l2 / a.l2, Math.max(a.l2 / b.l2, b.l2 / a.l2)];
  const isConvention =
    Math.abs(factor / Math.round(factor) - 1) <= FACTOR.whole && !worlds.includes(Math.round(factor));
  const residue = norm(a.sketch.map((value, i) => value * ratio - b.sketch[i]!));
  return !mismatch && factor > FACTOR.least && !isConvention && residue < FACTOR.residue * ratio * norm(a.sketch);
}

/**
 * Whether the updates differ in the very way that the applied gradients do. A difference in form, such as a decay that
 * one script adds to its gradients, leaves the updates equal. Clipping a few elements does not, however small they are.
 */
function reachesUpdate(applied: Pair, update: Pair | undefined): boolean {
  if (!update || applied.mismatch || update.mismatch || applied.error >= GROSS) return false;
  const [x = [], y = []] = [applied, update].map(({ a, b }) => [...a.sketch].map((value, i) => value - b.sketch[i]!));
  const cosine = sum(x.map((value, i) => value * y[i]!)) / (norm(x) * norm(y));
  return countOf(applied.a) > SAMPLE_SIZE && cosine < -SAME_DIRECTION;
}

/** Clipping or unscaling between the backward pass and the optimizer. Returns the observation if the sides differ in it. */
function judgeApplied(
  { ledger, unit, worlds }: Context,
  state: StatePair,
  globalError: number,
): Observation | undefined {
  const { applied, grad } = state;
  if (!applied || !grad) return undefined;
  const observation = ledger.add('optimizer', applied, {
    role: isWrongFactor(applied, worlds) || reachesUpdate(applied, state.update) ? 'result' : 'intermediate',
    tolerance: appliedGradient({ gradientError: grad.error, globalError, unit }),
    inputError: grad.error,
    state,
  });
  return observation.within ? undefined : observation;
}

export function judgeOptimizer(context: Context): void {
  const { pairs, ledger } = context;
  const [normA = 0, normB = 0] = [pairs.a, pairs.b].map((tree) =>
    norm([...tree.state.values()].map(({ grad }) => grad?.l2 ?? 0)),
  );
  const globalError = Math.abs(normA - normB) / (normA || 1);
  for (const state of pairs.state) {
    const { update, value, grad } = state;
    if (!update || (value.mismatch && !state.form)) continue;
    const stored =
      state.form === 'reordered' || state.form === 'padded' ? undefined : context.storedOtherwise.get(state);
    const inputError = (state.applied ?? grad)?.error;
    if (update.statistical) {
      ledger.add('optimizer', update, {
        role: 'result',
        inputError,
        state,
        tolerance: statisticsTolerance(context, state, update),
      });
      continue;
    }
    const rescaled = judgeApplied(context, state, globalError);
    const trusted = state.a.grad && state.b.grad ? (rescaled ? grad : (state.applied ?? grad)) : undefined;
    const scale = rescaled ? rescaled.pair.a.l2 / (grad?.a.l2 || 1) : 1;
    const history = remember(context, state, update, trusted?.mismatch ? undefined : trusted, scale);
    const { tolerance, error } = measureUpdate(context, state, update, history);
    ledger.add('optimizer', update, {
      role: 'result',
      inputError,
      state,
      tolerance,
      error,
      upstream: () => [stored, rescaled],
    });
  }
}
