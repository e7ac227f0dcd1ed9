// Puts the ranks' pieces of a tensor in order, where their values are there to do it with.
import type { Row } from '../../src/run/row';
import { estimateDistance, fingerprint, SAMPLE_SIZE } from '../../src/tensor/fingerprint';
import { tensorFrom, type TensorSource } from '../../src/tensor/source';
import { concatenated, reshaped } from '../../src/tensor/views';
import { countOf, scaledRow } from '../model/pair';

/** A piece that is in the wrong place puts a tensor further off than this. */
const MISPLACED = 0.1;
/** Statistics show at least this share of an error that is only rounding. */
const VISIBLE = 0.01;

export class Arranger {
  /** The orders that have been right for an earlier tensor. */
  private readonly proven = new Set<string>();

  /** Its values: all of a small tensor are in the sample. */
  static async valuesOf(row: Row, file: () => Promise<TensorSource | undefined>): Promise<TensorSource | undefined> {
    if (countOf(row) <= SAMPLE_SIZE) return tensorFrom(Float64Array.from(row.sample), 'float64', row.shape);
    return row.file ? file() : undefined;
  }

  /**
   * `pool` with a sketch and a sample, if joining `pieces` along an axis or dealing them out in turn, as
   * DistributedSampler does, and multiplying by `scale` gives `like`. `apart` is how far the statistics are from it.
   */
  async arranged(pool: Row, pieces: TensorSource[], scale: number, like: Row, apart: number): Promise<Row | undefined> {
    const { shape, dtype } = pieces[0]!;
    const axes = [...shape.keys()].filter((axis) => shape[axis] !== like.shape[axis]);
    const axis = axes[0]!;
    const fit = (piece: TensorSource): boolean =>
      piece.dtype === dtype && String(piece.shape.with(axis, 0)) === String(shape.with(axis, 0));
    if (axes.length !== 1 || shape.length !== like.shape.length || !pieces.every(fit)) return undefined;
    const orders = new Map([['joined', concatenated(pieces, axis)]]);
    if (orders.get('joined')!.shape[axis] !== like.shape[axis]) return undefined;
    if (pieces.every((piece) => piece.shape[axis] === shape[axis])) {
      const turns = pieces.map((piece) => reshaped(piece, shape.toSpliced(axis + 1, 0, 1)));
      orders.set('dealt', reshaped(concatenated(turns, axis + 1), like.shape));
    }
    let best: { row: Row; error: number; key: string } | undefined;
    for (const [order, whole] of orders) {
      const { sketch, sample } = scaledRow({ ...pool, ...(await fingerprint(whole)) }, scale);
      const row = { ...pool, sketch, sample };
      const error = estimateDistance(like, row) / like.l2 || 0;
      if (!best || error < best.error) best = { row, error, key: `${order} ${axis} ${shape[axis]}` };
    }
    const { row, error, key } = best!;
    if (error >= MISPLACED || !(this.proven.has(key) || VISIBLE * error <= Math.max(apart, 1e-7))) return undefined;
    if (like.max > like.min) this.proven.add(key);
    return row;
  }
}
