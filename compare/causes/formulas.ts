// Small formulas that one side has in another form, fitted to a layer's sampled inputs and outputs.
import { norm } from '../../src/collections';
import type { Row } from '../../src/run/row';
import { samplePositions } from '../../src/tensor/fingerprint';
import { peakOf } from '../../src/tensor/statistics';
import { brief } from '../model/brief';
import { countOf, rms } from '../model/pair';
import { bestFactor, elementwise, gapsOf, missOf, SIDES, type Diagnosis } from './evidence';
import { cheapest, minimise } from './search';
import { forwardPairOf, isNorm, valuesOf } from './site';

/** These formulas are exact but for rounding, so they must leave no more than this share of the difference. */
const FORMULA_MISS = 0.02;

/** cap · tanh(x / cap), as Gemma puts on its logits. */
export const softCap: Diagnosis = (evidence) => {
  const [{ input, output } = {}, { a, b }] = [elementwise(evidence), evidence];
  const peak = input ? peakOf(input.a) : 0;
  // A tiny cap would fit an output of zeros, which is a discarded result.
  if (!input || !output || !(peak > 0) || SIDES.some((side) => output[side].l2 === 0)) return undefined;
  const gap = norm(gapsOf(output));
  const [x, y] = SIDES.map((side) => {
    const capped = (value: number, cap: number): number => (cap === Infinity ? value : cap * Math.tanh(value / cap));
    const cost = (cap: number): number =>
      norm(Array.from(input[side].sample, (value, i) => capped(value, cap) - output[side].sample[i]!)) / gap;
    return cost(Infinity) < FORMULA_MISS
      ? { option: Infinity, cost: cost(Infinity) }
      : cheapest([minimise(peak / 100, peak * 1000, cost)], cost);
  });
  const miss = Math.max(x!.cost, y!.cost);
  const [inA, inB] = [x!, y!].map(({ option }) => (option === Infinity ? 'no cap' : `a cap of ${brief(option, 3)}`));
  // A cap of 1 is plain tanh, an activation.
  if (!(miss < FORMULA_MISS) || inA === inB || [inA, inB].includes('a cap of 1')) return undefined;
  return {
    id: 'soft-cap',
    miss,
    message: `${a.label} has ${inA} here, as cap × tanh(x / cap), and ${b.label} has ${inB}`,
    fix: `use ${inA} in ${b.label}`,
  };
};

/** Without the gains themselves, the difference must be this close to the normalised input, in size and direction. */
const NORMALISED_MISS = 0.25;

/** One norm multiplies by 1 + gain and the other by the gain, so they are apart by the normalised input. */
export const normGain: Diagnosis = (evidence) => {
  const [{ input, output } = {}, { check, entry, a, b }] = [elementwise(evidence), evidence];
  const layer = check.between ? undefined : entry?.call?.a;
  const gain = layer && isNorm(layer) ? layer.state.get('weight')?.value : undefined;
  if (!input || !output || !gain || countOf(gain) !== output.a.shape.at(-1)) return undefined;
  const gaps = gapsOf(output);
  const sign = Math.sign(bestFactor(input.a.sample, gaps));
  const [gains, plain] = [valuesOf(evidence, gain), sign > 0 ? output.a : output.b];
  const places = samplePositions(countOf(output.a));
  const miss = gains
    ? missOf(
        plain.sample,
        gaps.map((gap, i) => sign * gap * gains[places[i]! % gains.length]!),
      )
    : missOf(
        gaps,
        Array.from(input.a.sample, (value) => (sign * value) / rms(input.a)),
      );
  const isUnit = Math.abs(norm(gaps) / Math.sqrt(gaps.length) - 1) < NORMALISED_MISS;
  // With gains of 0, the side without the 1 returns nothing but zeros.
  if (!isUnit || !(plain.l2 === 0 ? gain.l2 === 0 : miss < (gains ? FORMULA_MISS : NORMALISED_MISS))) return undefined;
  return {
    id: 'norm-gain',
    message: `${(sign > 0 ? b : a).label} multiplies by 1 + the gain, and ${(sign > 0 ? a : b).label} by the gain alone`,
    fix: `multiply by ${sign > 0 ? 'the gain alone' : '1 + the gain'} in ${check.b} of ${b.label}`,
  };
};

/** This many equal values show that one tensor was copied from the other. */
const LEAST_MATCHES = 3;

/** A sequence is reduced to one vector: by taking a token on one side, and in another way on the other. */
export const tokenPooling: Diagnosis = (evidence) => {
  const [pair, { check, entry, a, b }] = [forwardPairOf(evidence), evidence];
  const from = check.between ? entry?.from?.a : undefined;
  if (!pair || from?.shape.length !== 3 || countOf(from) !== countOf(pair.a) * from.shape[1]!) return undefined;
  const [, length, width] = from.shape as [number, number, number];
  const all = valuesOf(evidence, from);
  const sampled = new Map(samplePositions(countOf(from)).map((place, i) => [place, from.sample[i]!]));
  const takes = (row: Row, token: number): boolean => {
    const gaps = samplePositions(countOf(row)).flatMap((place, i) => {
      const source = (Math.floor(place / width) * length + token) * width + (place % width);
      const value = all?.[source] ?? sampled.get(source);
      return value ? Math.abs(value - row.sample[i]!) : [];
    });
    return gaps.length >= LEAST_MATCHES && gaps.every((gap) => gap <= check.limit * peakOf(from));
  };
  const [x, y] = [pair.a, pair.b].map((row) => (takes(row, 0) ? 'first' : takes(row, length - 1) ? 'last' : undefined));
  if (x === y) return undefined;
  const way = (token?: string): string => (token ? `takes the ${token} token` : 'pools the tokens in another way');
  return {
    id: 'pooling',
    message: `${a.label} ${way(x)}, and ${b.label} ${way(y)}`,
    fix: `${x ? `take the ${x} token` : `pool the tokens as ${a.label} does`} in ${b.label}`,
  };
};
