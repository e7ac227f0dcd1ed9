// Puts a check into words.
import type { Check, TensorInfo } from '../compare/model/result';
import { shapeText } from '../src/tensor/dtype';

export function scientific(value: number): string {
  return value === 0 || !Number.isFinite(value) ? String(value) : value.toExponential(1).replace('e+', 'e');
}

const percent = (share: number): string => `${Math.floor(1000 * share) / 10}%`;
const digits = (value: number): string => String(Number(value.toPrecision(7)));

/** What the tensor is, as a column entry and as the subject of "differ". */
export const KINDS: Record<Check['kind'], [label: string, subject: string]> = {
  batch: ['batch', 'the batches'],
  param: ['value', 'the values'],
  buffer: ['value', 'the values'],
  input: ['input', 'its inputs'],
  given: ['input', 'its inputs'],
  output: ['output', 'outputs'],
  buffer_update: ['buffer', 'its changes to'],
  loss: ['loss', 'the losses'],
  grad_output: ['grad in', 'the gradients it receives'],
  grad_input: ['grad out', 'those it passes back'],
  grad: ['gradient', 'the gradients'],
  applied_grad: ['applied', 'the gradients given to the optimizer'],
  update: ['update', 'the updates'],
  tensor: ['tensor', 'the tensors'],
  metric: ['metric', 'the values'],
  setting: ['setting', 'the settings'],
};

function mismatchSentence({ mismatch, tensorA, tensorB, values }: Check): string {
  if (mismatch === 'missing')
    return tensorA && tensorB
      ? `only ${tensorA.l2 ? 'A' : 'B'} computes a gradient for it`
      : `only ${tensorA ? 'A' : 'B'} has this parameter`;
  if (!tensorA || !tensorB) return `A has ${values?.[0]}, B has ${values?.[1]}`;
  if (mismatch === 'shape') return `shapes differ: ${shapeText(tensorA.shape)} in A, ${shapeText(tensorB.shape)} in B`;
  const count = ({ nan, inf }: TensorInfo): string => `${nan} NaN and ${inf} Inf`;
  return count(tensorA) === count(tensorB)
    ? 'NaN or Inf stands in different places'
    : `A has ${count(tensorA)}, B has ${count(tensorB)}`;
}

function errorSentence(check: Check): string {
  const { kind, inputError, error, values, measure } = check;
  const given =
    kind === 'grad_input' ? 'gradients in' : kind === 'update' || kind === 'applied_grad' ? 'gradients' : 'inputs';
  const agree =
    inputError === null || check.between || kind === 'grad'
      ? ''
      : `${given} ${inputError ? `agree to ${scientific(inputError)}` : 'are equal'}, `;
  const own =
    kind === 'grad_input' ? 'gradients out' : KINDS[kind][1] + (kind === 'buffer_update' ? ` ${check.slot}` : '');
  const subject =
    measure === 'norm'
      ? `the ${kind}s' norms`
      : measure === 'peak'
        ? 'single elements'
        : measure
          ? `the statistics of ${own}`
          : own;
  const both = values ? `${digits(values[0])} in A, ${digits(values[1])} in B: ` : '';
  const bound = kind === 'metric' && check.step > 1 && check.a !== 'lr' ? 'noise' : 'rounding';
  return `${both}${agree}${subject} differ by ${scientific(error ?? NaN)}; ${bound} explains up to ${scientific(check.limit)}`;
}

function betweenSentence({ between, stage }: Check): string[] {
  if (!between) return [];
  const { after, before, parent, onlyB = [] } = between;
  const span =
    after && before
      ? `between ${after} and ${before}`
      : after
        ? `after ${after}`
        : before
          ? `before ${before}`
          : 'around its layers';
  return [
    `made by the ${stage === 'backward' ? 'backward pass of the ' : ''}code ${span}${parent ? `, in ${parent}` : ''}`,
    ...(onlyB.length > 0 ? [`there B alone has ${onlyB.slice(0, 4).join(', ')}${onlyB.length > 4 ? ', …' : ''}`] : []),
  ];
}

function detailSentences({ detail }: Check): string[] {
  if (!detail) return [];
  const { cosine, maxAbsolute, maxRelative, nonFiniteMismatch: odd } = detail;
  if (odd) return [`first at ${shapeText(odd.index)}: ${odd.a} in A, ${odd.b} in B`];
  const shares = `${percent(detail.withinOneThousandth)} of elements within 0.1%, ${percent(detail.withinFiveThousandths)} within 0.5%`;
  const peaks = Object.entries({ abs: maxAbsolute, relative: maxRelative }).flatMap(([name, peak]) =>
    peak ? `max ${name} error ${scientific(peak.value)} at ${shapeText(peak.index)}` : [],
  );
  return [`cosine ${cosine.toFixed(8)}; ${shares}`, peaks.join('; ')].filter(Boolean);
}

/** What was seen at a check, a sentence a line. */
export function sentencesOf(check: Check): string[] {
  const subject = !check.element ? check.slot : check.element.length > 0 ? `element ${shapeText(check.element)}` : 'it';
  if (check.settings) return [`${subject} is ${check.settings[0]} in A and ${check.settings[1]} in B`];
  if (check.a === 'overflow' && check.kind === 'metric')
    return [`${check.values?.[0] ? 'A' : 'B'} begins to skip steps for overflow`];
  if (check.measure === 'gap')
    return [`a gap opens here, and grows past the ${scientific(check.limit)} of the value that noise explains`];
  return [
    check.mismatch ? mismatchSentence(check) : errorSentence(check),
    ...betweenSentence(check),
    ...detailSentences(check),
  ];
}
