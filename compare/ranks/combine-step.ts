// Makes one step of one process out of that step on all ranks. How each tensor is spread is mostly not recorded, so
// the reading that comes closest to the other run is taken: replicas, pieces side by side, a sum or a mean.
import { append, sum } from '../../src/collections';
import type { RunRank } from '../../src/run/reader';
import type { Row, RowKind } from '../../src/run/rows';
import type { TensorSource } from '../../src/tensor/source';
import { countOf, estimatePair, scaledRow, statisticsError, type CombinedRow } from '../measure';
import { withAppliedGradients } from '../runs/conventions';
import { Arranger } from './arrange';
import { areSame, assembled, distinct, pooled, summed } from './pieces';

/** The ranks do not run the same layers, as under pipeline parallelism. */
export class UnlikeRanks extends Error {}

type Piece = Row & { rank: number };

const ACTIVATION_GRADIENTS: RowKind[] = ['grad_input', 'grad_output'];
const ADDITIVE: RowKind[] = ['input', 'output', 'loss', 'grad', 'tensor', ...ACTIVATION_GRADIENTS];
const OF_PARAMETER: RowKind[] = ['grad', 'applied_grad', 'update'];

/** Each row under a key that is the same on every rank, and in another run with the same names. */
function keyed<T extends Row>(rows: readonly T[]): Map<string, T> {
  const [seen, result] = [new Map<string, number>(), new Map<string, T>()];
  for (const row of rows) {
    const key = `${row.kind}\n${row.name}\n${row.slot}\n`;
    result.set(key + (seen.get(key) ?? 0), row);
    seen.set(key, (seen.get(key) ?? 0) + 1);
  }
  return result;
}

const apart = (a: Row, b: Row): number => statisticsError({ a, b, distance: 0, error: 0 });
const lossOf = (rows: readonly Row[]): number => sum(rows.map((row) => (row.kind === 'loss' ? row.mean : 0)));
const least = <T>(items: T[], size: (item: T) => number): T | undefined =>
  items.map((item) => ({ item, size: size(item) })).sort((x, y) => x.size - y.size || 0)[0]?.item;

export class StepCombiner {
  /** The whole loss is this many times the mean over the ranks: 1, or the number of them with data of their own. */
  readonly lossTimes: number;
  private readonly byRank: Map<string, Piece>[];
  private readonly gradientScale: number;
  private readonly twins: Map<string, Row>;
  private readonly byKind = new Map<string, Row[]>();
  private readonly counts = new Map<string, number>();
  private readonly settled = new Map<number, CombinedRow>();
  private readonly arranger = new Arranger();
  private readonly batchShares: number[];

  constructor(
    private readonly ranks: readonly RunRank[],
    private readonly step: number,
    /** The other run's rows. Without them, ranks that differ are taken to hold different samples. */
    other: readonly Row[] = [],
  ) {
    const all = ranks.map((one) => one.rows(step).map((row) => ({ ...row, rank: one.rank })));
    const [losses, wanted] = [all.map(lossOf), lossOf(other)];
    const mean = sum(losses) / losses.length;
    const parts = losses.filter(
      (loss, at) => !losses.slice(0, at).some((one) => Math.abs(one / loss - 1) < 1e-7),
    ).length;
    this.lossTimes = Math.abs(parts * mean - wanted) < Math.abs(mean - wanted) ? parts : 1;
    this.gradientScale = this.lossTimes / parts;
    // A script that reduces its gradients by hand has the whole ones only where the optimizer gets them.
    const isPlain =
      !other.some(({ kind }) => kind === 'applied_grad') &&
      !(Math.abs((this.lossTimes * mean) / wanted - 1) > 0.25 && wanted);
    const isLate = parts > 1 && !this.haveSameGradients(all);
    this.byRank = all.map((rows) => keyed(isLate && isPlain ? withAppliedGradients(rows) : rows));
    const layout = (rows: Map<string, Row>): string =>
      [...rows].flatMap(([key, { kind }]) => (kind === 'param' || kind === 'output' ? key : [])).join();
    if (new Set(this.byRank.map(layout)).size > 1) throw new UnlikeRanks();
    this.twins = keyed(other);
    for (const row of other) for (const key of [row.kind, `${row.kind} ${countOf(row)}`]) append(this.byKind, key, row);
    const sizes = all.map((rows) => rows.find(({ kind }) => kind === 'batch')?.shape[0] ?? 1);
    this.batchShares = sizes.map((size) => size / sum(sizes));
  }

