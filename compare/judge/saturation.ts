// Follows one pass for signs that a tanh has saturated in the one framework whose kernel does that early.
import type { FrameworkProfile } from '../../src/frameworks/profile';
import type { Pair } from '../model/pair';
import type { CallPair } from '../model/step-pair';
import { looksLikeSaturatedTanh, saturatedInside, saturatedTanh, saturatedTanhGradient } from '../tolerance/kernels';
import type { Tolerance } from '../tolerance/rounding';

export class TanhSaturation {
  /** The input from which it saturates; undefined if neither side's does, or both do. */
  private readonly from: number | undefined;
  private isSeen = false;

  constructor({ a, b }: Record<'a' | 'b', FrameworkProfile>) {
    this.from = a === b ? undefined : (a.tanhSaturatesFrom ?? b.tanhSaturatesFrom);
  }

  /** What to add to the limit of a tensor that may be the result of a tanh. `call` made it, if that is known. */
  slackFor(value: Pair, call?: CallPair): number {
    if (this.from === undefined || !(looksLikeSaturatedTanh(value.a) || call?.a.traits?.group === 'recurrent'))
      return 0;
    this.isSeen = true;
    return saturatedTanh(this.from).limit;
  }

  /** For code that may use a tanh inside, and made `output` from `input`. */
  excusesFor(input: Pair | undefined, output: Pair, limit: number): Tolerance[] {
    if (this.from === undefined || !input) return [];
    const excuse = saturatedInside({ input, output, from: this.from, limit });
    this.isSeen ||= output.error <= excuse.limit;
    return [excuse];
  }

  /** What to add to the limits of the gradients. */
  get gradientSlack(): number {
    return this.isSeen ? saturatedTanhGradient(this.from!).limit : 0;
  }
}
