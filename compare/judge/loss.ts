// The loss stage: of one micro-batch, or of the whole step where the two sides cut it differently.
import { largest, sum } from '../../src/collections';
import type { Row } from '../../src/run/row';
import { isFloat } from '../../src/tensor/dtype';
import { countOf, estimatePair, type Pair } from '../model/pair';
import type { Check } from '../model/result';
import type { PassPair } from '../model/step-pair';
import { lossGain } from '../tolerance/conditioning';
import { lossValue, totalLoss } from '../tolerance/forward';
import { FLOAT32_UNIT, UNKNOWN_TERMS } from '../tolerance/rounding';
import { originOf } from './blame';
import { errorFromUnseenLayers, type Context } from './context';
import { areEdges } from './edges';
import { Flow } from './flow';
import { unwatchedWeights } from './layer-inputs';
import { isLabel, type Observation } from './observation';
import { mayBeUndoneByLoss } from './vanishing';

/** The loss is computed from the results of the last few calls: a head, the model, and a loss layer or two. */
const LAST_CALLS = 4;

/** What the forward pass leaves for its loss. */
export interface BeforeLoss {
  flow: Flow;
  /** The batch's tensors that differ, but for the first. */
  sideData: Observation[];
  /** If a model returns the loss itself: where in the model it was computed. */
  place?: Check['between'];
}

/** Whether a tensor is the loss, which a model may compute and return itself. */
export function isLoss({ loss }: PassPair, { a, b }: Pair): boolean {
  const isSame = (row: Row, other: Row): boolean => countOf(row) === 1 && row.sample[0] === other.sample[0];
  return loss !== undefined && isSame(a, loss.a) && isSame(b, loss.b);
}

/** How many times the relative error in the model's outputs the loss and its gradient can take on. */
export function gainOfLoss({ a, calls, loss }: PassPair): number {
  return lossGain(
    loss?.a.mean ?? NaN,
    a.calls.slice(-LAST_CALLS).flatMap((call) => calls.get(call)?.outputs ?? []),
  );
}

/** Returns the differences that the backward pass starts from. */
export function judgeLoss(context: Context, pass: PassPair, { flow, sideData, place }: BeforeLoss): Observation[] {
  if (!pass.loss) return [];
  const last = pass.a.calls.slice(-2).flatMap((call) => [...call.rows.input, ...call.rows.output]);
  const terms = pass.calls.size > 0 ? largest(last.map(countOf)) : UNKNOWN_TERMS ** 2;
  const unseen = context.filtered || pass.calls.size === 0 ? errorFromUnseenLayers(context) : 0;
  const inputError = Math.max(flow.level, unseen, context.weightError);
  // Labels of another size or type are in another encoding, such as one-hot rows.
  const labels = sideData.filter(({ pair }) => !pair.mismatch && isFloat(pair.a.dtype) === isFloat(pair.b.dtype));
  const encodings = sideData.filter((one) => !labels.includes(one) && !areEdges(pass, one.pair));
  const computed = flow.inScope().filter((one) => !encodings.includes(originOf(one)));
  const unresolved = computed.filter((one) => one.check.kind === 'output' && !mayBeUndoneByLoss(one));
  // Weights in another form must give the same model. Anything else may differ where the loss does not look, as in padding.
  for (const one of unresolved) if (originOf(one).state) context.ledger.require(one);
  const observation = context.ledger.add('loss', pass.loss, {
    role: 'result',
    tolerance: lossValue({ gain: gainOfLoss(pass), inputError, unit: context.unit, terms }),
    upstream: () => [...computed, ...labels.filter(isLabel), ...unwatchedWeights(context)],
    // In low precision, the limits on the loss and the gradients are too wide to clear them.
    hides: () => (context.unit > FLOAT32_UNIT ? unresolved : []),
    inputError,
    details: place && { between: place },
  });
  return observation.within ? computed : [observation];
}

/** When the micro-batches differ, the sum of their losses is all that can be compared of the forward pass. */
export function judgeTotalLoss(context: Context): Observation[] {
  const { pairs, ledger, unit, weightError } = context;
  const [a, b] = [pairs.a, pairs.b].map((tree): Row | undefined => {
    const losses = tree.passes.flatMap(({ loss }) => loss ?? []);
    const total = sum(losses.map((loss) => loss.sample[0]!));
    return losses[0] && { ...losses[0], l2: Math.abs(total), sample: Float64Array.of(total) };
  });
  if (!a || !b) return [];
  const tolerance = totalLoss({ loss: a.l2, weightError, unit });
  const observation = ledger.add('loss', estimatePair(a, b), {
    role: 'result',
    tolerance,
    upstream: () => unwatchedWeights(context),
  });
  return observation.within ? [] : [observation];
}
