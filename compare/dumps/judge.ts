// Judges one step of another tool's dump. It has no batch, loss or update to confirm a suspect by, and often only
// statistics, so the rule is plainer than for our own runs: a tensor may be a few times further off than any before it.
import { largest, norm } from '../../src/collections';
import { isFloat } from '../../src/tensor/dtype';
import type { Entry, Ledger } from '../judge/ledger';
import { GROSS, hasPermutedShape, rms, statisticsError, type Pair } from '../model/pair';
import type { Stage } from '../model/result';
import type { CallPair, StepPair } from '../model/step-pair';
import { standaloneLimit, UNKNOWN_MARGIN } from '../tolerance/rounding';

/** statistic.csv has six digits. */
const PRINTED = 1e-5;
const MAX_CANCELLATION = 1000;
/** What an optimizer may make of rounding, for each root of a step. */
const WEIGHT_DRIFT = 1e-3;

function stageOfKernel(name: string, type: string): Stage {
  if (type === 'Parameter') return /^inputs\d/.test(name) ? 'data' : 'optimizer';
  return /optimizer-/.test(name)
    ? 'optimizer'
    : /^(Gradients|Expand)|Grad/.test(name) || type.endsWith('Grad')
      ? 'backward'
      : 'forward';
}

export class DumpJudge {
  private level = 0;
  private unit = 0;
  /** A difference that may be one of form. It is to blame if the next result differs too. */
  private suspect?: Entry;
  private culprit?: Entry;

  /** `derived`: a side's layers are pieced together from kernels, so a layer's output may be only a part of its work. */
  constructor(
    private readonly ledger: Ledger,
    private readonly derived: boolean,
  ) {}

  private judge(
    stage: Stage,
    pair: Pair,
    { call, slack = 0, gain = 1 }: { call?: CallPair; slack?: number; gain?: number },
  ): Entry {
    const own = Math.max(standaloneLimit(pair.a.dtype, pair.b.dtype), isFloat(pair.a.dtype) ? this.unit : 0);
    this.unit = Math.max(this.unit, own < 1 && stage !== 'weights' ? own : 0);
    const floor = pair.statistical ? Math.max(2 * own, PRINTED) : own;
    const inputError = this.level;
    const plain = Math.max(
      floor,
      isFloat(pair.a.dtype) ? UNKNOWN_MARGIN * Math.min(inputError, 4 * floor + slack) + inputError : 0,
    );
    const limit = Math.max(plain, Math.min(gain * plain, GROSS), slack);
    const error = hasPermutedShape(pair) ? statisticsError(pair) : undefined;
    const entry = this.ledger.add(stage, pair, {
      limit,
      inputError: pair.a.kind === 'output' ? inputError : undefined,
      call,
      error,
    });
    if (entry.within) this.level = Math.max(this.level, entry.check.error! / gain);
    else if (this.culprit) this.ledger.confirm(entry, this.culprit);
    return entry;
  }

  private blame(entry: Entry): void {
    this.ledger.confirm(entry, this.culprit ?? this.suspect);
    this.culprit ??= entry.origin;
  }

  /** `result`: it is what a layer gave, and so speaks for or against a suspect. */
  private settle(entry: Entry, certain: boolean, result: boolean): void {
    if (entry.within) this.suspect = result ? undefined : this.suspect;
    else if ((result && this.suspect) || certain || (entry.check.error ?? 1) < GROSS) this.blame(entry);
    else this.suspect ??= entry;
  }

  private call(call: CallPair): void {
    const stage =
      call.a.name.includes('-op') || call.a.class === 'Parameter'
        ? stageOfKernel(call.a.name, call.a.class)
        : 'forward';
    const inputs = largest(call.inputs.map(({ value }) => (isFloat(value.a.dtype) ? rms(value.a) : 0)));
    // A flipped ReLU moves a gradient by the root of the share that flips.
    const slack = stage === 'forward' || stage === 'data' ? 0 : UNKNOWN_MARGIN * Math.sqrt(Math.min(this.level, 1e-4));
    for (const { value } of call.whole && !this.derived ? call.inputs : [])
      this.settle(this.judge(stage, value, { call, slack }), false, false);
    for (const [index, { value }] of call.outputs.entries()) {
      const gain = Math.min(Math.max(inputs / rms(value.a) || 1, 1), MAX_CANCELLATION);
      const entry = this.judge(stage, value, { call, slack, gain });
      this.settle(entry, index === 0 && !this.derived && call.whole && value.mismatch !== 'shape', index === 0);
    }
  }

  run({ state, passes }: StepPair): void {
    const { step } = this.ledger;
    const gradients = state.flatMap(({ grad }) => grad ?? []);
    const whole = norm(gradients.map(({ a }) => a.l2 || 0));
    const negligible = (pair: Pair | undefined): boolean =>
      pair !== undefined && Math.max(pair.a.l2, pair.b.l2) < Math.max(1e-4, this.unit / 4) * whole;
    for (const { value, grad } of state) {
      if (step > 1 && negligible(grad)) continue; // Adam makes full updates of its noise.
      const entry = this.judge('weights', value, { slack: WEIGHT_DRIFT * Math.sqrt(step - 1) });
      if (!entry.within) this.blame(entry);
    }
    const calls = passes.flatMap((pass) => pass.a.calls.flatMap((call) => pass.calls.get(call) ?? []));
    for (const call of calls) this.call(call);
    if (this.suspect?.check.kind === 'output') this.blame(this.suspect);
    this.suspect = undefined;

    const slack = calls.some(({ a }) => a.traits?.kinked)
      ? UNKNOWN_MARGIN * Math.sqrt(Math.max(this.level, 1e-7))
      : 4 * this.unit;
    const backward = (pair: Pair, call?: CallPair): Entry => this.judge('backward', pair, { call, slack });
    for (const call of calls.toReversed()) {
      for (const { gradient } of call.outputs) if (gradient) this.settle(backward(gradient, call), false, false);
      for (const { gradient } of call.whole ? call.inputs : [])
        if (gradient) this.settle(backward(gradient, call), false, true);
    }
    for (const grad of gradients) if (!negligible(grad)) this.settle(backward(grad), true, true);
    if (this.suspect) this.blame(this.suspect);
  }
}
