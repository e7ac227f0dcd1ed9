// One tensor as the ranks hold it, and the whole tensors that those pieces may make.
import { largest, sum } from '../../src/collections';
import type { Row, RowKind } from '../../src/run/row';
import { countOf, estimatePair, scaledRow, type CombinedRow } from '../model/pair';
import { distinct, pooled, summed } from './pieces';

export type Piece = Row & { rank: number };

/** How a step divides its samples among the ranks. */
export interface Division {
  /** The number of ranks with samples of their own. */
  parts: number;
  /** The whole loss is this many times the ranks' mean: 1, or `parts`. */
  lossTimes: number;
  /** Each rank's share of the batch. */
  shares: number[];
}

const OF_ACTIVATIONS: RowKind[] = ['grad_input', 'grad_output'];
const ADDITIVE: RowKind[] = ['input', 'output', 'loss', 'grad', 'tensor', ...OF_ACTIVATIONS];

const ofNoRank = (row: Row): CombinedRow => ({ ...row, rank: undefined });

export class Spread {
  readonly first: Piece;
  readonly unlike: Piece[];
  /** A rank that averages over fewer samples has larger gradients for each of them. */
  readonly scale: number;

  /** With `isFinal`, nothing adds the pieces up any more, so each rank must have the whole. */
  constructor(
    private readonly pieces: Piece[],
    private readonly division: Division,
    private readonly isFinal: boolean,
  ) {
    [this.first, this.unlike] = [pieces[0]!, distinct(pieces)];
    const isScaled = OF_ACTIVATIONS.includes(this.first.kind) && countOf(this.first) > 1;
    this.scale = isScaled ? division.lossTimes / division.parts : 1;
  }

  /** The sizes that the whole may have, for each number of times that the ranks may hold it. */
  get counts(): number[] {
    const [total, { length }] = [sum(this.pieces.map(countOf)), this.pieces];
    return this.pieces.flatMap((_, at) => (length % (at + 1) ? [] : total / (at + 1)));
  }

  sideBySide(shape: readonly number[]): CombinedRow {
    return ofNoRank(scaledRow(pooled(this.pieces, shape), this.scale));
  }

  private added(rows: Row[], weight: number, like: Row): CombinedRow {
    return ofNoRank(summed(rows, Array<number>(rows.length).fill(weight), like));
  }

  /** Whether the pieces' sum has the mean of `like`. */
  maySumTo(like: Row): boolean {
    const mean = this.scale * sum(this.unlike.map((piece) => piece.mean));
    const fits = this.unlike.length > 1 && countOf(like) === countOf(this.first);
    return fits && Math.abs(like.mean - mean) < 1e-3 * Math.abs(mean);
  }

  /** Of replicas, the worst speaks for all. */
  private worstReplica(like: Row): CombinedRow {
    const replicas = this.unlike.map((piece) => scaledRow(piece, this.scale));
    const errors = replicas.map((replica) => estimatePair(like, replica).error);
    const worst = replicas[Math.max(errors.indexOf(largest(errors)), 0)]!;
    return { ...worst, file: '', tensor: this.first.tensor, rank: replicas.length > 1 ? worst.rank : undefined };
  }

  /** Every tensor of the size of `like` that the pieces may make. */
  readings(like: Row): CombinedRow[] {
    const { pieces, unlike, first, division } = this;
    if (pieces.some((piece) => countOf(piece) !== countOf(like))) return [this.sideBySide(like.shape)];
    if (first.kind === 'loss') return [this.added(pieces, division.lossTimes / pieces.length, like)];
    const [replica, isNumber] = [this.worstReplica(like), countOf(like) === 1];
    if (!ADDITIVE.includes(first.kind) || (!isNumber && (this.isFinal || unlike.length === 1))) return [replica];
    // Each rank's backward pass starts from the same number, which is a part of 1 if the losses are summed.
    const equal = OF_ACTIVATIONS.includes(first.kind) ? division.lossTimes : 1;
    const total = this.added(unlike, unlike.length > 1 ? this.scale : equal, like);
    if (!isNumber && first.kind !== 'grad' && first.kind !== 'tensor') return [replica, total];
    const weighted = pieces.length === division.shares.length ? [ofNoRank(summed(pieces, division.shares, like))] : [];
    return [replica, total, this.added(pieces, 1 / pieces.length, like), ...weighted];
  }

  /** With nothing to go by, pieces that differ are of different samples. `count` is that of the whole, if known. */
  unguided(count: number | undefined): CombinedRow {
    const { pieces, unlike, first } = this;
    const { kind, shape } = first;
    const isWhole = count === undefined ? unlike.length === 1 || kind.startsWith('buffer') : count === countOf(first);
    const isTerm = shape.length === 0 || (isWhole && kind === 'grad' && !this.isFinal);
    if (kind === 'loss' || (isTerm && unlike.length > 1))
      return this.added(pieces, this.division.lossTimes / pieces.length, first);
    if (isWhole) return ofNoRank({ ...scaledRow(first, this.scale), file: '' });
    const size =
      count === undefined ? sum(unlike.map((piece) => piece.shape[0]!)) : (count / countOf(first)) * shape[0]!;
    return this.sideBySide([size, ...shape.slice(1)]);
  }
}
