// The backward stage of one micro-batch: the gradients of the activations, from the loss towards the input.
// They only locate a fault. Whether there is one is decided by the weights' gradients, in gradients.ts.
import { append, largest } from '../../src/collections';
import { countOf, normShift, type Pair } from '../model/pair';
import type { CallPair, PassPair, Port } from '../model/step-pair';
import type { Call } from '../model/step-tree';
import {
  backwardGain,
  clampGain,
  isKnown,
  marginOf,
  MAX_UNKNOWN_GAIN,
  measuredGain,
  roundingOf,
  SATURATED_TANH,
} from '../tolerance/conditioning';
import { flipLimit } from '../tolerance/flips';
import { coarseNormLimit, rounding, UNKNOWN_MARGIN, UNKNOWN_TERMS } from '../tolerance/rounding';
import type { Context } from './context';
import { Flow, type Carried } from './flow';
import type { ForwardJudge } from './forward';
import { fromWeights } from './layer-inputs';
import type { Entry } from './ledger';

/** What a call's weights were given in one backward pass. */
export interface Exposure {
  call: CallPair;
  /** In the gradient that arrived and in the call's inputs. */
  error: number;
  suspect?: Entry;
  /** Whether a flip could have happened where no recorded gradient would show it. */
  blind: boolean;
}

export class BackwardJudge {
  readonly flow = new Flow();
  /** The gradients that flow into each of A's tensors from the layers that take it directly. */
  private readonly shares = new Map<number, Pair[]>();
  private loose: Port[] = [];
  private later?: Call;
  private started = false;
  /** Whether weights without a counterpart have been passed since the last gradient that was compared. */
  private unseen = false;
  private readonly largestReach: number;

  constructor(
    private readonly context: Context,
    private readonly pass: PassPair,
    private readonly forward: ForwardJudge,
    /** Called for each layer once the gradient has passed through it. */
    private readonly passed: (exposure: Exposure) => void,
  ) {
    const ports = [...pass.calls.values()].flatMap((call) => call.outputs);
    this.largestReach = largest(ports.map(({ value, gradient }) => value.a.l2 * (gradient?.a.l2 ?? 0)));
  }

  run(): void {
    for (const root of this.pass.a.roots.toReversed()) this.visit(root);
    // A script that asks for the gradient of its input wants that to agree too.
    const inputs = this.pass.calls.get(this.pass.a.roots[0]!)?.inputs ?? [];
    const { suspect } = this.flow.across(inputs.map(({ gradient }) => gradient));
    if (
      suspect &&
      !suspect.pair.mismatch &&
      suspect.call?.a.traits?.group !== 'pool' &&
      inputs.every(({ value }) => !this.forward.flow.of(value)?.suspect)
    ) {
      this.context.ledger.confirm(suspect);
    }
  }

  private visit(call: Call): void {
    const pair = this.pass.calls.get(call);
    if (!pair) {
      for (const child of call.children.toReversed()) this.visit(child);
      this.unseen ||= call.state.size > 0;
      return;
    }
    for (const port of pair.outputs) this.judgeBetween(pair, port, call);
    if (!pair.whole) {
      this.later = undefined;
      for (const child of call.children.toReversed()) this.visit(child);
    }
    const arriving = this.arrivingAt(pair);
    for (const port of pair.inputs) {
      if (!port.gradient) continue;
      if (pair.whole) this.judgeInput(pair, port, port.gradient, arriving);
      else this.judgeBetween(pair, port, undefined);
      append(this.shares, port.value.a.tensor, port.gradient);
      this.loose.push(port);
      this.later = call;
    }
    const leaving = this.flow.across(pair.inputs.map(({ gradient }) => gradient));
    const seen = pair.inputs.some(({ gradient }) => gradient && gradient.a.l2 > 0);
    if (seen && !leaving.suspect && !pair.whole) this.flow.clearWithin(call);
    if (seen && !leaving.suspect) this.flow.clear(arriving.suspect);
    this.report(pair, arriving, leaving, seen);
  }

  private arrivingAt(call: CallPair): Carried {
    const gradients = call.outputs.flatMap(({ gradient }) => gradient ?? []);
    if (gradients.length === 0) return { error: this.flow.level, suspect: this.flow.live };
    const carried = this.flow.across(gradients);
    const all = Math.max(call.a.rows.grad_output.length, call.b.rows.grad_output.length) === gradients.length;
    return all ? carried : { ...carried, error: Math.max(carried.error, this.flow.level) };
  }

  private report(call: CallPair, arriving: Carried, leaving: Carried, seen: boolean): void {
    const inputs = this.forward.inputsOf(call);
    const known = isKnown(call);
    const inner = call.whole
      ? Math.max(leaving.error, this.forward.flow.across(call.outputs.map(({ value }) => value)).error)
      : Math.max(this.flow.level, this.forward.flow.level);
    const matrices = call.state.filter(({ value }) => value.a.shape.length > 1).length;
    this.passed({
      call,
      error:
        arriving.error +
        inputs.error +
        (known && call.a.traits?.group !== 'recurrent'
          ? 0
          : inner + fromWeights(this.context, call).error + this.slack()),
      suspect: inputs.suspect ?? arriving.suspect ?? (call.whole ? undefined : this.flow.live),
      blind:
        (!known && !seen && call.whole && matrices > 0) ||
        (!call.outputs.some(({ gradient }) => gradient) && !this.started),
    });
  }

