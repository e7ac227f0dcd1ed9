// Which dimensions a rotary embedding turns together, seen from where along a head it moves the values most.
import { norm } from '../../src/collections';
import type { Row } from '../../src/run/row';
import { samplePositions } from '../../src/tensor/fingerprint';
import { countOf } from '../model/pair';
import { elementwise, type Diagnosis } from './evidence';

/** The first pairs turn fastest. With halves paired, a second fast stretch begins in the middle of the head. */
function pairsHalves(input: Row, output: Row): boolean | undefined {
  const width = output.shape.at(-1)!;
  const places = samplePositions(countOf(output)).map((position) => (position % width) / width);
  const moved = (from: number, to: number): number => {
    const within = (values: number[]): number[] => values.filter((_, i) => places[i]! >= from && places[i]! < to);
    return (
      norm(within(Array.from(output.sample, (value, i) => value - input.sample[i]!))) / norm(within([...input.sample]))
    );
  };
  const [start, slow, middle] = [moved(0, 0.125), moved(0.3125, 0.5), moved(0.5, 0.6875)];
  return !(start > 1.5 * Math.min(slow, middle))
    ? undefined
    : middle > 1.5 * slow
      ? true
      : middle < slow
        ? false
        : undefined;
}

export const ropeLayout: Diagnosis = (evidence) => {
  const [{ input, output } = {}, { check, a, b }] = [elementwise(evidence), evidence];
  if (!input || !output || String(input.a.shape) !== String(output.a.shape)) return undefined;
  const turns = [
    [input.a, output.a],
    [input.b, output.b],
  ].every(([x, y]) => Math.abs(y!.l2 / x!.l2 - 1) <= Math.max(check.limit, 1e-5));
  const [x, y] = [pairsHalves(input.a, output.a), pairsHalves(input.b, output.b)];
  if (!turns || x === undefined || y === undefined || x === y) return undefined;
  const pairing = (halves: boolean): string => (halves ? 'dimension j with j + d/2' : 'neighbouring dimensions');
  return {
    id: 'rope-layout',
    message: `the rotary embedding pairs ${pairing(x)} in ${a.label}, and ${pairing(y)} in ${b.label}`,
    fix: `pair ${pairing(x)} in ${b.label} (rotary_interleaved=${x ? 'False' : 'True'}), or permute its query and key weights`,
  };
};
