// The optimizer stage: each weight's update, given the gradients that the two sides really had.
//
// Adam divides each gradient by its own size, so an element whose gradient is noise gets a full-size update of either
// sign. A norm over the whole tensor would be ruled by those few elements and hide a missing weight decay, so each
// sampled element is held to a limit of its own.
import { largest, norm } from '../../src/collections';
import { DTYPES } from '../../src/tensor/dtype';
import { peakOf } from '../../src/tensor/statistics';
import { DECOUPLED, differingSetting, ELEMENTWISE, LINEAR, setting } from '../model/optimizer-settings';
import type { Pair } from '../model/pair';
import type { StatePair } from '../model/step-pair';
import { KNOWN_MARGIN, rounding } from '../tolerance/rounding';
import type { Context, ParameterHistory } from './context';
import type { Entry } from './ledger';

/** 1 − 0.999 has this relative error in float32, which some frameworks' bias correction is computed in. */
const BIAS_CORRECTION_ROUNDING = 5e-5;
/** The share of the sampled elements that must be beyond their limits. */
const BEYOND_SHARE = 0.05;

const bothAre = ({ a, b }: StatePair, pattern: RegExp): boolean =>
  [a, b].every(({ optimizer }) => pattern.test(optimizer?.class ?? ''));
const decayOf = ({ a, b }: StatePair): number => largest([a, b].map((side) => setting(side, 'weight_decay') ?? 0));
const unitOfUpdate = ({ a, b }: Pair): number => Math.max(DTYPES[a.dtype].unit, DTYPES[b.dtype].unit);

/** Adds this step's gradients to what is remembered. `trusted` are the gradients whose difference is known to be noise. */
function remember(
  context: Context,
  state: StatePair,
  update: Pair,
  trusted: Pair | undefined,
  scale: number,
): ParameterHistory {
  const { step } = context.ledger;
  const { value } = state;
  const before = context.history.get(state.a.name);
  const continues = before?.step === step - 1 && before.gradientGaps.length === update.a.sample.length;
  const [decay, unit] = [bothAre(state, DECOUPLED) ? 0 : decayOf(state), unitOfUpdate(update)];
  const applied = state.applied ?? state.grad;
  const [gradientGaps, gradientSizes] = [
    new Float64Array(update.a.sample.length),
    new Float64Array(update.a.sample.length),
  ];
  for (let i = 0; i < gradientGaps.length; i++) {
    const w = value.a.sample[i]!;
    const g = applied?.a.sample[i] ?? 0;
    const other = Math.abs(applied?.b.sample[i] ?? 0);
    const gap = trusted ? scale * Math.abs(trusted.a.sample[i]! - trusted.b.sample[i]!) : 0;
    const own = gap + decay * Math.abs(w - value.b.sample[i]!) + 4 * unit * (Math.abs(g) + decay * Math.abs(w));
    // Decay that is added to the gradient may cancel it.
    const size = g === 0 && other === 0 ? decay * Math.abs(w) : Math.min(Math.abs(g), other, Math.abs(g + decay * w));
    gradientGaps[i] = own + (continues ? before.gradientGaps[i]! : 0);
    gradientSizes[i] = Math.max(size, continues ? before.gradientSizes[i]! : 0);
  }
  const history = {
    step,
    distance: value.distance + update.distance,
    gradientGaps,
    gradientSizes,
    gradientDistance:
      scale * (trusted?.distance ?? 0) + decay * value.distance + (continues ? before.gradientDistance : 0),
    complete: continues ? before.complete : step === 1,
  };
  context.history.set(state.a.name, history);
  return history;
}

