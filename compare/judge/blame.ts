// Decides which differences are faults. It is a pure function of the observations and the data flow between them.
//
// Each difference has an origin: the earliest difference that can reach it and explain it, large or small, or else
// itself. An origin is a fault once something that descends from it proves so. Otherwise it is harmless.
import type { Row } from '../../src/run/row';
import { isConstant, isReordered, isSameMask } from '../model/forms';
import { hasPermutedShape } from '../model/pair';
import { STAGES, type Status } from '../model/result';
import { isGross, isOnlyInPadding, type Observation } from './observation';

/** A later tensor counts as carrying a fault's error from this size on, however tight the limit at the fault was. */
const LEAST_INHERITED = 1e-5;

/** One side returns nothing where the other returns values. No form does that. */
function isDiscarded({ pair, call }: Observation): boolean {
  const isFirstOutput = pair === call?.outputs[0]?.value;
  return (
    isFirstOutput &&
    (pair.a.l2 === 0) !== (pair.b.l2 === 0) &&
    !(isConstant(pair.a) && isConstant(pair.b)) &&
    !isSameMask(pair)
  );
}

const mayBeForm = (origin: Observation): boolean =>
  origin.state?.form !== undefined || isOnlyInPadding(origin) || (isGross(origin) && !isDiscarded(origin));

/** Logits on one side, and on the other what a loss may take in their place: log-probabilities, or probabilities. */
export function isLossInputForm({ pair, check, call, mayBeProbabilities }: Observation): boolean {
  const isLogProbabilities = ({ max }: Row): boolean => max <= 0;
  const isProbabilities = ({ min, max }: Row): boolean => min >= 0 && max <= 1;
  const isLast = check.kind === 'output' ? !check.between?.before : call?.a.traits?.group === 'loss';
  const differIn = (holds: (row: Row) => boolean): boolean => holds(pair.a) !== holds(pair.b);
  const areProbabilities = differIn(isProbabilities) && mayBeProbabilities === true;
  return check.between !== undefined && isLast && !pair.mismatch && (differIn(isLogProbabilities) || areProbabilities);
}

/** Whether `origin` can be why `effect` differs. Of a difference that we can tell is one of form, we know what it can do. */
function canExplain(origin: Observation, effect: Observation): boolean {
  const { pair, check } = origin;
  if (origin.role === 'result' || origin.state) return true;
  if (isSameMask(pair)) return false;
  if (isOnlyInPadding(origin))
    return effect.role !== 'result' && (isOnlyInPadding(effect) || effect.pair.usedError === undefined);
  if (effect.check.stage === 'loss' && isLossInputForm(origin)) return false;
  // Axes in another order are passed on as such, and what differs in more than that is new.
  if (hasPermutedShape(pair) && isReordered(pair, check.limit))
    return isReordered(effect.pair, effect.check.limit) || effect.role === 'result';
  // A tensor of another size, such as a padded one, either gives the same result or a very different one.
  return pair.mismatch !== 'shape' || isGross(effect) || effect.role === 'result';
}

function earliestOf(observations: Observation[]): Observation | undefined {
  const stageOf = ({ check }: Observation): number => STAGES.indexOf(check.stage);
  return observations.sort((x, y) => stageOf(x) - stageOf(y) || x.position - y.position)[0];
}

/** Observations do not change, so each origin is worked out once. They are asked for in order, which keeps the recursion flat. */
const origins = new WeakMap<Observation, Observation>();

/** For an observation beyond its limit. */
export function originOf(effect: Observation): Observation {
  if (!origins.has(effect)) {
    const candidates = effect.upstream.map(originOf).filter((origin) => canExplain(origin, effect));
    // Two candidates cannot reach each other, and one that no form explains is a fault in any case.
    origins.set(
      effect,
      earliestOf(candidates.filter((origin) => !mayBeForm(origin))) ?? earliestOf(candidates) ?? effect,
    );
  }
  return origins.get(effect)!;
}

/** Whether an observation shows that its origin is a fault, and no mere form. */
export function isProof(effect: Observation): boolean {
  if (effect.within) return false;
  const [{ role }, origin] = [effect, originOf(effect)];
  if (role === 'result' || (role === 'stock output' && origin === effect)) return true;
  if (role === 'intermediate' || role === 'undecided') return false;
  // Rows that nothing reads, such as those of padding, can put a small difference here. Only gradients can tell.
  return !mayBeForm(origin) || (!isGross(effect) && !effect.vouchedLater);
}

const isDownstreamOfAll = ({ check }: Observation): boolean =>
  check.stage === 'backward' || check.stage === 'optimizer';

/** The status of each observation, in their order. */
export function blame(observations: readonly Observation[]): Status[] {
  const outcomes = new Map<Observation, 'diverged' | 'doubtful'>();
  const doubt = (origin: Observation): unknown => outcomes.has(origin) || outcomes.set(origin, 'doubtful');
  const inherited = new Set<Observation>();
  let isProven = false;
  for (const one of observations) {
    // After a fault every gradient and update differs, so none of them is a fault of its own.
    if (isProven && !one.within && isDownstreamOfAll(originOf(one))) inherited.add(one);
    else if (isProof(one)) {
      outcomes.set(originOf(one), 'diverged');
      isProven = true;
    } else if (!one.within && one.role === 'undecided') doubt(originOf(one));
    for (const hidden of one.hides ?? []) doubt(originOf(hidden));
  }
  let inheritedFrom = Infinity;
  return observations.map((one): Status => {
    if (one.within) return (one.check.error ?? 0) > inheritedFrom ? 'inherited' : 'ok';
    const outcome = outcomes.get(originOf(one));
    if (outcome !== 'diverged') return inherited.has(one) ? 'inherited' : (outcome ?? 'harmless');
    if (originOf(one) !== one) return 'inherited';
    inheritedFrom = Math.min(inheritedFrom, Math.max(one.check.limit, LEAST_INHERITED));
    return 'diverged';
  });
}
