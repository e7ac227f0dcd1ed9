// Makes one step of one process out of that step on all ranks. How each tensor is spread is mostly not recorded, so
// the reading that comes closest to the other run is taken: replicas, pieces side by side, a sum or a mean.
import { append, sum } from '../../src/collections';
import type { RunRank } from '../../src/run/reader';
import type { Row, RowKind } from '../../src/run/row';
import type { TensorSource } from '../../src/tensor/source';
import { countOf, estimatePair, statisticsError, type CombinedRow } from '../model/pair';
import { withAppliedGradients } from '../pairing/conventions';
import { Arranger } from './arrange';
import { areReplicas, assembled, distinct } from './pieces';
import { Spread, type Division, type Piece } from './spread';

/** The ranks do not run the same layers, as under pipeline parallelism. */
export class UnlikeRanks extends Error {}

/** A reading this close is the right one. One that is further may have been held against the wrong row. */
const CLOSE = 0.01;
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

const ofKind = <T extends Row>(rows: readonly T[], kind: RowKind): T[] => rows.filter((row) => row.kind === kind);
const lossOf = (rows: readonly Row[]): number => sum(ofKind(rows, 'loss').map(({ mean }) => mean));
const least = <T>(items: T[], size: (item: T) => number): T | undefined =>
  items.map((item) => ({ item, size: size(item) })).sort((x, y) => x.size - y.size || 0)[0]?.item;

function divisionOf(all: Row[][], wanted: number): Division {
  const [batches = [], losses = []] = (['batch', 'loss'] as const).map((kind) =>
    all.flatMap((rows) => ofKind(rows, kind).slice(0, 1)),
  );
  const [parts, mean] = [
    Math.max(distinct(batches.length > 0 ? batches : losses).length, 1),
    sum(all.map(lossOf)) / all.length,
  ];
  const sizes = batches.map(({ shape }) => shape[0] ?? 1);
  const lossTimes = Math.abs(parts * mean - wanted) < Math.abs(mean - wanted) ? parts : 1;
  return { parts, lossTimes, shares: sizes.map((size) => size / sum(sizes)) };
}

/** A script that reduces its gradients by hand has the whole ones only where the optimizer gets them. */
function withWholeGradients(all: Piece[][], other: readonly Row[], { parts, lossTimes }: Division): Piece[][] {
  const areReduced = areReplicas(all.map((rows) => ofKind(rows, 'grad')));
  const lossRatio = (lossTimes * sum(all.map(lossOf))) / all.length / lossOf(other);
  const isScaled = Number.isFinite(lossRatio) && Math.abs(lossRatio - 1) > 0.25;
  if (parts > 1 && !areReduced && !isScaled && ofKind(other, 'applied_grad').length === 0)
    return all.map(withAppliedGradients);
  // A rank has no such row where the optimizer got its gradient unchanged, as it does an empty shard.
  const changed = new Set(all.flatMap((rows) => ofKind(rows, 'applied_grad').map(({ name }) => name)));
  return all.map((rows) => {
    const own = new Set(ofKind(rows, 'applied_grad').map(({ name }) => name));
    const unchanged = ofKind(rows, 'grad').filter(({ name }) => changed.has(name) && !own.has(name));
    return [...rows, ...unchanged.map((row) => ({ ...row, kind: 'applied_grad' as const }))];
  });
}

interface Reading {
  like: Row;
  row: CombinedRow;
  error: number;
}

function closest(spread: Spread, like: Row): Reading {
  const readings = spread.readings(like).map((row) => ({ like, row, error: estimatePair(like, row).error }));
  return least(readings, ({ error }) => error)!;
}

export class StepCombiner {
  readonly division: Division;
  private readonly byRank: Map<string, Piece>[];
  private readonly twins: Map<string, Row>;
  /** The other run's rows by kind, and by kind and size. */
  private readonly byKind = new Map<string, Row[]>();
  /** Of each whole parameter. */
  private readonly counts = new Map<string, number>();
  private readonly settled = new Map<number, CombinedRow>();
  /** The outputs after which the ranks never agree again, so that nothing can have added them up. */
  private readonly unreduced: Set<number>;
  private readonly arranger = new Arranger();

