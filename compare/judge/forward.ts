// The data, forward and loss stages of one micro-batch.
import { largest, norm } from '../../src/collections';
import { SETTINGS } from '../../src/frameworks/layer-settings';
import { profileOf } from '../../src/frameworks/profiles';
import { DTYPES, isFloat } from '../../src/tensor/dtype';
import { countOf, rms, type Pair } from '../model/pair';
import type { CallPair, PassPair, Port } from '../model/step-pair';
import type { Call } from '../model/step-tree';
import {
  clampGain,
  forwardGain,
  isKnown,
  looksLikeSaturatedTanh,
  marginOf,
  MAX_UNKNOWN_GAIN,
  measuredGain,
  roundingOf,
  SATURATED_TANH,
  termsOf,
} from '../tolerance/conditioning';
import { coarseNormLimit, rounding, unitOf, UNKNOWN_MARGIN, UNKNOWN_TERMS } from '../tolerance/rounding';
import type { Context } from './context';
import { Flow, isGross, type Carried } from './flow';
import { fromWeights } from './layer-inputs';
import type { Entry } from './ledger';

/** An output this much smaller than its layer's input is what is left of a cancellation: noise, on both sides. */
const CANCELLED = 1e-4;
/** The magnification allowed to layers that --include left out. */
const FILTERED_GAIN = 8;

export class ForwardJudge {
  readonly flow = new Flow();
  /** Whether a tanh may have saturated in MindSpore. */
  saturated = false;
  /** Labels and masks that differ. Another encoding is common, so they are blamed only for want of a better suspect. */
  private sideSuspect?: Entry;
  private readonly consumed: Set<number>;
  /** Outputs since the last stretch of code between layers that no layer takes directly. */
  private loose: Port[] = [];
  private pairedB?: Set<Call>;
  private previous?: { call: Call; value: Pair };

  constructor(
    private readonly context: Context,
    private readonly pass: PassPair,
  ) {
    this.consumed = new Set([...pass.calls.keys()].flatMap((call) => call.rows.input.map((row) => row.tensor)));
  }

  run(): void {
    this.judgeBatch();
    for (const root of this.pass.a.roots) this.visit(root);
    if (this.pass.loss) this.judgeLoss(this.pass.loss);
    else this.requireOutputs();
  }

  /** The suspect to blame for a failure that has none in its own inputs. */
  suspectFor(entry: Entry): Entry | undefined {
    const gross = entry.pair.a.kind === 'loss' || isGross(entry);
    return this.flow.live ?? (gross ? this.sideSuspect : undefined);
  }

  private judgeBatch(): void {
    let main: Entry | undefined;
    for (const pair of this.pass.batch) {
      const entry = this.context.ledger.add('data', pair, { limit: rounding(unitOf([pair.a, pair.b]), 1, false) });
      this.flow.settle(entry, undefined);
      if (entry.within) continue;
      if (pair.a === this.pass.a.batch[0]) main = entry;
      else if (!pair.mismatch && isFloat(pair.a.dtype) === isFloat(pair.b.dtype)) this.sideSuspect ??= entry;
    }
    this.flow.live = main;
  }

  private visit(call: Call): void {
    const pair = this.pass.calls.get(call);
    for (const port of pair?.inputs ?? []) this.judgeBetween(pair!, port, call);
    if (pair && !pair.whole) this.previous = undefined;
    for (const child of call.children) this.visit(child);
    if (!pair) return;
    for (const port of pair.outputs) {
      if (pair.whole && !this.flow.of(port.value)) this.judgeOutput(pair, port);
      else this.judgeBetween(pair, port, undefined);
      if (!this.consumed.has(port.value.a.tensor)) this.loose.push(port);
    }
    const [first] = pair.outputs;
    if (first) this.previous = { call, value: first.value };
    if (first && !this.flow.of(first.value)?.suspect && first.value.a.l2 > 0) {
      this.flow.clearWithin(call);
      for (const input of pair.inputs) this.flow.clear(this.flow.of(input.value)?.suspect);
    }
    this.judgeBuffers(pair);
  }

