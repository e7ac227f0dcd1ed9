// Judges one step of another tool's dump. It has no batch, loss or update to confirm a suspect by, and often only
// statistics, so the rule is plainer than for our own runs: a tensor may be a few times further off than any before it.
import { largest, norm } from '../../src/collections';
import { isFloat } from '../../src/tensor/dtype';
import { originOf } from '../judge/blame';
import type { Ledger } from '../judge/ledger';
import type { Observation } from '../judge/observation';
import { GROSS, hasPermutedShape, rms, statisticsError, type Pair } from '../model/pair';
import type { Stage } from '../model/result';
import type { CallPair, StepPair } from '../model/step-pair';
import { STOCK_MARGIN, STORED_ROUNDINGS } from '../tolerance/rounding';
import { driftedWeights, dumpedTensor, flippedGradients, standaloneTensor } from '../tolerance/standalone';

/** The most that cancellation in one layer is taken to magnify its input's error. */
const MAX_CANCELLATION = 1000;
/** Flips are reckoned from a forward error between these: one rounding, and the most that honest float32 collects. */
const FORWARD_ERROR = { least: 1e-7, most: 1e-4 };
/** A weight's gradient below this share of the global norm is mathematically zero, and all noise. */
const NEGLIGIBLE = 1e-4;

interface Site {
  call?: CallPair;
  slack?: number;
  gain?: number;
  /** Whether it must agree, whatever came before. */
  certain?: boolean;
  /** Whether it is what a layer gave, and so speaks for or against a suspect. */
  isResult?: boolean;
}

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
  private suspect?: Observation;
  private culprit?: Observation;

  /** `derived`: a side's layers are pieced together from kernels, so a layer's output may be only a part of its work. */
  constructor(
    private readonly ledger: Ledger,
    private readonly derived: boolean,
  ) {}

  private judge(stage: Stage, pair: Pair, { call, slack = 0, gain = 1, certain, isResult }: Site): void {
    const own = isFloat(pair.a.dtype) ? Math.max(standaloneTensor(pair.a.dtype, pair.b.dtype).limit, this.unit) : 0;
    if (own < 1 && stage !== 'weights') this.unit = Math.max(this.unit, own);
    const error = hasPermutedShape(pair) ? statisticsError(pair) : pair.error;
    const isProof =
      certain === true || (isResult && this.suspect !== undefined) || error < GROSS || this.culprit !== undefined;
    const observation = this.ledger.add(stage, pair, {
      role: isProof ? 'result' : 'intermediate',
      tolerance: dumpedTensor({ own, statistical: pair.statistical === true, inputError: this.level, gain, slack }),
      upstream: () => [isProof && (this.culprit ?? this.suspect)],
      inputError: pair.a.kind === 'output' ? this.level : undefined,
      call,
      error,
    });
    if (observation.within) {
      this.level = Math.max(this.level, error / gain);
      if (isResult) this.suspect = undefined;
    } else if (isProof) this.culprit ??= originOf(observation);
    else this.suspect ??= observation;
  }

  /** Nothing follows that could clear the suspect. */
  private blameSuspect(): void {
    if (this.suspect && !this.culprit) this.ledger.require((this.culprit = this.suspect));
  }

  private call(call: CallPair): void {
    const isKernel = call.a.name.includes('-op') || call.a.class === 'Parameter';
    const stage = isKernel ? stageOfKernel(call.a.name, call.a.class) : 'forward';
    const inputs = largest(call.inputs.map(({ value }) => (isFloat(value.a.dtype) ? rms(value.a) : 0)));
    const isForward = stage === 'forward' || stage === 'data';
    const slack = isForward ? 0 : flippedGradients(Math.min(this.level, FORWARD_ERROR.most)).limit;
    for (const { value } of call.whole && !this.derived ? call.inputs : []) this.judge(stage, value, { call, slack });
    for (const [index, { value }] of call.outputs.entries()) {
      const gain = Math.min(Math.max(inputs / rms(value.a) || 1, 1), MAX_CANCELLATION);
      const certain = index === 0 && !this.derived && call.whole && value.mismatch !== 'shape';
      this.judge(stage, value, { call, slack, gain, certain, isResult: index === 0 });
    }
  }

  run({ state, passes }: StepPair): void {
    const { step } = this.ledger;
    const gradients = state.flatMap(({ grad }) => grad ?? []);
    const whole = norm(gradients.map(({ a }) => a.l2 || 0));
    const isNegligible = (pair: Pair | undefined): boolean =>
      pair !== undefined && Math.max(pair.a.l2, pair.b.l2) < Math.max(NEGLIGIBLE, this.unit / STORED_ROUNDINGS) * whole;
    for (const { value, grad } of state) {
      if (step > 1 && isNegligible(grad)) continue; // Adam makes full updates of its noise.
      this.judge('weights', value, { slack: driftedWeights(step).limit, certain: true });
    }
    const calls = passes.flatMap((pass) => pass.a.calls.flatMap((call) => pass.calls.get(call) ?? []));
    for (const call of calls) this.call(call);
    if (this.suspect?.check.kind === 'output') this.blameSuspect();
    this.suspect = undefined;

    const slack = calls.some(({ a }) => a.traits?.kinked)
      ? flippedGradients(Math.max(this.level, FORWARD_ERROR.least)).limit
      : STOCK_MARGIN * this.unit;
    for (const call of calls.toReversed()) {
      for (const { gradient } of call.outputs) if (gradient) this.judge('backward', gradient, { call, slack });
      for (const { gradient } of call.whole ? call.inputs : [])
        if (gradient) this.judge('backward', gradient, { call, slack, isResult: true });
    }
    for (const grad of gradients)
      if (!isNegligible(grad)) this.judge('backward', grad, { slack, certain: true, isResult: true });
    this.blameSuspect();
  }
}
