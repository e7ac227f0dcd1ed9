// The checks of one step, and which of them are to blame.
//
// A tensor beyond its limit is at first only a suspect: two faithful programs may hold the same thing in different
// forms. It is confirmed when something that must agree (the loss, a weight's gradient, its update) does not.
import type { Row } from '../../src/run/row';
import { countOf, normShift, type Pair } from '../model/pair';
import type { Check, Stage, Status, TensorInfo } from '../model/result';
import type { CallPair, StatePair } from '../model/step-pair';
import { BASELINE_MARGIN, underflow } from '../tolerance/rounding';

export interface Entry {
  check: Check;
  pair: Pair;
  call?: CallPair;
  state?: StatePair;
  /** For error made between layers, the tensor that the code there started from. */
  from?: Pair;
  within: boolean;
  /** For an entry beyond its limit, the suspect that its error goes back to; itself if it is the suspect. */
  origin?: Entry;
  outcome?: 'diverged' | 'doubtful';
  /** A suspect that has been cleared passes all later blame on to the real culprit. */
  clearedBy?: Entry;
}

export interface Judgement {
  limit: number;
  inputError?: number;
  /** A second, tighter limit on the change in the norm. */
  normLimit?: number;
  /** Stands for the pair's own error. */
  error?: number;
  call?: CallPair;
  state?: StatePair;
}

function infoOf(row: Row): TensorInfo {
  return {
    class: row.class,
    dtype: row.dtype,
    shape: row.shape,
    l2: row.l2,
    min: row.min,
    max: row.max,
    mean: row.mean,
    nan: row.nan,
    inf: row.posInf + row.negInf,
    source: row.source,
  };
}

export class Ledger {
  readonly entries: Entry[] = [];

  constructor(
    readonly step: number,
    private readonly rank: number,
    /** The user's fixed limit, which replaces all others. */
    readonly rtol: number | undefined,
  ) {}

  add(stage: Stage, pair: Pair, judgement: Judgement): Entry {
    const { a, b, mismatch, detail } = pair;
    const noise = BASELINE_MARGIN * (pair.noise ?? 0);
    const check: Check = {
      step: this.step,
      rank: b.rank ?? a.rank ?? this.rank,
      stage,
      a: a.name,
      b: b.name,
      error: mismatch ? null : (judgement.error ?? pair.error),
      limit: this.rtol ?? Math.max(judgement.limit + underflow(pair), noise),
      kind: a.kind,
      slot: a.slot,
      inputError: judgement.inputError ?? null,
      status: 'ok',
      ...(mismatch && { mismatch }),
      tensorA: infoOf(a),
      tensorB: infoOf(b),
      ...(countOf(a) === 1 && countOf(b) === 1 && { values: [a.sample[0]!, b.sample[0]!] }),
      ...(detail && { detail }),
      ...(pair.statistical && { measure: 'statistics' }),
    };
    const normLimit = this.rtol ?? Math.max((judgement.normLimit ?? Infinity) + underflow(pair), noise);
    if (check.error !== null && check.error <= check.limit && this.rtol === undefined && normShift(pair) > normLimit) {
      Object.assign(check, { error: normShift(pair), limit: normLimit, measure: 'norm' });
    }
    const entry: Entry = {
      check,
      pair,
      call: judgement.call,
      state: judgement.state,
      within: check.error !== null && check.error <= check.limit,
    };
    if (!entry.within) entry.origin = entry;
    this.entries.push(entry);
    return entry;
  }

  /** Accepts an entry for a reason other than its size, which then becomes its limit. */
  excuse(entry: Entry, limit: number): void {
    const { check, pair } = entry;
    if (
      this.rtol !== undefined ||
      check.error === null ||
      (check.measure === 'norm' ? pair.error : check.error) > limit
    )
      return;
    Object.assign(entry, { within: true, origin: undefined });
    Object.assign(check, { limit }, check.measure === 'norm' && { error: pair.error, measure: undefined });
  }

  /** `entry` had to agree and does not. The blame goes to `suspect` if it has one. */
  confirm(entry: Entry, suspect?: Entry, outcome: Entry['outcome'] = 'diverged'): void {
    const origin = suspect ?? entry.origin ?? entry;
    entry.origin = origin.clearedBy ?? origin;
    if (entry.origin.outcome !== 'diverged') entry.origin.outcome = outcome;
  }

  /** Gives every check its final status. */
  close(): Check[] {
    let explained = Infinity;
    return this.entries.map((entry) => {
      const { check, origin } = entry;
      const outcome = origin?.outcome;
      let status: Status = (check.error ?? 0) > explained ? 'inherited' : 'ok';
      if (origin) status = !outcome ? 'harmless' : origin === entry || outcome === 'doubtful' ? outcome : 'inherited';
      if (status === 'diverged') explained = Math.min(explained, Math.max(check.limit, 1e-5));
      return Object.assign(check, { status });
    });
  }
}