  private tanhSlack(pair: Pair, call?: CallPair): number {
    const { a, b } = this.context.frameworks;
    const saturates = looksLikeSaturatedTanh(pair.a) || call?.a.traits?.group === 'recurrent';
    if (a === b || ![a, b].some((name) => profileOf(name).tanhSaturatesFrom) || !saturates) return 0;
    this.saturated = true;
    return SATURATED_TANH.forward;
  }

  /** A tensor that no recorded layer made: the input of `before`, or else the output of a call that holds others. */
  private judgeBetween(call: CallPair, port: Port, before: Call | undefined): void {
    const { flow, context } = this;
    const known = flow.of(port.value);
    if (known) return;
    const holder = before ? before.parent : call.a;
    const holderPair = holder && this.pass.calls.get(holder);
    const weights = holderPair ? fromWeights(context, holderPair) : { error: 0 };
    const measured = measuredGain(this.loose, port);
    const gain =
      clampGain(Number.isNaN(measured) ? 2 : measured, MAX_UNKNOWN_GAIN) * (context.filtered ? FILTERED_GAIN : 1);
    const inputError = Math.max(flow.level, weights.error, context.filtered ? 16 * context.weightError : 0);
    const limit =
      gain * (UNKNOWN_MARGIN * inputError + rounding(context.unit, UNKNOWN_TERMS, false)) + this.tanhSlack(port.value);
    const entry = context.ledger.add('forward', port.value, { limit, inputError, call });
    entry.check.between = {
      after: this.previous?.call.name ?? null,
      before: before?.name ?? null,
      parent: holder?.name ?? null,
    };
    if (!entry.within) entry.check.between.onlyB = this.unpairedIn(before ? call.b.parent : call.b);
    entry.from = this.previous?.value;
    const quiet = !entry.within && this.excuseIfCancelled(entry, this.loose, inputError);
    if (port === (before ? call.inputs : call.outputs).at(-1)) this.loose = [];
    const upstream = flow.live ?? (isGross(entry) ? (weights.suspect ?? this.dataSuspect(holderPair)) : undefined);
    if (!entry.within && !before && !isGross(entry))
      context.ledger.confirm(entry, upstream && !isGross(upstream) ? upstream : undefined);
    flow.settle(entry, entry.outcome ? undefined : upstream, quiet);
    if (entry.within) flow.clearIfRestored(port.value);
  }

  /** The outermost of B's calls in `holder` that have no counterpart and hold none that has. */
  private unpairedIn(holder: Call | undefined): string[] {
    const paired = (this.pairedB ??= new Set([...this.pass.calls.values()].map(({ b }) => b)));
    const holdsPaired = (call: Call): boolean => paired.has(call) || call.children.some(holdsPaired);
    const search = (call: Call): string[] =>
      paired.has(call) ? [] : holdsPaired(call) ? call.children.flatMap(search) : [call.name];
    return holder?.children.flatMap(search) ?? [];
  }

  /** A mask or other side input of the enclosing call that differs. */
  private dataSuspect(holder: CallPair | undefined): Entry | undefined {
    const carries = holder?.inputs.some(({ value }) => this.flow.of(value)?.suspect === this.sideSuspect);
    return carries && this.sideSuspect?.pair.a.name.startsWith('input') ? this.sideSuspect : undefined;
  }

  private excuseIfCancelled(entry: Entry, inputs: Port[], inputError: number): boolean {
    const { a, b } = entry.pair;
    const size = largest(inputs.map(({ value }) => (isFloat(value.a.dtype) ? rms(value.a) : 0)));
    if (Math.max(rms(a), rms(b)) > CANCELLED * size || Math.min(a.l2, b.l2) === 0) return false;
    const absolute = UNKNOWN_MARGIN * (inputError + rounding(this.context.unit, 1, true)) * size;
    this.context.ledger.excuse(entry, absolute / rms(a));
    return entry.within;
  }

  /** The error in a call's inputs, counting those that cannot be measured as no better than the rest of the pass. */
  inputsOf(call: CallPair): Carried {
    // A layer that was given the reference's inputs has only their rounding to its own type.
    if (call.b.rows.given.length > 0)
      return { error: unitOf(call.b.rows.given.map((row) => ({ ...row, compute: undefined }))) / 4 };
    const carried = this.flow.across(call.inputs.map(({ value }) => value));
    // A layer of the user's may also read tensors that it was not passed.
    return call.unpairedInputs ? { ...carried, error: Math.max(carried.error, this.flow.level) } : carried;
  }

