// Causes in the first update, found from the numbers, so that a hand-written optimizer counts too.
import { andMore, norm } from '../../src/collections';
import { statedRule } from '../../src/frameworks/optimizers';
import { profileOf } from '../../src/frameworks/profiles';
import { DTYPES } from '../../src/tensor/dtype';
import { brief } from '../model/brief';
import { DECOUPLED, setting } from '../model/optimizer-settings';
import type { Cause } from '../model/result';
import type { StatePair } from '../model/step-pair';
import { explains, gapsOf, SIDES, type Diagnosis, type Evidence } from './evidence';
import { optimizerFix, spelledFor } from './optimizer-fix';
import { pooled } from './update-replay';
import { fitRule, updatesBy, type Rule } from './update-rule';

const MAX_POOLED = 12;
/** A fitted decay within this share of the stated one is that one. */
const STATED_DECAY_ERROR = 0.2;
/** What leaving out Adam's bias correction multiplies the first step by, for the usual betas. */
const UNCORRECTED = [0.999, 0.99, 0.98, 0.95].map((beta2) => 0.1 / Math.sqrt(1 - beta2));

const updatesIn = ({ others = [] }: Evidence): { state: StatePair; off: boolean }[] =>
  others.flatMap(({ check, state, within, pair }) =>
    check.kind === 'update' && state?.grad && !pair.mismatch && !pair.statistical ? { state, off: !within } : [],
  );

/** The parameters whose updates differ, in a few words. */
export function affected(evidence: Evidence): string {
  const all = updatesIn(evidence);
  const off = all.filter((one) => one.off).map(({ state }) => state);
  const GROUPS: [string, (state: StatePair) => boolean][] = [
    ['any parameter', () => true],
    ['the norms', ({ value }) => /norm/i.test(value.a.class)],
    ['biases', ({ a }) => a.name.endsWith('bias')],
    ['1-D parameters', ({ value }) => value.a.shape.length < 2],
    ['matrices', ({ value }) => value.a.shape.length >= 2],
  ];
  const group = GROUPS.find(
    ([, holds]) =>
      off.length > 1 && off.every(holds) && off.length >= 0.7 * all.filter(({ state }) => holds(state)).length,
  );
  return group?.[0] ?? (andMore(off.map(({ b }) => b.name)) || 'this parameter');
}

const near = (x: number | undefined, y: number, share = 0.02): boolean =>
  x !== undefined && Math.abs(x / y - 1) < share;

function rateCause(evidence: Evidence, state: StatePair, x: Rule, y: Rule, gradientNorm: number): Cause {
  const { a, b } = evidence;
  const stated = SIDES.map((side) => setting(state[side], 'lr', 'learningRate'));
  const [lowSide, low, high] = y.rate < x.rate ? [b, y, x] : [a, x, y];
  const sameStated = stated[0] !== undefined && near(stated[1], stated[0], 1e-4);
  const odd = near(x.rate, stated[0] ?? x.rate) ? ([b, y.rate / x.rate] as const) : ([a, x.rate / y.rate] as const);
  if (x.epsilon !== undefined && UNCORRECTED.some((factor) => near(odd[1], factor, 0.005)))
    return {
      id: 'optimizer-formula',
      message: `Adam has no bias correction in ${odd[0].label}`,
      fix: `${spelledFor(evidence, { corrected: true }, odd[0] === a ? 'a' : 'b') ?? 'divide each moment by 1 - beta ** step'} in ${odd[0].label}`,
    };
  const clip = (gradientNorm * low.rate) / high.rate;
  if (
    x.epsilon === undefined &&
    (sameStated || stated.includes(undefined)) &&
    near(clip, Number(clip.toPrecision(1)), 1e-3)
  )
    return {
      id: 'grad-clip',
      message: `${lowSide.label} clips the global norm to ${brief(clip, 2)} inside its update`,
      fix: `clip in ${b.label} as ${a.label} does`,
    };
  if (sameStated)
    return {
      id: 'optimizer-formula',
      message: `with the same learning rate, the step is ${brief(y.rate / x.rate, 3)} times as large in ${b.label}`,
      fix: `check Nesterov momentum, dampening and any loss scale in ${b.label}`,
    };
  const rate = Number(near(stated[0], x.rate) ? brief(stated[0]!, 6) : brief(x.rate, 3));
  return {
    id: 'learning-rate',
    message: `the first update uses a rate of ${brief(x.rate, 3)} in ${a.label} and ${brief(y.rate, 3)} in ${b.label}, for ${affected(evidence).replace('any', 'every')}`,
    fix: optimizerFix(evidence, { rate }, `a learning rate of ${rate}`),
  };
}

/** Gives the parameters whose updates differ this decay in B. */
export function decayFix(evidence: Evidence, state: StatePair, decay: number): string {
  const { b } = evidence;
  const decoupled = statedRule(state.a.optimizer, state.a.settings)?.decoupled;
  const code = spelledFor(evidence, { decay, ...(decoupled !== undefined && { decoupled }) }) ?? `a decay of ${decay}`;
  const skipped = profileOf(b.framework).undecayedByDefault;
  const isSkipped = decay > 0 && skipped?.names.test(state.b.name);
  const isForAll =
    !isSkipped &&
    updatesIn(evidence).every(({ state: one }) => statedRule(one.a.optimizer, one.a.settings)?.decay === decay);
  return `${code}${isForAll ? '' : ' for them, as a parameter group,'} in ${b.label}${isSkipped ? `; ${skipped!.hint}` : ''}`;
}