/** Error in gradients from before the recorded steps, which momentum still carries, relative to the update's size. */
function unseenError(context: Context, state: StatePair, history: ParameterHistory): number {
  const own = Math.max(state.grad?.error ?? 0, state.value.error);
  if (!history.complete) return 16 * Math.max(own, context.weightError);
  // A line search runs the model many times over.
  if ([state.a, state.b].some(({ optimizer }) => optimizer?.class === 'LBFGS')) return 0.02;
  const mixes = [state.a, state.b].some(({ optimizer }) => optimizer && !ELEMENTWISE.test(optimizer.class));
  return mixes ? 16 * (history.gradientDistance / (state.grad?.a.l2 || 1) + rounding(context.unit, 1024, false)) : 0;
}

function elementLimits(context: Context, state: StatePair, update: Pair, history: ParameterHistory): Float64Array {
  const unit = unitOfUpdate(update);
  const rate = largest([state.a, state.b].map((side) => setting(side, 'lr', 'learningRate') ?? 0));
  const reach = Math.max(peakOf(update.a), peakOf(update.b));
  const linear = bothAre(state, LINEAR) && rate > 0;
  const unseen = reach * unseenError(context, state, history);
  const formula = linear
    ? 16 * unit
    : Math.max(BIAS_CORRECTION_ROUNDING * Math.min(1, unit / DTYPES.float32.unit), 16 * unit);
  const decay = rate * decayOf(state);
  return history.gradientGaps.map((gap, i) => {
    const w = state.value.a.sample[i]!;
    const u = update.a.sample[i]!;
    const inherited = linear
      ? KNOWN_MARGIN * rate * gap
      : gap && reach * Math.min(2.5, (KNOWN_MARGIN * gap) / history.gradientSizes[i]!);
    const decayed = decay * Math.abs(w - state.value.b.sample[i]!);
    return (
      inherited +
      decayed +
      unseen +
      4 * unit * Math.abs(w) +
      formula * (linear || context.ledger.step === 1 ? Math.abs(u) : reach)
    );
  });
}

function judgeUpdate(context: Context, state: StatePair, update: Pair, history: ParameterHistory): Entry {
  const { ledger } = context;
  const inputError = (state.applied ?? state.grad)?.error;
  const settled = history.complete ? undefined : limitBySettings(context, state, update);
  if (settled !== undefined) return ledger.add('optimizer', update, { limit: settled, inputError, state });
  const limits = elementLimits(context, state, update, history);
  const [gaps, beyond] = [new Float64Array(limits.length), [] as number[]];
  let active = 0;
  for (let i = 0; i < limits.length; i++) {
    gaps[i] = Math.abs(update.a.sample[i]! - update.b.sample[i]!) || 0;
    if (gaps[i]! > 0 || update.a.sample[i] !== 0) active++;
    if (gaps[i]! > limits[i]!) beyond.push(limits[i]!);
  }
  const size = norm(update.a.sample) || norm(update.b.sample);
  if (ledger.rtol === undefined && beyond.length >= Math.max(Math.min(2, active), BEYOND_SHARE * active, 1)) {
    return ledger.add('optimizer', update, { error: norm(gaps) / size, limit: norm(beyond) / size, inputError, state });
  }
  // The sample can miss a change in a few rows, which the whole tensor shows if the gradients leave no room for noise.
  const rate = largest([state.a, state.b].map((side) => setting(side, 'lr', 'learningRate') ?? 0));
  const whole = update.a.l2 || update.b.l2;
  if (history.complete && ((bothAre(state, LINEAR) && rate > 0) || history.gradientDistance === 0)) {
    const absolute = 2 * KNOWN_MARGIN * rate * history.gradientDistance + 8 * unitOfUpdate(update) * state.value.a.l2;
    return ledger.add('optimizer', update, {
      limit: (whole && absolute / whole) + 2 * BIAS_CORRECTION_ROUNDING,
      inputError,
      state,
    });
  }
  const error = ledger.rtol === undefined ? size && norm(gaps) / size : undefined;
  return ledger.add('optimizer', update, {
    error,
    limit: size && norm(limits.map((limit, i) => Math.max(limit, gaps[i]!))) / size,
    inputError,
    state,
  });
}