  private judgeOutput(call: CallPair, port: Port): void {
    const { context, flow } = this;
    const known = isKnown(call);
    const [inputs, weights] = [this.inputsOf(call), fromWeights(context, call)];
    const inherited = inputs.error + weights.error;
    const unit = known
      ? unitOf([...call.inputs, port, ...call.state].flatMap(({ value }) => [value.a, value.b]))
      : context.unit;
    const gain = forwardGain(call, port);
    const noise = gain * (marginOf(call) * inherited + roundingOf(call, unit)) + this.tanhSlack(port.value, call);
    const limit = Math.min(noise, slopeLimit(call, port.value));
    const isolated = call.b.rows.given.length > 0;
    const normLimit =
      (isolated && unit > DTYPES.float32.unit && countOf(port.value.a) >= 256 ? weights.error + unit : undefined) ??
      coarseNormLimit(
        port.value,
        unit,
        (call.a.traits?.group === 'norm' ? 0.25 : Math.sqrt(gain)) * inherited,
        call.inputs.map(({ value }) => value),
      ) ??
      this.normLimit(call, port.value, gain * inputs.error, weights.error, unit);
    const entry = context.ledger.add('forward', port.value, { limit, normLimit, inputError: inputs.error, call });
    const quiet = !entry.within && this.excuseIfCancelled(entry, call.inputs, inherited);
    let suspect = inputs.suspect ?? weights.suspect;
    // An input that differs in form only cannot be what puts the output off by a little.
    if (suspect && !suspect.outcome && isGross(suspect) && !isGross(entry) && call.inputs[0]?.value.mismatch)
      suspect = undefined;
    if (!entry.within) {
      const certain = suspect
        ? !isGross(suspect) || suspect === weights.suspect
        : ((known || isolated) && port === call.outputs[0]) || !isGross(entry);
      if (certain) context.ledger.confirm(entry, suspect);
    }
    // The suspect hides how much of the weights' error got through, so all of it is taken to have.
    if (!entry.within) flow.level = Math.max(flow.level, weights.error);
    flow.settle(entry, suspect, quiet);
  }

  /**
   * A normalising layer fixes the norm of its output whatever noise its input has, so a wrong epsilon shows in the norm
   * well below the limit on the whole error. When the recorded epsilons do differ, any shift beyond one rounding counts.
   */
  private normLimit(
    call: CallPair,
    pair: Pair,
    inputError: number,
    weightError: number,
    unit: number,
  ): number | undefined {
    if (call.a.traits?.group !== 'norm' || call.a.kind !== call.b.kind || countOf(pair.a) < 64) return undefined;
    const [a, b] = [call.a, call.b].map(({ settings }) => SETTINGS.epsilon(settings));
    const differ = a !== undefined && b !== undefined && Math.abs(a - b) > 1e-3 * a;
    const sums = call.a.kind === 'batchNorm' || !isKnown(call) ? termsOf(call) : 0;
    return 4 * weightError + (differ ? unit + inputError / 8 : inputError + rounding(unit, sums, true));
  }

  private judgeBuffers(call: CallPair): void {
    const { context } = this;
    const input = call.inputs[0]?.value.a;
    const inputs = this.inputsOf(call);
    for (const { state, change } of call.bufferUpdates) {
      const before = state.value;
      const suspect = context.stateSuspects.get(state);
      const size =
        input && isFloat(input.dtype) ? Math.max(rms(input), rms(input) ** 2) * Math.sqrt(countOf(change.a)) : 0;
      const relative =
        marginOf(call) * (isKnown(call) ? inputs.error : this.flow.level) + 2 * roundingOf(call, context.unit);
      // TF.js averages the biased variance of a batch, PyTorch and MindSpore the unbiased one.
      const biased =
        profileOf(context.frameworks.a).biasedRunningVariance !==
          profileOf(context.frameworks.b).biasedRunningVariance && change.a.slot.includes('var');
      const convention = biased ? (2 * (change.a.l2 + 0.1 * before.a.l2)) / Math.max(termsOf(call) - 1, 1) : 0;
      const stored = 8 * unitOf([before.a, before.b].map((row) => ({ ...row, compute: undefined }))) * before.a.l2;
      const absolute =
        relative * (change.a.l2 + 0.1 * size) + stored + convention + (suspect ? 0 : 2 * before.distance);
      const limit = absolute / (change.a.l2 || change.b.l2);
      const entry = context.ledger.add('forward', change, { limit, inputError: inputs.error, call, state });
      if (!entry.within) context.ledger.confirm(entry, inputs.suspect ?? suspect);
    }
  }

