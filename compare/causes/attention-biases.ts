// The position biases that A's attention may add to its scores: a tensor that it was given or made, a table of its own
// that is read by distance, or ALiBi, which needs no tensor.
import type { Row } from '../../src/run/row';
import { MASK_FILL } from '../../src/tensor/difference';
import { isFloat, sameShape, squeezed } from '../../src/tensor/dtype';
import type { Call } from '../model/step-tree';
import type { AttentionInputs, Bias } from './attention-formula';
import type { Evidence } from './evidence';
import { valuesOf } from './site';

/** A mask holds one value for a key that is seen, and one or two for a hidden one. */
const MOST_VALUES_OF_A_MASK = 3;

export const hasBiasValues = ({ dtype, sample }: Row): boolean =>
  isFloat(dtype) && new Set(sample).size > MOST_VALUES_OF_A_MASK;

/** A geometric series from 2^(−8 / heads). Heads beyond a power of 2 take every other slope of the next power. */
function alibiSlope(head: number, heads: number): number {
  const power = 2 ** Math.floor(Math.log2(heads));
  return 2 ** ((-8 * (head < power ? head + 1 : head - power + 0.5)) / power);
}

function alibi(name: string, slopeOf: typeof alibiSlope): Bias {
  const slopes: number[][] = [];
  const at: Bias['at'] = ({ head, heads, query, key }) => {
    slopes[heads] ??= Array.from({ length: heads }, (_, one) => slopeOf(one, heads));
    return slopes[heads][head]! * (key < query ? key - query : query - key);
  };
  return { name, at };
}

const ALIBIS = [
  alibi("ALiBi's position bias", alibiSlope),
  alibi("ALiBi's position bias with the slopes in reverse order", (head, heads) => alibiSlope(heads - 1 - head, heads)),
  alibi("ALiBi's position bias with slopes that start at 1", (head, heads) => 2 ** ((-8 * head) / heads)),
];

/** Where a tensor of this shape holds the bias of a score, if it has the shape of a bias. */
function layoutsOf(shape: readonly number[], { queryLength, keyLength }: AttentionInputs): Bias['at'][] {
  const [sizes, grid] = [squeezed(shape), [queryLength, keyLength]];
  const [first, last] = [sizes[0]!, sizes.at(-1)!];
  const layouts: Bias['at'][] = [];
  // Heads first, with or without the batch before them. One that is the same for all queries may lack their axis.
  if (shape.length > 2 && last === keyLength && [1, queryLength].includes(shape.at(-2)!)) {
    const [planes, queries] = [shape.slice(0, -2).reduce((x, y) => x * y), shape.at(-2)!];
    layouts.push(
      ({ sequence, head, heads, query, key }) =>
        (((sequence * heads + head) % planes) * queries + (query % queries)) * keyLength + key,
    );
  }
  // Heads last, as an embedding of distances returns it in T5.
  if (sameShape(sizes.slice(0, -1), grid) || sameShape(sizes.slice(0, -1), [queryLength * keyLength]))
    layouts.push(({ head, query, key }) => (query * keyLength + key) * last + (head % last));
  if (sizes.length !== 2 || queryLength !== keyLength) return layouts;
  // A row for each distance along a sequence, or across a square window as in Swin.
  if (first === 2 * keyLength - 1)
    layouts.push(({ head, query, key }) => (query - key + keyLength - 1) * last + (head % last));
  const side = Math.sqrt(keyLength);
  if (Number.isInteger(side) && first === (2 * side - 1) ** 2)
    layouts.push(({ head, query, key }) => {
      const [down, across] = [Math.floor(query / side) - Math.floor(key / side), (query % side) - (key % side)];
      return ((down + side - 1) * (2 * side - 1) + across + side - 1) * last + (head % last);
    });
  return layouts;
}

export function biasesOf(evidence: Evidence, module: Call, inputs: AttentionInputs): Bias[] {
  const named = (name: string, rows: Row[]) => rows.map((row) => ({ name, row }));
  const tensors = [
    ...named('the position bias that it is given', module.rows.input.slice(1)),
    ...module.children.flatMap(({ name, rows }) => named(`the position bias from ${name}`, rows.output)),
    ...[...module.state].flatMap(([name, { value }]) => named(`the position bias from ${name}`, [value])),
  ];
  const recorded = tensors.flatMap(({ name, row }) => {
    const values = hasBiasValues(row) ? valuesOf(evidence, row) : undefined;
    if (!values) return [];
    return layoutsOf(row.shape, inputs).flatMap((placeOf): Bias[] => {
      const at: Bias['at'] = (score) => {
        const value = values[placeOf(score)]!;
        // A mask that was added to the bias is read as a mask.
        return value <= -MASK_FILL ? 0 : value;
      };
      const exchanged: Bias = {
        name: `${name} with queries and keys exchanged`,
        at: (score) => at({ ...score, query: score.key, key: score.query }),
      };
      return [{ name, at }, ...(inputs.queryLength === inputs.keyLength ? [exchanged] : [])];
    });
  });
  return [...recorded, ...ALIBIS];
}
