// Tells, from hashes, whether the samples that differ are only in other places.
import type { Cause } from '../model/result';
import { isLossy, JPEG_ERROR } from './causes';
import { hashOf, haveOneShape, relativeError, type Cell } from './cells';

type Sample = [Cell, Cell][];

/** A JPEG's pixels are not those that it was made of, so hashes cannot tell. */
function isAlike(first: Sample, later: Sample, side: number): boolean {
  return first.every((pair, column) => {
    const [x, y] = [pair[side]!, later[column]![1 - side]!];
    return haveOneShape(x, y) && relativeError(x, y) <= (isLossy(pair) ? JPEG_ERROR : 0);
  });
}

export class Order {
  private balance = 0n;
  private first?: { sample: number; cells: Sample; hashes: number[]; seenAt: (number | undefined)[] };

  see(sample: number, cells: Sample): void {
    const hashes = [0, 1].map((side) => hashOf(cells.map((pair) => pair[side]!)));
    this.balance += BigInt(hashes[0]!) - BigInt(hashes[1]!);
    const first = (this.first ??= { sample, cells, hashes, seenAt: [] });
    for (const side of sample > first.sample ? [0, 1] : [])
      if (hashes[1 - side] === first.hashes[side] || (cells.some(isLossy) && isAlike(first.cells, cells, side)))
        first.seenAt[side] ??= sample;
  }

  get cause(): Cause | undefined {
    const { sample, seenAt: [inB, inA] = [], cells = [] } = this.first ?? {};
    const telling = cells.reduce((count, [{ values }]) => count + values.length, 0) >= 4;
    const where =
      inB !== undefined ? `A's sample ${sample} is B's sample ${inB}` : `B's sample ${sample} is A's sample ${inA}`;
    const fix = 'turn shuffling off on both sides, or convert one set into the other with mg-data';
    if (this.balance === 0n && inB !== undefined)
      return { id: 'data-order', message: `both hold the same samples in another order: ${where}`, fix };
    return telling && (inB ?? inA) !== undefined
      ? { id: 'data-order', message: `samples come in another order, or some are left out: ${where}`, fix }
      : undefined;
  }
}
