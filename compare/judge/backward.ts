// The backward stage of one micro-batch: the gradients of the activations, from the loss towards the input.
// They only locate a fault. Whether there is one is decided by the weights' gradients, in gradients.ts.
import { append, largest, picked } from '../../src/collections';
import { isReordered } from '../model/forms';
import { countOf, normShift, type Pair } from '../model/pair';
import { isStock, type CallPair, type PassPair, type Port, type StatePair } from '../model/step-pair';
import type { Call } from '../model/step-tree';
import { changedNorm, layerGradient, zeroGradient } from '../tolerance/backward';
import { backwardGain, gainBetween, marginOf, roundingOf } from '../tolerance/conditioning';
import { flippedTies, UNSEEN_FLIPS } from '../tolerance/flips';
import { afterDifference, betweenLayers, coarseNorm, FILTERED_GAIN } from '../tolerance/forward';
import { UNKNOWN_MARGIN, widenedBy } from '../tolerance/rounding';
import { originOf } from './blame';
import { errorFromUnseenLayers, type Context } from './context';
import { Flow, type Carried } from './flow';
import { ForwardJudge } from './forward';
import { fromWeights } from './layer-inputs';
import type { Judgement } from './ledger';
import { gainOfLoss } from './loss';
import { isGross, type Observation } from './observation';
import { NOISE_SHARE } from './unseen-flips';
import { undoneIn } from './vanishing';

/** What a call's weights were given in one backward pass. */
export interface Exposure {
  call?: CallPair;
  /** In the gradient that arrived and in the call's inputs. */
  error: number;
  differences: Observation[];
  /** Whether a flip could have happened where no recorded gradient would show it. */
  blind: boolean;
}

/** Where flips may show in a gradient: in the elements that flipped, or in many that later layers mixed them into. */
type Kinks = 'local' | 'spread' | undefined;