  private haveSameGradients(all: Row[][]): boolean {
    const [first = [], ...others] = all.map((rows) => rows.filter(({ kind }) => kind === 'grad'));
    return others.every((rows) => rows.every((row, at) => row.shard ?? (first[at] && areSame(row, first[at]))));
  }

  private piecesAt(key: string): Piece[] {
    const pieces = this.byRank.flatMap((rows) => rows.get(key) ?? rows.get(key.replace(/^applied_/, '')) ?? []);
    const { kind } = this.byRank[0]!.get(key) ?? pieces[0] ?? {};
    const own = pieces.map((piece) => (piece.kind === kind ? piece : { ...piece, kind: kind! }));
    return own.some(({ shard }) => shard) ? (assembled(own) as Piece[]) : own;
  }

  async rows(): Promise<CombinedRow[]> {
    const [own, ordinals] = [[...this.byRank[0]!], new Map<string, Row[]>()];
    for (const [, row] of own) append(ordinals, row.kind, row);
    const places = new Map([...ordinals.values()].flatMap((rows) => rows.map((row, at) => [row, at])));
    const result: CombinedRow[] = [];
    for (const [key, row] of own) {
      const sameKind = this.byKind.get(row.kind);
      const twin =
        this.twins.get(key) ??
        (sameKind?.length === ordinals.get(row.kind)!.length ? sameKind[places.get(row)!] : undefined);
      const { kind, name, slot, pass, call, parent, source, compute } = row;
      const whole = this.settled.get(row.tensor) ?? (await this.combined(key, twin));
      if (kind === 'param') this.counts.set(name, countOf(whole));
      result.push({ ...whole, kind, name, class: row.class, slot, pass, call, parent, source, compute });
    }
    return result;
  }

  /** Every tensor of the size of `like` that the pieces may make. */
  private readings(key: string, pieces: Piece[], unlike: Piece[], like: Row): CombinedRow[] {
    const { kind } = pieces[0]!;
    const scale = ACTIVATION_GRADIENTS.includes(kind) && countOf(like) > 1 ? this.gradientScale : 1;
    if (pieces.some((piece) => countOf(piece) !== countOf(like))) return [scaledRow(pooled(pieces, like.shape), scale)];
    // Of replicas, the worst speaks for all.
    const worst = least(unlike, (piece) => -estimatePair(like, scaledRow(piece, scale)).error)!;
    const replica = {
      ...scaledRow(worst, scale),
      file: '',
      tensor: pieces[0]!.tensor,
      rank: unlike.length > 1 ? worst.rank : undefined,
    };
    const drifts = kind === 'grad' && distinct(this.piecesAt(key.replace('grad', 'update'))).length > 1;
    if (!ADDITIVE.includes(kind) || drifts || (unlike.length === 1 && countOf(like) > 1)) return [replica];
    const evenly = (rows: Row[], weight: number): Row =>
      summed(
        rows,
        rows.map(() => weight),
        like,
      );
    const averages = countOf(like) === 1 || kind === 'grad' || kind === 'tensor';
    const mean = evenly(pieces, (kind === 'loss' ? this.lossTimes : 1) / pieces.length);
    if (kind === 'loss') return [mean];
    const weighted = pieces.length === this.ranks.length ? [summed(pieces, this.batchShares, like)] : [];
    const total =
      unlike.length > 1
        ? evenly(unlike, scale)
        : evenly(pieces, ACTIVATION_GRADIENTS.includes(kind) ? this.lossTimes / pieces.length : 1 / pieces.length);
    return [replica, total, ...(averages ? [mean, ...weighted] : [])].map((row) =>
      row === replica ? row : { ...row, rank: undefined },
    );
  }

