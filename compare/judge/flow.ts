// Follows one pass, forward or backward: how much error each tensor may pass on, and which differences can reach the
// code that runs next. Code between layers is not recorded, so it is taken to read everything in its scope: the inputs
// of the call that it belongs to, and the results of the calls before it there.
import { norm } from '../../src/collections';
import { countOf, type Pair } from '../model/pair';
import { isProof, originOf } from './blame';
import { isOnlyInPadding, type Observation } from './observation';

/** After a fault every tensor differs. A scope keeps the earliest of them, and the latest. */
const MOST_IN_SCOPE = 16;

export interface Carried {
  /** The error that later tensors may inherit. A difference that may be one of form is not part of it. */
  error: number;
  /** Those of the tensors that are beyond their limits. */
  differences: Observation[];
}

/** Two tensors' numbers below this fit into one, which is a much quicker key than a text. */
const SMALL_NUMBER = 2 ** 26;

const isSmall = (number: number): boolean => number >= 0 && number < SMALL_NUMBER && Number.isInteger(number);
const keyOf = ({ a, b }: Pair): number | string =>
  isSmall(a.tensor) && isSmall(b.tensor) ? a.tensor * SMALL_NUMBER + b.tensor : `${a.tensor} ${b.tensor}`;

/** Whether most of the error in `later` is that of `earlier`, element by element. Sketches are linear, so they show it. */
function holdsErrorOf(later: Pair, earlier: Pair): boolean {
  if (later.mismatch ?? earlier.mismatch ?? later.statistical ?? earlier.statistical) return false;
  if (countOf(later.a) !== countOf(earlier.a)) return false;
  const [x, y] = [later, earlier].map(({ a, b }) => Array.from(a.sketch, (value, at) => b.sketch[at]! - value));
  return norm(x!.map((gap, at) => gap - y![at]!)) < norm(x!) / 2;
}

export class Flow {
  /** The largest error passed on so far: what code between layers may have been given. */
  level = 0;
  private blur = 0;
  private readonly tensors = new Map<number | string, { error: number; difference?: Observation }>();
  private readonly scopes: Observation[][] = [[]];
  /** The differences that went into something which came out the same on both sides, and those that descend from them. */
  private readonly vanished = new Set<Observation>();

  /** Whether the pair's two tensors have been judged together before. */
  knows(pair: Pair): boolean {
    return this.tensors.has(keyOf(pair));
  }

  differenceIn(pair: Pair | undefined): Observation | undefined {
    return pair && this.tensors.get(keyOf(pair))?.difference;
  }

  /** What some tensors carry together. Beyond the first, a difference that has vanished once is left out. */
  across(pairs: (Pair | undefined)[]): Carried {
    const carried: Carried = { error: 0, differences: [] };
    let isFirst = true;
    for (const pair of pairs) {
      const known = pair && this.tensors.get(keyOf(pair));
      if (!known) continue;
      const { error, difference } = known;
      if (error > carried.error) carried.error = error;
      if (difference && (isFirst || this.isLive(difference))) carried.differences.push(difference);
      isFirst = false;
    }
    return carried;
  }

  /** Whether a difference has not been seen to vanish. */
  isLive(difference: Observation): boolean {
    return !this.vanished.has(originOf(difference));
  }

  /** Takes in a judged tensor. `isNoise` is for one that is noise itself, whose relative error says nothing of its neighbours. */
  settle(observation: Observation, isNoise = false): void {
    const { pair, within } = observation;
    if (within) {
      // One estimate of what statistics hide may be small by chance, so the largest so far is taken.
      if (pair.blur !== undefined && !isNoise) this.blur = Math.max(this.blur, pair.blur);
      const error = pair.blur === undefined || isNoise ? pair.error : Math.max(pair.error, this.blur);
      this.tensors.set(keyOf(pair), { error });
      if (!isNoise) this.level = Math.max(this.level, error);
      return;
    }
    // Error that is known to be real is passed on like any other, so that what inherits it raises no second alarm.
    if (isProof(observation) && !pair.mismatch) this.level = Math.max(this.level, pair.error);
    else if (isOnlyInPadding(observation)) this.level = Math.max(this.level, pair.usedError!);
    this.tensors.set(keyOf(pair), { error: this.level, difference: observation });
    this.vanished.delete(originOf(observation));
    this.bringIntoScope([observation]);
  }

  bringIntoScope(differences: Observation[]): void {
    const scope = this.scopes.at(-1)!;
    for (const difference of differences) if (!scope.includes(difference)) scope.push(difference);
    if (scope.length > MOST_IN_SCOPE) {
      const live = scope.filter((one) => this.isLive(one));
      live.splice(MOST_IN_SCOPE / 2, live.length - MOST_IN_SCOPE);
      this.scopes[this.scopes.length - 1] = live;
    }
  }

  /** The differences that the code running now can read. */
  inScope(): Observation[] {
    return this.scopes.at(-1)!.filter((difference) => this.isLive(difference));
  }

  /**
   * The differences in scope that have vanished on one path, and whose very error `value` holds all the same. A norm
   * removes a wrong factor from a block's input, but the residual connection passes it on.
   */
  reappearingIn(value: Pair): Observation[] {
    return this.scopes.at(-1)!.filter((difference) => !this.isLive(difference) && holdsErrorOf(value, difference.pair));
  }

  /** Begins a call that was given `differences`. */
  enter(differences: Observation[]): void {
    this.scopes.push([]);
    this.bringIntoScope(differences);
  }

  /** Ends it. Returns the differences that were in its scope. */
  leave(): Observation[] {
    const inside = this.inScope();
    this.scopes.pop();
    return inside;
  }

  /** Something that was computed from these came out the same on both sides. */
  vanish(differences: readonly Observation[]): void {
    for (const difference of differences) this.vanished.add(originOf(difference));
  }
}
