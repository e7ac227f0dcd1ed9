// The data and forward stages of one micro-batch. It walks A's calls in order, and observes each paired tensor once.
import { countOf, type Pair } from '../model/pair';
import type { Check } from '../model/result';
import { isStock, sharesKind, type CallPair, type PassPair, type Port } from '../model/step-pair';
import type { Call } from '../model/step-tree';
import { gainBetween } from '../tolerance/conditioning';
import {
  afterDifference,
  batchTensor,
  betweenLayers,
  CANCELLATION,
  cancelledResult,
  FILTERED_GAIN,
} from '../tolerance/forward';
import { STORED_ROUNDINGS, storedUnitOf, unitOf, widenedBy, type Tolerance } from '../tolerance/rounding';
import { originOf } from './blame';
import { errorFromUnseenLayers, type Context } from './context';
import { edgesMustAgree } from './edges';
import { Flow, type Carried } from './flow';
import { fromWeights } from './layer-inputs';
import { bufferTolerance, isIsolated, outputTolerances, sizeOfInputs } from './layer-tolerances';
import { isLoss, judgeLoss } from './loss';
import { isLabel, type Observation } from './observation';
import { TanhSaturation } from './saturation';
import { hiddenIn, undoneIn } from './vanishing';

/** How many of the latest tensors that agreed are remembered, to recognise views of them. */
const RECENT_TENSORS = 8;

const valuesOf = (ports: Port[]): Pair[] => ports.map(({ value }) => value);

export class ForwardJudge {
  readonly flow = new Flow();
  readonly saturation: TanhSaturation;
  /** By the call that holds them: the differences that its agreeing result did not clear. */
  readonly hidden = new Map<CallPair, Observation[]>();
  /** The differences that the loss was computed from, and its own. */
  atLoss: Observation[] = [];
  /** The batch's tensors that differ, but for the first. Code may read them without having been passed them. */
  private readonly sideData: Observation[] = [];
  private readonly consumed = new Set<number>();
  /** Outputs since the last stretch of code between layers that no layer takes directly. */
  private loose: Port[] = [];
  private recent: Pair[] = [];
  /** By the result of one of A's unpaired calls: the differences inside that call. */
  private readonly behind = new Map<number, Observation[]>();
  private pairedB?: Set<Call>;
  private previous?: { call: Call; value: Pair };
  /** If a model returns the loss itself: where in the model it was computed. */
  private lossPlace?: Check['between'];

  constructor(
    private readonly context: Context,
    private readonly pass: PassPair,
  ) {
    this.saturation = new TanhSaturation(context.frameworks);
    for (const call of pass.calls.keys()) for (const { tensor } of call.rows.input) this.consumed.add(tensor);
  }

  run(): void {
    this.judgeBatch();
    for (const root of this.pass.a.roots) this.visit(root);
    this.atLoss = judgeLoss(this.context, this.pass, {
      flow: this.flow,
      sideData: this.sideData,
      place: this.lossPlace,
    });
  }

  private judgeBatch(): void {
    for (const pair of this.pass.batch) {
      const tolerance = batchTensor(unitOf([pair.a, pair.b]));
      const role = edgesMustAgree(this.pass, pair) ? 'result' : 'intermediate';
      const observation = this.context.ledger.add('data', pair, { role, tolerance });
      this.flow.settle(observation);
      if (!observation.within && pair.a !== this.pass.a.batch[0]) this.sideData.push(observation);
    }
  }

  /** Without a loss, the models' outputs are the result; or the last layer's, if the models' were not recorded. */
  private isResult(call: CallPair): boolean {
    const { loss, a, calls } = this.pass;
    if (loss) return false;
    const hasOutputs = (one: Call): boolean => Boolean(calls.get(one)?.outputs.length);
    return a.roots.some(hasOutputs) ? !call.a.parent : call.a === a.calls.findLast(hasOutputs);
  }

  /** Its result may still be compared later, as the input of a paired layer. */
  private visitUnpaired(call: Call): void {
    const start = this.context.ledger.observations.length;
    for (const child of call.children) this.visit(child);
    const [output] = call.children.length > 0 ? call.rows.output : [];
    const inside = this.flow.inScope().filter(({ position }) => position >= start);
    if (output && inside.length > 0) this.behind.set(output.tensor, inside);
  }