function decayCause(evidence: Evidence, state: StatePair, x: Rule, y: Rule, floor: number): Cause {
  const { a, b } = evidence;
  const stated = SIDES.map((side) => setting(state[side], 'weight_decay'));
  const [ofA, ofB] = [x, y].map(({ rate, decay, coupled }, at) => {
    // Beside a far larger decay a small one is lost in the fit, but AdamW's is known from its settings.
    const isLost = DECOUPLED.test(state[SIDES[at]!].optimizer?.class ?? '') && rate * (stated[at] ?? 0) <= floor;
    return coupled || (Math.abs(decay) > floor ? decay / rate : isLost ? (stated[at] ?? 0) : 0);
  }) as [number, number];
  if (ofA > 0 && !y.coupled && near(ofA, y.decay, STATED_DECAY_ERROR) && !near(ofA, ofB, STATED_DECAY_ERROR))
    return {
      id: 'weight-decay',
      message: `${a.label} multiplies its decay of ${brief(ofA, 2)} by the learning rate, and ${b.label} does not`,
      fix: `multiply the decay by the learning rate in ${b.label}`,
    };
  // A small decay is read from few digits, so the one that A's optimizer states is more exact.
  const decay = Number(near(stated[0], ofA, STATED_DECAY_ERROR) ? brief(stated[0]!, 6) : brief(ofA, 2));
  const isCoupled = (rule: Rule, own: number, given: number | undefined): boolean =>
    rule.epsilon !== undefined && (rule.coupled > 0 || (own === 0 && Boolean(given)));
  const [coupledA, coupledB] = [isCoupled(x, ofA, stated[0]), isCoupled(y, ofB, stated[1])];
  if (coupledA !== coupledB && (coupledA ? ofB : ofA) > 0)
    return {
      id: 'weight-decay',
      message: `${(coupledA ? a : b).label} adds the decay to the gradient, as Adam does (an L2 penalty), and ${(coupledA ? b : a).label} to the update, as AdamW does (decoupled)`,
      fix: optimizerFix(evidence, { decoupled: !coupledA, decay }, `use ${coupledA ? 'Adam' : 'AdamW'}`),
    };
  const message =
    ofA && ofB
      ? `the decay of ${affected(evidence).replace('any', 'every')} is ${brief(ofA, 2)} in ${a.label} and ${brief(ofB, 2)} in ${b.label}`
      : `${(ofA ? b : a).label} applies no decay to ${affected(evidence)}, and ${(ofA ? a : b).label} ${brief(ofA || ofB, 2)}`;
  return {
    id: 'weight-decay',
    message,
    fix: decayFix(evidence, state, decay),
  };
}

export const fittedOptimizer: Diagnosis = (evidence) => {
  const { check, entry, a, b } = evidence;
  const all = updatesIn(evidence);
  const state = all.find((one) => one.state === entry?.state)?.state;
  if (check.kind !== 'update' || check.step !== 1 || !state) return undefined;
  const unit = Math.max(DTYPES[state.update!.a.dtype].unit, DTYPES[state.update!.b.dtype].unit);
  // More samples pin epsilon down, but only if the other parameters follow the same rule.
  for (const states of [
    [
      state,
      ...all
        .filter((one) => one.off && one.state !== state)
        .slice(0, MAX_POOLED)
        .map((one) => one.state),
    ],
    [state],
  ]) {
    const [own, other] = [pooled(states, 'a'), pooled(states, 'b')];
    const [x, y] = [
      fitRule(own, setting(state.a, 'weight_decay'), unit),
      fitRule(other, setting(state.b, 'weight_decay'), unit),
    ];
    if (!x || !y || !(x.rate > 0 && y.rate > 0)) continue;
    if ((x.epsilon === undefined) !== (y.epsilon === undefined))
      return {
        id: 'optimizer-formula',
        message: `${(x.epsilon ? a : b).label} divides each gradient by its size, as Adam does, and ${(x.epsilon ? b : a).label} does not`,
        fix: `use the same optimizer in ${b.label}`,
      };
    const observed = states.flatMap(({ update }) => gapsOf(update!));
    const base = updatesBy(x, own);
    const suffices = (change: Partial<Rule>): boolean =>
      explains(
        observed,
        updatesBy({ ...x, ...change }, other).map((value, i) => value - base[i]!),
        0.3,
      );
    const gradientNorm = norm(all.map((one) => (one.state.applied ?? one.state.grad)!.a.l2));
    if (suffices({ decay: y.decay, coupled: y.coupled }))
      return decayCause(evidence, state, x, y, Math.max(Math.abs(x.decay - y.decay) / 20, unit / 4));
    if (suffices({ rate: y.rate, decay: (x.decay * y.rate) / x.rate }))
      return rateCause(evidence, state, x, y, gradientNorm);
    if (x.epsilon && y.epsilon && suffices({ epsilon: y.epsilon }))
      return {
        id: 'optimizer-formula',
        message: `Adam's epsilon acts as about ${brief(x.epsilon, 1)} in ${a.label} and ${brief(y.epsilon, 1)} in ${b.label}`,
        fix: `${optimizerFix(evidence, { epsilon: Number(brief(x.epsilon, 1)), epsilonPlace: 'outside' }, `an epsilon of ${brief(x.epsilon, 1)}, added after the bias correction,`)}`,
      };
  }
  return undefined;
};