  private slack(): number {
    return this.forward.saturated ? SATURATED_TANH.backward / UNKNOWN_MARGIN : 0;
  }

  /** The first gradient of a pass comes from the loss, which may be a small difference of large values. */
  private startingGain(gradient: Pair): number {
    const first = !this.started;
    this.started ||= countOf(gradient.a) > 1;
    return first ? this.forward.lossGain() : 1;
  }

  /** A gradient that no recorded layer made alone: that of `producer`'s output, or else of a holding call's input. */
  private judgeBetween(call: CallPair, port: Port, producer: Call | undefined): void {
    const { context, flow } = this;
    const { gradient } = port;
    if (!gradient) return;
    const shares = this.shares.get(port.value.a.tensor) ?? [];
    const direct = flow.across(shares);
    const inputError = Math.max(
      flow.level,
      direct.error,
      this.forward.flow.level,
      this.unseen || context.filtered ? 16 * context.weightError : 0,
    );
    const gain =
      clampGain(measuredGain(this.loose, port), MAX_UNKNOWN_GAIN) *
      this.startingGain(gradient) *
      (context.filtered ? 8 : 1);
    const limit = gain * (UNKNOWN_MARGIN * (inputError + this.slack()) + rounding(context.unit, UNKNOWN_TERMS, false));
    const entry = context.ledger.add('backward', gradient, { limit, inputError, call });
    const holder = producer ? producer.parent : call.a;
    entry.check.between = {
      after: producer?.name ?? null,
      before: this.later?.name ?? null,
      parent: holder?.name ?? null,
    };
    const kinks = this.unseen || context.filtered ? 'spread' : 'local';
    const quiet = this.excuse(entry, port, this.forward.flow.level, direct.suspect ? undefined : kinks);
    const suspect =
      direct.suspect ??
      this.forward.flow.of(port.value)?.suspect ??
      flow.live ??
      (flow.level === 0 ? this.forward.suspectFor(entry) : undefined);
    flow.settle(entry, suspect, quiet);
    if (entry.within) {
      flow.clear(direct.suspect);
      if (flow.live?.call?.a.traits?.group === 'pool' || flow.live?.check.stage !== 'backward') flow.live = undefined;
    }
    if (entry.within || entry.origin === entry) this.unseen = false;
    if (shares.length === 0 || !producer) this.loose = this.loose.slice(-1);
    else this.loose = this.loose.filter(({ value }) => value.a.tensor !== port.value.a.tensor);
  }

  private judgeInput(call: CallPair, port: Port, gradient: Pair, arriving: Carried): void {
    const { context, forward } = this;
    const activations = forward.flow.across([...call.inputs, ...call.outputs].map(({ value }) => value));
    const inherited = arriving.error + activations.error + fromWeights(context, call).error;
    const gain = backwardGain(call, port) * this.startingGain(gradient);
    const slack =
      isKnown(call) && call.a.kind !== 'tanh' && call.a.traits?.group !== 'recurrent'
        ? 0
        : UNKNOWN_MARGIN * this.slack();
    const limit = gain * (marginOf(call) * inherited + 2 * roundingOf(call, context.unit)) + slack;
    const flips = isKnown(call) && !call.a.traits?.kinked ? 0 : Math.sqrt(activations.error);
    const arrived = call.outputs.flatMap((output) => output.gradient ?? []);
    const normLimit = coarseNormLimit(gradient, context.unit, Math.sqrt(gain) * inherited + flips, arrived);
    const entry = context.ledger.add('backward', gradient, { limit, normLimit, inputError: arriving.error, call });
    const mixes = call.state.some(({ value }) => value.a.shape.length > 1) || call.unpairedState.length > 0;
    const kinks = isKnown(call) ? call.a.traits?.kinked && 'local' : mixes ? 'spread' : 'local';
    const quiet = this.excuse(entry, port, Math.max(activations.error, isKnown(call) ? 0 : forward.flow.level), kinks);
    const suspect = arriving.suspect ?? activations.suspect;
    // The weights' gradients, with limits as wide as these, could not confirm it.
    const scaled =
      normLimit !== undefined && arrived.length > 0 && normShift(gradient) > normLimit && !gradient.mismatch;
    if (!entry.within && !suspect && scaled) context.ledger.confirm(entry);
    this.flow.settle(entry, suspect, quiet);
  }

  /** Accepts flipped ties, and a gradient that is mathematically zero. Returns true for the latter. */
  private excuse(entry: Entry, { value }: Port, forwardError: number, kinks: 'local' | 'spread' | undefined): boolean {
    const { ledger, unit } = this.context;
    const { pair, check } = entry;
    if (!entry.within && kinks) ledger.excuse(entry, flipLimit(pair, forwardError, check.limit, kinks === 'spread'));
    const floor = (Math.min(32 * unit, 1e-3) * this.largestReach) / value.a.l2;
    const isNoise = Math.max(pair.a.l2, pair.b.l2) <= floor && Number.isFinite(floor);
    if (!entry.within && isNoise) ledger.excuse(entry, (2 * floor) / (pair.a.l2 || pair.b.l2));
    return isNoise;
  }
}