  constructor(
    private readonly ranks: readonly RunRank[],
    private readonly step: number,
    other: readonly Row[] = [],
  ) {
    const all = ranks.map((one) => one.rows(step).map((row) => ({ ...row, rank: one.rank })));
    this.division = divisionOf(all, lossOf(other));
    this.byRank = withWholeGradients(all, other, this.division).map(keyed);
    const layoutOf = (rows: Map<string, Row>): string =>
      [...rows].flatMap(([key, { kind }]) => (kind === 'param' || kind === 'output' ? key : [])).join();
    if (new Set(this.byRank.map(layoutOf)).size > 1) throw new UnlikeRanks();
    this.twins = keyed(other);
    for (const row of other) for (const key of [row.kind, `${row.kind} ${countOf(row)}`]) append(this.byKind, key, row);
    const results = [...this.byRank[0]!].filter(([, { kind }]) => kind === 'output' || kind === 'loss');
    const lastCommon = results.findLastIndex(([key]) => distinct(this.piecesAt(key)).length === 1);
    this.unreduced = new Set(results.slice(lastCommon + 1).map(([, { tensor }]) => tensor));
  }

  private piecesAt(key: string): Piece[] {
    const pieces = this.byRank.flatMap((rows) => rows.get(key) ?? []);
    return pieces.some(({ shard }) => shard) ? (assembled(pieces) as Piece[]) : pieces;
  }

  async rows(): Promise<CombinedRow[]> {
    const [own, byKind] = [[...this.byRank[0]!], new Map<string, Row[]>()];
    for (const [, row] of own) append(byKind, row.kind, row);
    const places = new Map([...byKind.values()].flatMap((rows) => rows.map((row, at) => [row, at])));
    const result: CombinedRow[] = [];
    for (const [key, row] of own) {
      const { kind, name, slot, pass, call, parent, source, compute, tensor } = row;
      const theirs = this.byKind.get(kind);
      const inPlace = theirs?.length === byKind.get(kind)!.length ? theirs[places.get(row)!] : undefined;
      const drifts = kind === 'grad' && distinct(this.piecesAt(key.replace('grad', 'update'))).length > 1;
      const known = OF_PARAMETER.includes(kind) ? undefined : this.settled.get(tensor);
      const whole =
        known ??
        (await this.combined(
          new Spread(this.piecesAt(key), this.division, drifts || this.unreduced.has(tensor)),
          this.twins.get(key) ?? inPlace,
        ));
      if (kind === 'param') this.counts.set(name, countOf(whole));
      result.push({ ...whole, kind, name, class: row.class, slot, pass, call, parent, source, compute, tensor });
    }
    return result;
  }

  /** Where names are of no help: the best of the other run's rows whose statistics say that they may be the one. */
  private search(spread: Spread, counts: number[]): Reading | undefined {
    const candidates = counts.flatMap((count) => {
      const [rows = [], pool] = [this.byKind.get(`${spread.first.kind} ${count}`), spread.sideBySide([count])];
      const nearest = least(rows, (like) => statisticsError({ a: like, b: pool, distance: 0, error: 0 }));
      return rows.filter((like) => like === nearest || spread.maySumTo(like));
    });
    return least(
      candidates.map((like) => closest(spread, like)),
      ({ error }) => error,
    );
  }

  private async combined(spread: Spread, twin: Row | undefined): Promise<CombinedRow> {
    const { kind, name, tensor } = spread.first;
    const known = OF_PARAMETER.includes(kind) ? this.counts.get(name) : undefined;
    const counts = known === undefined ? spread.counts : [known];
    const named = twin && counts.includes(countOf(twin)) ? closest(spread, twin) : undefined;
    const found = named && named.error <= CLOSE ? undefined : this.search(spread, counts);
    const best = !named || (found && found.error < CLOSE / 10) ? found : named;
    if (!best) return spread.unguided(known);
    const row = best.row.sketch.length > 0 ? best.row : ((await this.inOrder(spread, best)) ?? best.row);
    if (best.error < CLOSE) this.settled.set(tensor, row);
    return row;
  }

  private async inOrder({ first, unlike, scale }: Spread, { row, like, error }: Reading): Promise<Row | undefined> {
    if (like.sketch.length === 0) return undefined;
    // Equal pieces, such as biases that start as zeros, may still be different parts.
    const parts = unlike.length > 1 ? unlike : Array.from({ length: countOf(like) / countOf(first) }, () => first);
    const values: TensorSource[] = [];
    for (const piece of parts) {
      const holder = this.ranks.find(({ rank }) => rank === piece.rank)!;
      const own = await Arranger.valuesOf(piece, () => holder.tensor(this.step, piece));
      if (!own) return undefined;
      values.push(own);
    }
    return this.arranger.arranged(row, values, scale, like, error);
  }
}
