// A softmax that only one side applies, or that the sides apply along different axes.
import { append, norm } from '../../src/collections';
import type { Row } from '../../src/run/row';
import { DTYPES, elementCount, sameShape } from '../../src/tensor/dtype';
import { samplePositions } from '../../src/tensor/fingerprint';
import { countOf } from '../model/pair';
import { elementwise, gapsOf, missOf, SIDES, type Diagnosis, type Evidence } from './evidence';
import { classesOf, FEWEST_ELEMENTS, sharedScoresOf } from './loss-gradient';
import { cheapest } from './search';
import { valuesOf } from './site';

/** A softmax is exact but for rounding, so it must leave no more than this share of the difference. */
const SOFTMAX_MISS = 0.02;
/** Probabilities add up to 1 within this, or within the rounding of their type. */
const SUM_ERROR = 1e-4;

interface Form {
  name: 'softmax' | 'log-softmax' | 'no softmax';
  axis: number;
}

function logSumExp(values: readonly number[]): number {
  const top = values.reduce((x, y) => Math.max(x, y));
  return top + Math.log(values.reduce((total, value) => total + Math.exp(value - top), 0));
}

/** The positions of the elements that differ from the one at `place` only along this axis. */
function lineOf(shape: readonly number[], axis: number, place: number): { start: number; stride: number } {
  const stride = elementCount(shape.slice(axis + 1));
  return { start: place - (Math.floor(place / stride) % shape[axis]!) * stride, stride };
}

function logSumOfLine(all: ArrayLike<number>, shape: readonly number[], axis: number, place: number): number {
  const { start, stride } = lineOf(shape, axis, place);
  return logSumExp(Array.from({ length: shape[axis]! }, (_, k) => all[start + k * stride]!));
}

/**
 * The output's sample if it is this form of the input. Without the whole input, the divisor of each line is read from
 * one of its sampled elements, so that only the others put the form to the test.
 */
function predicted({ name, axis }: Form, input: Row, output: Row, all?: ArrayLike<number>): number[] | undefined {
  const [x, places] = [Array.from(input.sample), samplePositions(countOf(input))];
  if (name === 'no softmax') return x;
  const logs = Array.from(output.sample, (value) => (name === 'softmax' ? Math.log(value) : value));
  const from = (logSum: number, i: number): number => (name === 'softmax' ? Math.exp(x[i]! - logSum) : x[i]! - logSum);
  if (all) return places.map((place, i) => from(logSumOfLine(all, input.shape, axis, place), i));
  const starts = places.map((place) => lineOf(input.shape, axis, place).start);
  const lines = new Map<number, number[]>();
  starts.forEach((start, i) => append(lines, start, i));
  const sumError = Math.abs(output.mean * input.shape[axis]! - 1);
  const isBorneOut =
    name === 'softmax'
      ? output.min >= 0 && output.max <= 1 && sumError < Math.max(SUM_ERROR, DTYPES[output.dtype].unit)
      : output.max <= 0 && places.length - lines.size >= FEWEST_ELEMENTS;
  if (!isBorneOut) return undefined;
  return starts.map((start, i) => {
    const largest = lines.get(start)!.reduce((j, k) => (logs[k]! > logs[j]! ? k : j));
    return from(x[largest]! - logs[largest]!, i);
  });
}

const logitsFix = ({ b }: Evidence): string =>
  `remove the softmax in ${b.label}; a cross-entropy that takes logits applies its own`;

/** In a layer, or in the code between two layers. */
export const softmaxForm: Diagnosis = (evidence) => {
  const [{ input, output } = {}, { a, b }] = [elementwise(evidence), evidence];
  if (!input || !output || !sameShape(input.a.shape, output.a.shape)) return undefined;
  const axes = [...input.a.shape.keys()].filter((axis) => input.a.shape[axis]! > 1).reverse();
  const forms: Form[] = [
    { name: 'no softmax', axis: 0 },
    ...axes.flatMap((axis) => (['softmax', 'log-softmax'] as const).map((name) => ({ name, axis }))),
  ];
  const [all, gap] = [valuesOf(evidence, input.a), norm(gapsOf(output))];
  const [x, y] = SIDES.map((side) =>
    cheapest(forms, (form) => {
      const values = predicted(form, input.a, output[side], all);
      const { sample } = output[side];
      // Probabilities are small beside logits, so they are held to their own size too.
      return values ? norm(values.map((value, i) => value - sample[i]!)) / Math.min(gap, norm(sample)) : NaN;
    }),
  );
  const miss = Math.max(x!.cost, y!.cost);
  if (!(miss < SOFTMAX_MISS) || x!.option === y!.option) return undefined;
  const words = ({ name, axis }: Form): string => (name === 'no softmax' ? name : `a ${name} along axis ${axis}`);
  return {
    id: 'softmax',
    miss,
    message: `${b.label} applies ${words(y!.option)} here, and ${a.label} ${words(x!.option)}`,
    fix: x!.option.name === 'no softmax' ? logitsFix(evidence) : `apply ${words(x!.option)} in ${b.label}`,
  };
};

/** In the loss's own code. It needs the scores and their gradient whole, as that gradient shows the labels. */
export const softmaxInLoss: Diagnosis = (evidence) => {
  const scores = sharedScoresOf(evidence);
  const all = scores && valuesOf(evidence, scores.a.value);
  if (!scores?.a.isSoftmax || !all || scores.a.value.shape.length > 3) return undefined;
  const gradient = valuesOf(evidence, scores.a.gradient);
  if (!gradient) return undefined;
  const classes = classesOf(scores.a);
  const softmax = (row: number[]): number[] => {
    const logSum = logSumExp(row);
    return row.map((value) => Math.exp(value - logSum));
  };
  const twice = samplePositions(all.length).map((place) => {
    const column = place % classes;
    const rowOf = (values: ArrayLike<number>): number[] =>
      Array.from({ length: classes }, (_, k) => values[place - column + k]!);
    const [once, ofA] = [softmax(rowOf(all)), rowOf(gradient)];
    const label = ofA.findIndex((value) => value < 0);
    if (label < 0) return 0;
    const outer = softmax(once).map((value, k) => value - Number(k === label));
    const mean = outer.reduce((total, value, k) => total + value * once[k]!, 0);
    const weight = ofA[label]! / (once[label]! - 1);
    return weight * once[column]! * (outer[column]! - mean);
  });
  const miss = missOf(scores.b.gradient.sample, twice);
  if (!(miss < SOFTMAX_MISS)) return undefined;
  return {
    id: 'softmax',
    miss,
    message: `${evidence.b.label} applies a softmax twice: it gives probabilities to a cross-entropy that takes logits`,
    fix: logitsFix(evidence),
  };
};
