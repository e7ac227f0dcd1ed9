// Holds each pair of one step against its tolerance, and keeps the observations in order.
import type { Row } from '../../src/run/row';
import { countOf, normShift, type Pair } from '../model/pair';
import type { Check, Stage, TensorInfo } from '../model/result';
import type { NormTolerance } from '../tolerance/backward';
import { baselineNoise, fixedLimit, underflow, wider, type Tolerance } from '../tolerance/rounding';
import { blame, originOf } from './blame';
import type { Observation, Role } from './observation';

type Maybe<T> = T | undefined | false;

/** What a judge knows of one pair. */
export interface Judgement extends Partial<
  Pick<Observation, 'call' | 'state' | 'from' | 'vouchedLater' | 'mayBeProbabilities'>
> {
  role: Role;
  tolerance: Tolerance;
  /** A second, tighter limit on the change in the norm. */
  onNorm?: NormTolerance;
  /** Limits for special cases, which are worked out only if the pair is beyond `limit`. The first that holds is used. */
  excuses?: (limit: number) => Maybe<Tolerance>[];
  /** Likewise asked for only then. */
  upstream?: () => Maybe<Observation>[];
  /** Takes the place of any wider limit if a difference reaches the pair. */
  ceiling?: Tolerance;
  /** Asked for only if it is within its limit. */
  hides?: (limit: number) => Observation[];
  inputError?: number;
  /** Stands for the pair's own error. */
  error?: number;
  /** Further fields of the check. */
  details?: Partial<Check>;
}

type Measurement = Pick<Check, 'error' | 'limit' | 'limitReason' | 'measure'>;

const NOTHING: readonly Observation[] = [];

function infoOf({ class: className, dtype, shape, l2, min, max, mean, nan, posInf, negInf, source }: Row): TensorInfo {
  return { class: className, dtype, shape, l2, min, max, mean, nan, inf: posInf + negInf, source };
}

const holds = ({ error, limit }: Measurement): boolean => error !== null && error <= limit;

export class Ledger {
  readonly observations: Observation[] = [];

  constructor(
    readonly step: number,
    private readonly rank: number,
    /** The user's fixed limit, which replaces all others. */
    readonly rtol: number | undefined,
  ) {}

  private measure(pair: Pair, judgement: Judgement): Measurement {
    const { tolerance, onNorm, excuses, ceiling, upstream, error = pair.error } = judgement;
    const against = ({ limit, reason }: Tolerance): Measurement => ({
      error: pair.mismatch ? null : error,
      limit,
      limitReason: reason,
      measure: pair.statistical && 'statistics',
    });
    if (this.rtol !== undefined) return against(fixedLimit(this.rtol));
    const widened = ({ limit, reason }: Tolerance): Tolerance =>
      wider({ limit: limit + underflow(pair), reason }, baselineNoise(pair.noise ?? 0));
    const isCapped = ceiling && ceiling.limit < Math.min(error, tolerance.limit) && upstream?.().some(Boolean);
    const whole = against(widened(isCapped ? ceiling : tolerance));
    const ofNorm: Maybe<Measurement> =
      holds(whole) &&
      onNorm &&
      Object.assign(against(widened(onNorm)), { error: onNorm.error ?? normShift(pair), measure: 'norm' });
    const worst = ofNorm && ofNorm.error! > ofNorm.limit ? ofNorm : whole;
    if (holds(worst) || pair.mismatch) return worst;
    return (
      excuses?.(worst.limit)
        .flatMap((excuse) => (excuse ? against(excuse) : []))
        .find(holds) ?? worst
    );
  }

  add(stage: Stage, pair: Pair, judgement: Judgement): Observation {
    const { a, b, mismatch, detail } = pair;
    const { role, call, state, from, vouchedLater, mayBeProbabilities } = judgement;
    const measurement = this.measure(pair, judgement);
    const check: Check = {
      step: this.step,
      rank: b.rank ?? a.rank ?? this.rank,
      stage,
      a: a.name,
      b: b.name,
      error: measurement.error,
      limit: measurement.limit,
      limitReason: measurement.limitReason,
      kind: a.kind,
      slot: a.slot,
      inputError: judgement.inputError ?? null,
      status: 'ok',
      tensorA: infoOf(a),
      tensorB: infoOf(b),
    };
    if (measurement.measure) check.measure = measurement.measure;
    if (mismatch) check.mismatch = mismatch;
    if (countOf(a) === 1 && countOf(b) === 1) check.values = [a.sample[0]!, b.sample[0]!];
    if (detail) check.detail = detail;
    if (judgement.details) Object.assign(check, judgement.details);
    const within = holds(measurement);
    const upstream = within ? NOTHING : [...new Set(judgement.upstream?.())].flatMap((one) => one || []);
    const position = this.observations.length;
    const hides = within ? judgement.hides?.(check.limit) : undefined;
    const observation = {
      check,
      pair,
      within,
      role,
      upstream,
      hides: hides?.length ? hides : undefined,
      position,
      call,
      state,
      from,
      vouchedLater,
      mayBeProbabilities,
    };
    this.observations.push(observation);
    return observation;
  }

  /** A tensor that differs has turned out to be a result, so it is observed again as one. */
  require(difference: Observation): void {
    const check = { ...difference.check, between: undefined };
    const position = this.observations.length;
    this.observations.push({ ...difference, check, position, role: 'result', upstream: [difference] });
  }

  /** The checks, each with its final status. */
  close(): Check[] {
    const statuses = blame(this.observations);
    for (const { hides = [] } of this.observations)
      for (const origin of hides.map(originOf))
        if (statuses[origin.position] === 'doubtful') origin.check.doubt = 'hidden';
    return this.observations.map(({ check }, at) => {
      check.status = statuses[at]!;
      return check;
    });
  }
}
