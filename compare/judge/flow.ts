// Follows error along one pass, forward or backward: how much each tensor may be trusted to carry, and which suspect
// a tensor that differs descends from.
import { largest } from '../../src/collections';
import { countOf, GROSS, hasPermutedShape, statisticsError, type Pair } from '../model/pair';
import type { Call } from '../model/step-tree';
import type { Entry } from './ledger';

export interface Carried {
  /** The error that later tensors may inherit. An unconfirmed suspect's own error is not part of it. */
  error: number;
  suspect?: Entry;
}

/** Whether a difference is of the kind that another form of the same tensor would give. */
export function isGross({ pair, check }: Entry): boolean {
  return pair.error >= Math.max(GROSS, check.limit) || !pair.a.dtype.includes('float');
}

function isInside(call: Call | undefined, ancestor: Call): boolean {
  return call !== undefined && (call === ancestor || isInside(call.parent, ancestor));
}

export class Flow {
  /** The largest error accepted so far: what code between layers may have been given. */
  level = 0;
  /** The latest suspect whose difference has not been seen to vanish. */
  live?: Entry;
  private liveCount = 0;
  private blur = 0;
  private readonly carried = new Map<string, Carried>();

  private static key({ a, b }: Pair): string {
    return `${a.tensor} ${b.tensor}`;
  }

  /** What is known of the pair's two tensors, if they have been judged together before. */
  of(pair: Pair | undefined): Carried | undefined {
    const carried = pair && this.carried.get(Flow.key(pair));
    return carried?.suspect?.outcome && !pair?.mismatch ? { ...carried, error: pair!.error } : carried;
  }

  /** The largest error in some pairs, and the first suspect among them. */
  across(pairs: (Pair | undefined)[]): Carried {
    const known = pairs.flatMap((pair) => this.of(pair) ?? []);
    return { error: largest(known.map(({ error }) => error)), suspect: known.find(({ suspect }) => suspect)?.suspect };
  }

  /**
   * Takes in a judged tensor. `upstream` is the suspect that its inputs carried. `quiet` is for a tensor that is
   * noise itself, whose relative error says nothing of its neighbours.
   */
  settle(entry: Entry, upstream: Entry | undefined, quiet = false): void {
    const { pair } = entry;
    if (entry.within) {
      // One estimate of what statistics hide may be small by chance, so the largest so far is taken.
      const error =
        pair.blur === undefined || quiet
          ? pair.error
          : Math.max(pair.error, (this.blur = Math.max(this.blur, pair.blur)));
      this.carried.set(Flow.key(pair), { error });
      if (!quiet) this.level = Math.max(this.level, error);
      return;
    }
    if (upstream && !this.isFresh(entry, upstream)) entry.origin = upstream;
    this.carried.set(Flow.key(pair), { error: this.level, suspect: entry.origin });
    if (entry.origin?.outcome && !pair.mismatch) this.level = Math.max(this.level, pair.error);
    this.live = entry.origin;
    this.liveCount = countOf(pair.a);
  }

  /** Whether a difference cannot be the suspect's: it is far smaller, or the suspect merely has its axes in another order. */
  private isFresh(entry: Entry, suspect: Entry): boolean {
    if (suspect.outcome) return false;
    const onlyReordered = (one: Entry): boolean => statisticsError(one.pair) <= one.check.limit;
    if (hasPermutedShape(suspect.pair) && onlyReordered(suspect)) return !onlyReordered(entry);
    return isGross(suspect) && entry.check.between !== undefined && entry.pair.error < GROSS / 10;
  }

  /** `suspect` went into something that came out the same on both sides. */
  clear(suspect: Entry | undefined): void {
    if (suspect === this.live) this.live = undefined;
  }

  /** A call came out the same on both sides, whatever happened inside it. */
  clearWithin(call: Call): void {
    if (isInside(this.live?.call?.a, call)) this.live = undefined;
  }

  /** Code between layers made a tensor that agrees: if it has the size of the last one that did not, it is that one. */
  clearIfRestored(pair: Pair): void {
    if (countOf(pair.a) === this.liveCount) this.live = undefined;
  }
}