  private async combined(key: string, twin: Row | undefined): Promise<CombinedRow> {
    const pieces = this.piecesAt(key);
    const [first, unlike, total] = [pieces[0]!, distinct(pieces), sum(pieces.map(countOf))];
    const known = OF_PARAMETER.includes(first.kind) ? this.counts.get(first.name) : undefined;
    const counts =
      known !== undefined ? [known] : pieces.flatMap((_, at) => (pieces.length % (at + 1) ? [] : total / (at + 1)));
    const fitting = counts.flatMap((count) => this.byKind.get(`${first.kind} ${count}`) ?? []);
    const closest = (like: Row | undefined): { like: Row; row: CombinedRow; error: number } | undefined =>
      like &&
      least(
        this.readings(key, pieces, unlike, like).map((row) => ({ like, row, error: estimatePair(like, row).error })),
        ({ error }) => error,
      );
    let best = closest(twin && counts.includes(countOf(twin)) ? twin : undefined);
    if (!best || best.error > 0.01) {
      // The names are of no help, or mislead: try the rows whose norms say that they may be the one.
      const scale = ACTIVATION_GRADIENTS.includes(first.kind) ? this.gradientScale : 1;
      const pools = new Map(counts.map((count) => [count, scaledRow(pooled(pieces, [count]), scale)]));
      const found = [
        closest(least(fitting, (like) => apart(like, pools.get(countOf(like))!))),
        ...(unlike.length > 1
          ? fitting
              .filter(
                (like) =>
                  countOf(like) === countOf(first) &&
                  Math.abs(like.mean - scale * sum(unlike.map(({ mean }) => mean))) < 1e-3 * Math.abs(like.mean),
              )
              .map(closest)
          : []),
      ];
      const other = least(
        found.filter((one) => one !== undefined),
        ({ error }) => error,
      );
      if (!best || (other && other.error < 1e-3)) best = other;
    }
    if (!best) return this.unguided(key, pieces, unlike, known);
    const { like, error } = best;
    const row =
      best.row.sketch.length > 0
        ? best.row
        : { ...((await this.inOrder(best.row, unlike, like, error)) ?? best.row), rank: undefined };
    if (error < 0.01) this.settled.set(first.tensor, row);
    return row;
  }

  private async inOrder(pool: Row, pieces: Piece[], like: Row, error: number): Promise<Row | undefined> {
    if (like.sketch.length === 0) return undefined;
    // Equal pieces, such as biases that start as zeros, may still be different parts.
    const parts =
      pieces.length === 1 ? Array.from({ length: countOf(like) / countOf(pieces[0]!) }, () => pieces[0]!) : pieces;
    const values: TensorSource[] = [];
    for (const piece of parts) {
      const own = await Arranger.valuesOf(piece, () =>
        this.ranks.find(({ rank }) => rank === piece.rank)!.tensor(this.step, piece),
      );
      if (!own) return undefined;
      values.push(own);
    }
    return this.arranger.arranged(
      pool,
      values,
      ACTIVATION_GRADIENTS.includes(pool.kind) ? this.gradientScale : 1,
      like,
      error,
    );
  }

  /** The other run has nothing of a size that the pieces can make. */
  private unguided(key: string, pieces: Piece[], unlike: Piece[], count: number | undefined): CombinedRow {
    const first = pieces[0]!;
    const { kind, shape } = first;
    const scale = ACTIVATION_GRADIENTS.includes(kind) && countOf(first) > 1 ? this.gradientScale : 1;
    const isReplica = count === undefined ? unlike.length === 1 || kind.startsWith('buffer') : count === countOf(first);
    if (
      kind === 'loss' ||
      (unlike.length > 1 && shape.length === 0) ||
      (isReplica &&
        kind === 'grad' &&
        distinct(this.piecesAt(key.replace('grad', 'update'))).length === 1 &&
        unlike.length > 1)
    )
      return {
        ...summed(
          pieces,
          pieces.map(() => this.lossTimes / pieces.length),
          first,
        ),
        rank: undefined,
      };
    if (isReplica) return { ...scaledRow(first, scale), file: '', rank: undefined };
    const size =
      count === undefined ? sum(unlike.map((piece) => piece.shape[0]!)) : (count / countOf(first)) * shape[0]!;
    return { ...scaledRow(pooled(pieces, [size, ...shape.slice(1)]), scale), rank: undefined };
  }
}