  /** How many times the relative error in the model's outputs the loss and its gradient can take on. */
  lossGain(): number {
    const loss = Math.abs(this.pass.loss?.a.mean ?? NaN);
    const outputs = this.pass.a.calls.slice(-4).flatMap((call) => this.pass.calls.get(call)?.outputs ?? []);
    const reach = outputs.map(({ value, gradient }) =>
      Math.min(value.a.l2 * (gradient?.a.l2 ?? NaN), value.b.l2 * (gradient?.b.l2 ?? NaN)),
    );
    // The logarithm of a probability near 1 has an absolute error, however small the loss.
    return clampGain(largest([...reach, 0.1]) / loss, 1e6);
  }

  private judgeLoss(loss: Pair): void {
    const { context, flow } = this;
    const last = this.pass.a.calls.slice(-2).flatMap((call) => [...call.rows.input, ...call.rows.output]);
    const terms = this.pass.calls.size > 0 ? largest(last.map(countOf)) : UNKNOWN_TERMS ** 2;
    const unseen = context.filtered || this.pass.calls.size === 0 ? 16 * context.weightError : 0;
    const inputError = Math.max(flow.level, unseen, context.weightError);
    const limit = this.lossGain() * (UNKNOWN_MARGIN * inputError + rounding(context.unit, terms, false));
    const entry = context.ledger.add('loss', loss, { limit, inputError });
    if (entry.within) return;
    const suspect = this.suspectFor(entry);
    if (suspect && this.isOutputForm(suspect)) suspect.clearedBy = this.sideSuspect ?? entry;
    context.ledger.confirm(entry, suspect);
  }

  /**
   * Whether a difference is that of logits from what a loss may take in their place: log-probabilities, or the
   * probabilities that TF.js's losses expect.
   */
  private isOutputForm({ pair, check, call }: Entry): boolean {
    const isForm = (side: 'a' | 'b'): boolean =>
      pair[side].max <= 0 ||
      (profileOf(this.context.frameworks[side]).lossesTakeProbabilities && pair[side].min >= 0 && pair[side].max <= 1);
    const last = check.kind === 'output' ? !check.between?.before : call?.a.traits?.group === 'loss';
    return check.between !== undefined && last && !pair.mismatch && isForm('a') !== isForm('b');
  }

  /** Without a loss, the models' outputs are the result. */
  private requireOutputs(): void {
    const outputs = this.pass.a.roots.flatMap((root) => this.pass.calls.get(root)?.outputs ?? []);
    const final = outputs.length > 0 ? outputs.map(({ value }) => value) : [this.previous?.value];
    for (const suspect of final.flatMap((pair) => this.flow.of(pair)?.suspect ?? []))
      this.context.ledger.confirm(suspect);
  }
}

/** Slopes that are recorded as different must show, however much noise could hide them: half their effect is the limit. */
function slopeLimit(call: CallPair, output: Pair): number {
  if (call.a.kind !== 'leakyRelu' || call.b.kind !== 'leakyRelu') return Infinity;
  const [a, b] = [call.a, call.b].map(({ settings }) => SETTINGS.slope(settings));
  const effect = Math.abs(a! - b!) * norm(call.inputs[0]?.value.a.sample.map((x) => Math.min(x, 0)) ?? []);
  return Math.abs(a! - b!) > 1e-4 && effect > 0 ? effect / norm(output.a.sample) / 2 : Infinity;
}