  private visit(call: Call): void {
    const { flow } = this;
    const pair = this.pass.calls.get(call);
    if (!pair) return this.visitUnpaired(call);
    for (const port of pair.inputs) if (!flow.knows(port.value)) this.judgeBetween(pair, port, call);
    const start = this.context.ledger.observations.length;
    const given = [...this.inputsOf(pair).differences, ...fromWeights(this.context, pair).differences];
    // What only one side passes as an argument, the other must get in some other way.
    flow.enter(pair.unpairedInputs && !isIsolated(pair) ? [...flow.inScope(), ...given] : given);
    if (!pair.whole) this.previous = undefined;
    for (const child of call.children) this.visit(child);
    for (const port of pair.outputs) this.judgeResult(pair, port);
    const inside = flow.leave();
    const [first] = pair.outputs;
    if (first) this.previous = { call, value: first.value };
    const returned = flow.across(valuesOf(pair.outputs)).differences;
    const hidden = this.hidden.get(pair) ?? [];
    if (first && !flow.differenceIn(first.value) && !isLoss(this.pass, first.value)) {
      // The scope that it may have read is larger than what it is known to have read.
      const read = pair.unpairedInputs ? inside.filter((one) => given.includes(one) || one.position >= start) : inside;
      flow.vanish(
        read.filter(
          (one) => !isLabel(one) && ![...hidden, ...returned].some((kept) => originOf(kept) === originOf(one)),
        ),
      );
      flow.bringIntoScope(returned);
    } else flow.bringIntoScope(returned.length > 0 && !this.lossPlace ? returned : inside);
    this.judgeBuffers(pair);
  }

  private judgeResult(call: CallPair, port: Port): void {
    const { flow } = this;
    if (!flow.knows(port.value)) {
      if (call.whole) this.judgeOutput(call, port);
      else if (isLoss(this.pass, port.value)) this.lossPlace ??= this.placeBetween(call, undefined);
      else this.judgeBetween(call, port, undefined);
    } else if (flow.differenceIn(port.value) && this.isResult(call))
      this.context.ledger.require(flow.differenceIn(port.value)!);
    if (!this.consumed.has(port.value.a.tensor)) this.loose.push(port);
  }

  private placeBetween(call: CallPair, before: Call | undefined): NonNullable<Check['between']> {
    const holder = before ? before.parent : call.a;
    return { after: this.previous?.call.name ?? null, before: before?.name ?? null, parent: holder?.name ?? null };
  }

  /** The differences that can reach a value which is being computed now. Labels reach only a loss. */
  private reaching(value: Pair, call: CallPair): Observation[] {
    const isLossLike = countOf(value.a) === 1 || call.a.traits?.group === 'loss';
    return [...this.flow.inScope().filter((one) => isLossLike || !isLabel(one)), ...this.flow.reappearingIn(value)];
  }

  /** The special cases that may explain why `output` is beyond its limit, given what the code started from. */
  private excuses(
    output: Pair,
    input: Pair | undefined,
    ports: Port[],
    inputError: number,
    limit: number,
  ): Tolerance[] {
    const cancelled = cancelledResult({
      pair: output,
      inputSize: sizeOfInputs(ports),
      inputError,
      unit: this.context.unit,
    });
    return [cancelled, ...this.saturation.excusesFor(input, output, limit)];
  }

  /** Notes the differences that a call's agreeing result does not clear. Without gradients, they stay in doubt. */
  private hiddenBy(call: CallPair, port: Port, limit: number): Observation[] {
    if (port !== call.outputs[0]) return [];
    const earlier = (): Pair[] =>
      call.whole ? [] : [call.a, ...call.a.children].flatMap((one) => this.pass.calls.get(one)?.inputs[0]?.value ?? []);
    const hidden = hiddenIn(port.value, limit, this.flow.inScope(), earlier);
    if (hidden.length > 0) this.hidden.set(call, hidden);
    return this.context.trains ? [] : hidden;
  }

  private settle(observation: Observation): void {
    this.flow.settle(observation, observation.check.limitReason === CANCELLATION);
    if (observation.within) this.recent = [...this.recent.slice(1 - RECENT_TENSORS), observation.pair];
  }