/** Where the elements cannot be checked one by one, settings that differ leave only rounding as an excuse. */
function limitBySettings({ ledger }: Context, state: StatePair, update: Pair): number | undefined {
  return (
    differingSetting(state, ledger.step) &&
    (unitOfUpdate(update) * state.value.a.l2) / (update.a.l2 || update.b.l2 || 1) / 16
  );
}

function judgeByStatistics(context: Context, state: StatePair, update: Pair): Entry {
  const inherited = Math.max(state.grad?.error ?? 0, context.weightError, context.unit);
  // Under Adam, the part of a fused bias that belongs to attention's keys is noise.
  const noisy = !bothAre(state, LINEAR) && (state.a.parts ?? [state.a])[0]!.value.shape.length < 2;
  const stored = (8 * unitOfUpdate(update) * state.value.a.l2) / (update.a.l2 || 1);
  const limit =
    limitBySettings(context, state, update) ?? Math.max(noisy ? 0.25 : 0, 8 * Math.sqrt(inherited)) + stored;
  return context.ledger.add('optimizer', update, { limit, inputError: state.grad?.error, state });
}

/** Clipping or unscaling between the backward pass and the optimizer. Returns a suspect if the two sides differ in it. */
function judgeApplied(context: Context, state: StatePair, globalError: number): Entry | undefined {
  const { applied, grad } = state;
  if (!applied || !grad) return undefined;
  const limit = KNOWN_MARGIN * (grad.error + globalError) + rounding(context.unit, 1 << 16, true);
  const entry = context.ledger.add('optimizer', applied, { limit, inputError: grad.error, state });
  return entry.within ? undefined : entry;
}

/**
 * Adam hides a common factor for many steps. One that undoes a loss scale or a count of micro-batches is a whole number,
 * and a matter of convention. The number of ranks is a sum for a mean, and any other is clipping, which will change from
 * step to step.
 */
function isWrongFactor({ a, b, mismatch }: Pair, worlds: readonly number[]): boolean {
  const factor = Math.max(a.l2 / b.l2, b.l2 / a.l2);
  return (
    !mismatch &&
    factor > 1.1 &&
    (Math.abs(factor / Math.round(factor) - 1) > 2e-3 || worlds.includes(Math.round(factor))) &&
    explainedByFactor(a.sketch, b.sketch, b.l2 / a.l2)
  );
}

const explainedByFactor = (x: Float32Array | Float64Array, y: ArrayLike<number>, factor: number): boolean =>
  norm(x.map((value, i) => value * factor - y[i]!)) < 0.2 * factor * norm(x);

export function judgeOptimizer(context: Context): void {
  const { pairs, ledger } = context;
  const [normA = 0, normB = 0] = [pairs.a, pairs.b].map((tree) =>
    norm([...tree.state.values()].map(({ grad }) => grad?.l2 ?? 0)),
  );
  const globalError = Math.abs(normA - normB) / (normA || 1);
  for (const state of pairs.state) {
    const { update, value, grad } = state;
    if (!update || value.mismatch) continue;
    if (update.statistical) {
      const entry = judgeByStatistics(context, state, update);
      if (!entry.within) ledger.confirm(entry);
      continue;
    }
    const suspect = judgeApplied(context, state, globalError);
    const trusted = state.a.grad && state.b.grad ? (suspect ? grad : (state.applied ?? grad)) : undefined;
    const scale = suspect ? suspect.pair.a.l2 / (grad?.a.l2 || 1) : 1;
    const entry = judgeUpdate(
      context,
      state,
      update,
      remember(context, state, update, trusted?.mismatch ? undefined : trusted, scale),
    );
    if (!entry.within) ledger.confirm(entry, suspect);
    else if (suspect && isWrongFactor(suspect.pair, context.worlds)) ledger.confirm(suspect);
  }
}
