// Bounds a weighted sum of entries by putting in their lines, from the latest label back to the inputs (as CROWN does).
// Terms that meet at one entry cancel there, which intervals alone cannot see.
import { ROUNDING, ROUNDING_64, TINY, type Bounded, type Side, type Term } from './bounded';

/** The labels inside a program may together take this many times the steps allowed for one. */
const LABELS_IN_FULL = 8;
/** More roundings of float64 than a step of the work makes. */
const STEP_ROUNDINGS = 32;

/** The part of a sum that lies in one label. */
class Share {
  readonly factors: Float64Array;
  readonly entries: number[] = [];
  private readonly listed: Uint8Array;

  constructor(readonly label: Bounded) {
    [this.factors, this.listed] = [new Float64Array(label.size), new Uint8Array(label.size)];
  }

  add(at: number, factor: number): void {
    if (!this.listed[at]) this.entries.push(at);
    this.listed[at] = 1;
    this.factors[at]! += factor;
  }

  /** Its upper bound by intervals. */
  most(): number {
    const { factors, entries } = this;
    const { lower, upper } = this.label;
    let total = 0;
    for (let k = 0; k < entries.length; k++) {
      const at = entries[k]!;
      total += Math.max(factors[at]! * lower[at]!, factors[at]! * upper[at]!);
    }
    return total;
  }

  clear(): void {
    for (const at of this.entries) this.factors[at] = this.listed[at] = 0;
    this.entries.length = 0;
  }
}

export class Tightener {
  /** While it is set, `tighten` does nothing. */
  paused = false;
  private spent = 0;
  private readonly shares = new WeakMap<Bounded, Share>();
  private readonly tightened = new WeakSet<Bounded>();

  // The sum that is being bounded: its shares by serial number, and its constant part.
  private readonly open: Share[] = [];
  private latest?: Share;
  private constant = 0;
  /** The size of all that was added up, which bounds the rounding of this calculation. */
  private scale = 0;
  private factor = 1;
  private metProduct = false;

  /** `effort` is the number of steps for one label. */
  constructor(private readonly effort: number) {}

  /** Makes the full effort available again. */
  renew(): void {
    this.spent = 0;
  }

  /** The steps for each of `count` sums. */
  allowance(count: number): number {
    return Math.min(this.effort, LABELS_IN_FULL * this.effort - this.spent) / count;
  }

  /** Narrows the intervals of a label in place: all of them, or those that are `wanted`. */
  tighten(label: Bounded, wanted?: (at: number) => boolean): Bounded {
    if (this.paused || !label.ties.line || this.tightened.has(label) || this.allowance(1) <= 0) return label;
    if (!wanted) this.tightened.add(label);
    const entries: number[] = [];
    for (let at = 0; at < label.size; at++) if (label.radius(at) > 0 && (wanted?.(at) ?? true)) entries.push(at);
    const steps = this.allowance(2 * entries.length);
    for (const at of entries)
      for (const side of [1, -1] as const) label.narrow(at, side, side * this.most([[label, at, side]], steps));
    return label;
  }

  /** A lower bound on one entry minus another. */
  gap(a: Bounded, atA: number, b: Bounded, atB: number, steps: number): number {
    const reversed: Parameters<Term>[] = [
      [a, atA, -1],
      [b, atB, 1],
    ];
    return Math.max(a.lower[atA]! - b.upper[atB]!, -this.most(reversed, steps));
  }

  private readonly term: Term = (label, at, slope) => {
    if (typeof slope !== 'number') return this.rowOfTerms(label, at, slope);
    const factor = this.factor * slope;
    if (factor === 0) return;
    this.scale += Math.abs(factor) * label.magnitude(at);
    if (label.lower[at] === label.upper[at]) this.constant += factor * label.lower[at]!;
    else (this.latest?.label === label ? this.latest : this.opened(label)).add(at, factor);
  };

  /** The same as `term` for each, in a loop that is quick. */
  private rowOfTerms(label: Bounded, first: number, slopes: Float32Array): void {
    const { lower, upper } = label;
    const { factor } = this;
    const share = this.latest?.label === label ? this.latest : this.opened(label);
    let scale = 0;
    for (let k = 0, at = first; k < slopes.length; k++, at++) {
      const size = Math.abs(lower[at]!) + Math.abs(upper[at]!);
      if (size === 0) continue;
      scale += Math.abs(slopes[k]!) * size;
      share.add(at, factor * slopes[k]!);
    }
    this.scale += Math.abs(factor) * scale;
  }

  private opened(label: Bounded): Share {
    const share = this.shares.get(label) ?? this.shares.set(label, new Share(label)).get(label)!;
    if (!this.open.includes(share))
      this.open.splice(this.open.findLastIndex((other) => other.label.serial < label.serial) + 1, 0, share);
    return (this.latest = share);
  }

  /** Replaces a share by its label's lines. */
  private substitute({ label, entries, factors }: Share, flat: boolean): void {
    const { line, exact, product = false } = label.ties;
    this.metProduct ||= product;
    const rounds = !exact && label.dtype === 'float32';
    for (const at of entries) {
      const factor = (this.factor = factors[at]!);
      if (factor === 0) continue;
      const side: Side = factor > 0 ? 1 : -1;
      const offset = label.radius(at) === 0 || label.mayOverflow(at) ? undefined : line!(at, side, this.term, flat);
      const rounding = rounds && offset !== undefined ? ROUNDING * label.magnitude(at) + TINY : 0;
      const amount = factor * (offset ?? label.end(at, side)) + Math.abs(factor) * rounding;
      this.constant += amount;
      this.scale += Math.abs(amount);
    }
  }

  /** An upper bound on a sum. Neither choice of lines for products is always the better, so both are tried. */
  private most(terms: Parameters<Term>[], allowed: number): number {
    const limit = this.spent + allowed;
    const first = this.followBack(terms, allowed, false);
    return this.metProduct ? Math.min(first, this.followBack(terms, limit - this.spent, true)) : first;
  }

  /** The best of the bounds found on the way back. It is Infinity if the sum has ∞ or NaN in it. */
  private followBack(terms: Parameters<Term>[], allowed: number, flat: boolean): number {
    [this.constant, this.scale, this.factor, this.metProduct] = [0, 0, 1, false];
    for (const term of terms) this.term(...term);
    let [best, steps] = [Infinity, 0];
    for (;;) {
      let [bound, latestPart] = [this.constant, 0];
      for (const share of this.open) {
        bound += latestPart = share.most();
        steps += share.entries.length;
      }
      bound += (steps + 1) * STEP_ROUNDINGS * ROUNDING_64 * this.scale;
      if (bound < best) best = bound;

      const share = this.open.pop();
      this.latest = undefined;
      if (!share) break;
      const { line, cost: each = 2 } = share.label.ties;
      const cost = share.entries.length * each;
      if (line && steps + cost <= allowed && Number.isFinite(this.scale)) {
        this.substitute(share, flat);
        steps += cost;
      } else this.constant += latestPart;
      share.clear();
    }
    this.spent += steps;
    return best;
  }
}
