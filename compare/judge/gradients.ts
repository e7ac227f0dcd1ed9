// The weights' gradients (their norms are the local norms), and the global norm. These must agree.
import { append, largest, norm } from '../../src/collections';
import { isFloat } from '../../src/tensor/dtype';
import { countOf, rms, type Pair } from '../model/pair';
import type { CallPair, StatePair } from '../model/step-pair';
import { isKnown, marginOf } from '../tolerance/conditioning';
import { rounding, UNKNOWN_MARGIN, UNKNOWN_TERMS, UNSEEN_FLIPS } from '../tolerance/rounding';
import type { Exposure } from './backward';
import type { Context } from './context';
import type { Entry } from './ledger';

/**
 * The norm that a gradient would have if its terms did not cancel. Error is in proportion to this, which is what lets
 * a gradient that is mathematically zero, such as that of a bias before BatchNorm, be pure noise on both sides.
 */
function uncancelledNorm({ value }: StatePair, call: CallPair): number {
  const arriving = Math.min(
    ...(['a', 'b'] as const).map((side) => norm(call[side].rows.grad_output.map((row) => row.l2))),
  );
  const input = call.a.rows.input[0];
  const size = input && isFloat(input.dtype) ? rms(input) : 1;
  const group = isKnown(call) ? call.a.traits?.group : undefined;
  const width = countOf(value.a) / (value.a.shape[0] ?? 1);
  if (width > 1) return group === 'product' ? arriving * size * Math.sqrt(width) : 0;
  return group === 'product' || group === 'norm'
    ? arriving * (value.a.shape.length > 1 ? size : 1)
    : arriving * Math.max(1, size);
}

export class GradientJudge {
  private readonly exposures = new Map<StatePair, Exposure[]>();
  /** How many more calls will add to each gradient. */
  private readonly waiting = new Map<StatePair, number>();
  private readonly judged = new Set<StatePair>();
  private readonly largestGradient: number;

  constructor(private readonly context: Context) {
    for (const pass of context.pairs.passes) {
      for (const call of pass.calls.values())
        for (const state of call.state) this.waiting.set(state, (this.waiting.get(state) ?? 0) + 1);
    }
    this.largestGradient = largest(context.pairs.state.map(({ a }) => (a.grad ? rms(a.grad) : 0)));
  }

  /** Judges each of a call's weights as soon as the last share of its gradient is in. */
  expose(exposure: Exposure): void {
    for (const state of exposure.call.state) {
      append(this.exposures, state, exposure);
      if (this.exposures.get(state)!.length === this.waiting.get(state)) this.judge(state, this.exposures.get(state)!);
    }
    this.requireCounterparts(exposure.call);
  }

  /** Judges the weights that no paired call accounts for. `error` is the largest accepted in any activation or gradient. */
  finish(error: number, suspect: Entry | undefined, blind: boolean): void {
    const unseen = { error: Math.max(error, 16 * this.context.weightError), suspect, blind };
    for (const state of this.context.pairs.state.toReversed()) if (!this.judged.has(state)) this.judge(state, [unseen]);
  }

  private judge(state: StatePair, exposures: (Omit<Exposure, 'call'> & { call?: CallPair })[]): void {
    const { ledger, unit } = this.context;
    this.judged.add(state);
    const { grad } = state;
    // A gradient that only one side computes matters only if that side also applies it.
    if (!grad || (!(state.a.grad && state.b.grad) && !state.update?.distance)) return;
    const size = grad.a.l2 || grad.b.l2;
    const inputError = largest(exposures.map(({ error }) => error));
    const absolute = exposures.map(({ call, error }) => {
      const output = call?.a.rows.output[0];
      const terms = call && isKnown(call) && output ? countOf(output) / (grad.a.shape[0] ?? 1) : 16 * UNKNOWN_TERMS;
      const relative = (call ? marginOf(call) : UNKNOWN_MARGIN) * (error + rounding(unit, terms, true));
      return relative * Math.max(size, call ? uncancelledNorm(state, call) : 0);
    });
    // However noisy a matrix's gradient is, no rounding explains that one side has none.
    const most = !(state.a.grad && state.b.grad) && grad.a.shape.length > 1 ? 0.5 : Infinity;
    const limit = size ? Math.min(norm(absolute) / size, most) : 0;
    const call = exposures.at(-1)?.call;
    const entry = ledger.add('backward', grad, {
      limit,
      inputError,
      call,
      state,
    });
    if (!state.a.grad || !state.b.grad) entry.check.mismatch = entry.within ? undefined : 'missing';
    if (!entry.within && !(call && isKnown(call))) this.excuseIfNoise(entry, grad);
    if (entry.within) return;
    const suspect = exposures.find((exposure) => exposure.suspect)?.suspect;
    const couldBeFlips =
      !suspect && exposures.some(({ blind }) => blind) && grad.error <= UNSEEN_FLIPS && ledger.rtol === undefined;
    ledger.confirm(entry, suspect, couldBeFlips ? 'doubtful' : 'diverged');
  }

  private excuseIfNoise(entry: Entry, grad: Pair): void {
    const floor = Math.min(64 * this.context.unit, 1e-2) * this.largestGradient;
    if (Math.max(rms(grad.a), rms(grad.b)) <= floor)
      this.context.ledger.excuse(entry, (2 * floor) / (rms(grad.a) || rms(grad.b)));
  }

  /** In two layers of one kind, a weight that only one of them has and trains is a difference, even while it is zero. */
  private requireCounterparts(call: CallPair): void {
    if (!isKnown(call) || call.a.traits?.group === 'recurrent') return;
    for (const own of call.unpairedState) {
      const { grad, update } = own;
      const arriving = largest(call.a.rows.grad_output.map((row) => row.l2));
      if (
        !grad ||
        !update?.l2 ||
        grad.l2 <= 1e-3 * arriving ||
        this.context.pairs.state.some(({ a, b }) => a === own || b === own)
      )
        continue;
      const [a, b] = [call.a, call.b].map((side) => ({
        ...own.value,
        name: [...side.state.values()].includes(own) ? own.name : side.name,
      }));
      const entry = this.context.ledger.add(
        'weights',
        { a: a!, b: b!, distance: Infinity, error: Infinity, mismatch: 'shape' },
        { limit: 0, call },
      );
      Object.assign(entry.check, { mismatch: 'missing', [a!.name === own.name ? 'tensorB' : 'tensorA']: undefined });
      this.context.ledger.confirm(entry);
    }
  }
}