  /** A tensor that no recorded layer made: the input of `before`, or else the output of a call that holds others. */
  private judgeBetween(call: CallPair, port: Port, before: Call | undefined): void {
    const { flow, context, loose, previous } = this;
    const holder = before ? before.parent : call.a;
    const holderPair = holder && this.pass.calls.get(holder);
    const weightError = holderPair ? fromWeights(context, holderPair).error : 0;
    const gain = gainBetween(loose, port, 'forward') * (context.filtered ? FILTERED_GAIN : 1);
    const inputError = Math.max(flow.level, weightError, context.filtered ? errorFromUnseenLayers(context) : 0);
    const between = this.placeBetween(call, before);
    // The layer then runs on the reference's input, so nothing later would show that this one differs.
    const isOverwritten = before !== undefined && isIsolated(call);
    const isLossTerm =
      !before && countOf(port.value.a) === 1 && call.outputs.some(({ value }) => isLoss(this.pass, value));
    const observation = context.ledger.add(isLossTerm ? 'loss' : 'forward', port.value, {
      role: isOverwritten || (!before && this.isResult(call)) ? 'result' : before ? 'intermediate' : 'output',
      tolerance: widenedBy(
        betweenLayers({ gain, inputError, unit: context.unit }),
        this.saturation.slackFor(port.value),
      ),
      excuses: (limit) => this.excuses(port.value, previous?.value, loose, inputError, limit),
      upstream: () => this.reaching(port.value, call),
      ceiling: afterDifference(Math.max(flow.level, context.unit)),
      hides: (limit) => (before ? [] : this.hiddenBy(call, port, limit)),
      vouchedLater: context.trains,
      mayBeProbabilities: context.frameworks.a.lossesTakeProbabilities || context.frameworks.b.lossesTakeProbabilities,
      inputError,
      call,
      from: previous?.value,
      details: { between },
    });
    if (!observation.within) between.onlyB = this.unpairedIn(before ? call.b.parent : call.b);
    else if (before)
      flow.vanish([
        ...undoneIn(port.value, flow.inScope(), previous?.value, this.recent),
        ...(this.behind.get(port.value.a.tensor) ?? []),
      ]);
    if (port === (before ? call.inputs : call.outputs).at(-1)) this.loose = [];
    this.settle(observation);
  }

  /** The outermost of B's calls in `holder` that have no counterpart and hold none that has. */
  private unpairedIn(holder: Call | undefined): string[] {
    const paired = (this.pairedB ??= new Set([...this.pass.calls.values()].map(({ b }) => b)));
    const holdsPaired = (call: Call): boolean => paired.has(call) || call.children.some(holdsPaired);
    const search = (call: Call): string[] =>
      paired.has(call) ? [] : holdsPaired(call) ? call.children.flatMap(search) : [call.name];
    return holder?.children.flatMap(search) ?? [];
  }

  /** The error in a call's inputs, counting those that cannot be measured as no better than the rest of the pass. */
  inputsOf(call: CallPair): Carried {
    // A layer that was given the reference's inputs has only their one rounding to its own type.
    if (isIsolated(call)) return { error: storedUnitOf(...call.b.rows.given) / STORED_ROUNDINGS, differences: [] };
    const carried = this.flow.across(valuesOf(call.inputs));
    return call.unpairedInputs ? { ...carried, error: Math.max(carried.error, this.flow.level) } : carried;
  }

  private judgeOutput(call: CallPair, port: Port): void {
    const { context, flow } = this;
    const inherited = {
      inputs: this.inputsOf(call).error,
      weights: fromWeights(context, call).error,
      drifted: context.ledger.step > 1,
    };
    const mustAgree = (isStock(call) || isIsolated(call)) && port === call.outputs[0];
    const input = isStock(call) && call.a.kind !== 'gelu' ? undefined : call.inputs[0]?.value;
    const slack = this.saturation.slackFor(port.value, call);
    const { tolerance, onNorm } = outputTolerances(call, port, context.unit, inherited, slack);
    const observation = context.ledger.add('forward', port.value, {
      role: this.isResult(call) ? 'result' : mustAgree ? 'stock output' : 'output',
      tolerance,
      onNorm,
      excuses: (limit) => this.excuses(port.value, input, call.inputs, inherited.inputs + inherited.weights, limit),
      upstream: () => this.reaching(port.value, call),
      ceiling: afterDifference(Math.max(flow.level, context.unit)),
      hides: (limit) => this.hiddenBy(call, port, limit),
      vouchedLater: context.trains,
      inputError: inherited.inputs,
      call,
    });
    // A difference hides how much of the weights' error got through, so all of it is taken to have.
    if (!observation.within) flow.level = Math.max(flow.level, inherited.weights);
    this.settle(observation);
  }

  private judgeBuffers(call: CallPair): void {
    const { context } = this;
    for (const update of call.bufferUpdates) {
      const { state, change } = update;
      const inputs = this.inputsOf(call);
      context.ledger.add('forward', change, {
        role: 'result',
        tolerance: bufferTolerance(context, call, update, sharesKind(call) ? inputs.error : this.flow.level),
        upstream: () => [...inputs.differences, context.storedOtherwise.get(state)],
        inputError: inputs.error,
        call,
        state,
      });
    }
  }
}