const gradientsOf = (ports: Port[]): Pair[] => picked(ports, ({ gradient }) => gradient);
const isMatrix = ({ value }: StatePair): boolean => value.a.shape.length > 1;
/** A gradient in another form cannot be compared element by element, so flips in it go unseen. */
const isInOtherForm = (difference: Observation): boolean =>
  isReordered(difference.pair, UNSEEN_FLIPS) && isGross(difference);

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
    private readonly passed: (exposure: Required<Exposure>) => void,
  ) {
    const reachOf = ({ value, gradient }: Port): number => value.a.l2 * (gradient?.a.l2 ?? 0);
    this.largestReach = largest(picked(pass.calls.values(), ({ outputs }) => largest(outputs.map(reachOf))));
  }

  run(): void {
    this.flow.bringIntoScope(this.forward.atLoss);
    for (const root of this.pass.a.roots.toReversed()) this.visit(root);
    this.requireInputGradients();
  }

  /** A script that asks for the gradient of its input wants that to agree too. A max-pool may break a tie either way. */
  private requireInputGradients(): void {
    const call = this.pass.calls.get(this.pass.a.roots[0]!);
    const [difference] = this.flow.across(gradientsOf(call?.inputs ?? [])).differences;
    if (!call || !difference || difference.pair.mismatch || originOf(difference).call?.a.traits?.group === 'pool')
      return;
    if (call.inputs.some(({ value }) => this.forward.flow.differenceIn(value))) return;
    this.context.ledger.require(difference);
  }

  private visit(call: Call): void {
    const { flow } = this;
    const pair = this.pass.calls.get(call);
    if (!pair) {
      for (const child of call.children.toReversed()) this.visit(child);
      this.unseen ||= call.state.size > 0;
      return;
    }
    for (const port of pair.outputs) this.judgeBetween(pair, port, call);
    const arriving = this.arrivingAt(pair);
    flow.enter([...arriving.differences, ...(this.forward.hidden.get(pair) ?? [])]);
    if (!pair.whole) {
      this.later = undefined;
      for (const child of call.children.toReversed()) this.visit(child);
    }
    for (const port of pair.inputs) {
      if (!port.gradient) continue;
      if (pair.whole) this.judgeInput(pair, port, port.gradient, arriving);
      else this.judgeBetween(pair, port, undefined);
      append(this.shares, port.value.a.tensor, port.gradient);
      this.loose.push(port);
      this.later = call;
    }
    const [inside, leaving] = [flow.leave(), flow.across(gradientsOf(pair.inputs))];
    const seen = gradientsOf(pair.inputs).some(({ a }) => a.l2 > 0);
    if (seen && leaving.differences.length === 0) flow.vanish(inside);
    else flow.bringIntoScope(seen ? leaving.differences : inside);
    this.report(pair, arriving, { error: leaving.error, differences: pair.whole ? [] : inside }, seen);
  }

  private arrivingAt(call: CallPair): Carried {
    const gradients = gradientsOf(call.outputs);
    const everything = { error: this.flow.level, differences: this.flow.inScope() };
    if (gradients.length === 0) return everything;
    const carried = this.flow.across(gradients);
    if (Math.max(call.a.rows.grad_output.length, call.b.rows.grad_output.length) === gradients.length) return carried;
    return {
      error: Math.max(carried.error, everything.error),
      differences: [...carried.differences, ...everything.differences],
    };
  }

  /** `inner` has the error in the gradients that left the call, and the differences among those inside it. */
  private report(call: CallPair, arriving: Carried, inner: Carried, seen: boolean): void {
    const { forward, context } = this;
    const [inputs, weights] = [forward.inputsOf(call), fromWeights(context, call)];
    const outputs = forward.flow.across(call.outputs.map(({ value }) => value));
    const innerError = call.whole
      ? Math.max(inner.error, outputs.error)
      : Math.max(this.flow.level, forward.flow.level);
    // A stock layer's weights get a product of what arrived and its input. Other code may put more layers in between.
    const isProduct = isStock(call) && call.a.traits?.group !== 'recurrent';
    this.passed({
      call,
      error:
        arriving.error +
        inputs.error +
        (isProduct ? 0 : innerError + weights.error + forward.saturation.gradientSlack / UNKNOWN_MARGIN),
      differences: [
        ...this.stillLive([...inputs.differences, ...outputs.differences]),
        ...arriving.differences,
        ...inner.differences,
      ],
      blind:
        (!isStock(call) && !seen && call.whole && call.state.some(isMatrix)) ||
        (gradientsOf(call.outputs).length === 0 && !this.started),
    });
  }

  /** Of differences in the forward pass, those that did not vanish there. */
  private stillLive(differences: Observation[]): Observation[] {
    return differences.filter((one) => this.forward.flow.isLive(one));
  }

  /** The first gradient of a pass comes from the loss, which may be a small difference of large values. */
  private startingGain(gradient: Pair): number {
    const first = !this.started;
    this.started ||= countOf(gradient.a) > 1;
    return first ? gainOfLoss(this.pass) : 1;
  }

  /** Observes a gradient, which flipped ties may excuse, or its being mathematically zero. */
  private observe(port: Port, gradient: Pair, forwardError: number, kinks: Kinks, judgement: Judgement): Observation {
    const { ledger, unit } = this.context;
    const zero = zeroGradient({ gradient, value: port.value.a, largestReach: this.largestReach, unit });
    judgement.ceiling = afterDifference(Math.max(this.flow.level, this.forward.flow.level, unit));
    judgement.excuses = (limit) => [
      kinks && flippedTies({ gradient, forwardError, limit, spread: kinks === 'spread' }),
      zero,
    ];
    const observation = ledger.add('backward', gradient, judgement);
    this.flow.settle(observation, zero.limit > 0);
    return observation;
  }

  /** A gradient that no recorded layer made alone: that of `producer`'s output, or else of a holding call's input. */
  private judgeBetween(call: CallPair, port: Port, producer: Call | undefined): void {
    const { context, flow, forward } = this;
    const { gradient } = port;
    if (!gradient) return;
    const shares = this.shares.get(port.value.a.tensor) ?? [];
    const [direct, scope] = [flow.across(shares), flow.inScope()];
    // What the loss was given differs, so its own gradient needs no flips to explain it.
    const isInherited = !this.started && scope.length > 0;
    const isPartial = this.unseen || context.filtered;
    const inputError = Math.max(
      flow.level,
      direct.error,
      forward.flow.level,
      isPartial ? errorFromUnseenLayers(context) : 0,
    );
    const gain =
      gainBetween(this.loose, port, 'backward') * this.startingGain(gradient) * (context.filtered ? FILTERED_GAIN : 1);
    const holder = producer ? producer.parent : call.a;
    const isSpread = direct.differences.some(isInOtherForm) || isPartial;
    const kinks = isSpread ? 'spread' : direct.differences.length > 0 || isInherited ? undefined : 'local';
    const observation = this.observe(port, gradient, forward.flow.level, kinks, {
      role: 'intermediate',
      tolerance: widenedBy(
        betweenLayers({ gain, inputError, unit: context.unit }),
        gain * forward.saturation.gradientSlack,
      ),
      upstream: () => [
        ...direct.differences,
        ...this.stillLive(forward.flow.across([port.value]).differences),
        ...scope,
      ],
      inputError,
      call,
      details: {
        between: { after: producer?.name ?? null, before: this.later?.name ?? null, parent: holder?.name ?? null },
      },
    });
    // The first gradient that agrees also clears what the loss was given, and a tie that a pool broke the other way.
    const isCleared = ({ check, call: made }: Observation): boolean =>
      check.stage !== 'backward' || made?.a.traits?.group === 'pool';
    if (observation.within && gradient.a.l2 > 0 && countOf(gradient.a) > 1) {
      const undone = undoneIn(gradient, scope, undefined, []);
      flow.vanish([
        ...direct.differences,
        ...undone,
        ...scope.filter((one) => isCleared(originOf(one)) && !this.isHidden(one)),
      ]);
    }
    if (observation.within || observation.upstream.length === 0) this.unseen = false;
    if (shares.length === 0 || !producer) this.loose = this.loose.slice(-1);
    else this.loose = this.loose.filter(({ value }) => value.a.tensor !== port.value.a.tensor);
  }

  /** Whether a gradient is mathematically zero, so that its norm is only that of each side's rounding. */
  private isNoise({ value }: Port, { a, b }: Pair): boolean {
    return Math.min(a.l2, b.l2) * value.a.l2 < NOISE_SHARE * this.largestReach;
  }

  private isHidden(difference: Observation): boolean {
    return [...this.forward.hidden.values()].some((hidden) => hidden.includes(difference));
  }

  private judgeInput(call: CallPair, port: Port, gradient: Pair, arriving: Carried): void {
    const { context, forward } = this;
    const stock = isStock(call);
    const activations = forward.flow.across([...call.inputs, ...call.outputs].map(({ value }) => value));
    const weights = fromWeights(context, call);
    const inherited = arriving.error + activations.error + weights.error;
    const gain = backwardGain(call, port) * this.startingGain(gradient);
    const site = { gain, margin: marginOf(call), inherited, rounding: roundingOf(call, context.unit) };
    const usesTanh = !stock || call.a.kind === 'tanh' || call.a.kind === 'gelu' || call.a.traits?.group === 'recurrent';
    const flips = stock && !call.a.traits?.kinked ? 0 : Math.sqrt(activations.error);
    const arrived = gradientsOf(call.outputs);
    const isOneWay = stock && arrived.length === 1 && !this.isNoise(port, gradient);
    const passedOn = isOneWay ? changedNorm({ gradient, arrived: arrived[0], unit: context.unit }) : undefined;
    const isAmplified = passedOn !== undefined && passedOn.error! > passedOn.limit;
    const onNorm = isAmplified
      ? passedOn
      : coarseNorm({
          count: countOf(gradient.a),
          unit: context.unit,
          inputs: arrived,
          inherited: Math.sqrt(gain) * inherited + flips,
        });
    const mixes = call.state.some(isMatrix) || call.unpairedState.length > 0;
    const own: Kinks = stock ? call.a.traits?.kinked && 'local' : mixes ? 'spread' : 'local';
    // In low precision the weights' gradients have limits too wide to prove a wrong factor, so its norm must.
    const isScaled =
      isAmplified ||
      (onNorm !== undefined && arrived.length > 0 && normShift(gradient) > onNorm.limit && !gradient.mismatch);
    const upstream = [...arriving.differences, ...this.stillLive([...activations.differences, ...weights.differences])];
    const forwardError = Math.max(activations.error, stock ? 0 : forward.flow.level);
    const kinks = arriving.differences.some(isInOtherForm) ? 'spread' : own;
    this.observe(port, gradient, forwardError, isAmplified ? undefined : kinks, {
      role:
        isScaled && upstream.length + activations.differences.length + weights.differences.length === 0
          ? 'result'
          : 'intermediate',
      tolerance: widenedBy(layerGradient(site), usesTanh ? forward.saturation.gradientSlack : 0),
      onNorm,
      upstream: () => upstream,
      inputError: arriving.error,
      call,
    });
  }
}
