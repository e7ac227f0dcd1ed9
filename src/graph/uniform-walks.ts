// Uniform random walks, many at a time. Each step of one walk waits for memory, but those of several can wait together.
import type { Compressed } from './links';

/** More walks than a processor has reads in flight, and few enough that their rows stay in its first cache. */
const MOST_AT_ONCE = 128;

/** Random numbers that can be looked at before they are used, so that unused ones go to the next caller. */
export class RandomStream {
  private ahead = new Float64Array(0);
  private start = 0;
  private end = 0;

  constructor(private readonly source: () => number) {}

  readonly next = (): number => (this.start < this.end ? this.ahead[this.start++]! : this.source());

  /** An array that begins with the next `count` numbers. */
  peek(count: number): Float64Array {
    const waiting = this.ahead.subarray(this.start, this.end);
    if (this.ahead.length < count) this.ahead = new Float64Array(count);
    const { ahead, source } = this;
    ahead.set(waiting);
    for (let at = waiting.length; at < count; at++) ahead[at] = source();
    [this.start, this.end] = [0, Math.max(count, waiting.length)];
    return ahead;
  }

  skip(count: number): void {
    this.start += count;
  }
}

/** Where each walk is, and where that node's list begins. */
const [NODES, STARTS] = [new Int32Array(MOST_AT_ONCE), new Int32Array(MOST_AT_ONCE)];

/** The reads that wait for memory have a loop of their own. The shorter it is, the more of them the processor starts at once. */
function gather(into: Int32Array, values: Int32Array, places: Int32Array, count: number): void {
  for (let at = 0; at < count; at++) into[at] = values[places[at]!]!;
}

/** Takes `count` walks from row `first` on. Returns how many of them come before the first that met a dead end. */
function walkTogether(
  rows: Int32Array,
  first: number,
  count: number,
  steps: Compressed[],
  draws: Float64Array,
): number {
  const [depth, width] = [steps.length, steps.length + 1];
  let whole = count;
  for (let walk = 0; walk < count; walk++) NODES[walk] = rows[(first + walk) * width]!;
  for (let step = 0; step < depth; step++) {
    const { offsets, neighbours } = steps[step]!;
    const column = first * width + step + 1;
    gather(STARTS, offsets, NODES, whole);
    for (let walk = 0; walk < whole; walk++) {
      const degree = offsets[NODES[walk]! + 1]! - STARTS[walk]!;
      if (degree > 0) STARTS[walk]! += (draws[walk * depth + step]! * degree) | 0;
      else rows[column + (whole = walk) * width] = -1;
    }
    gather(NODES, neighbours, STARTS, whole);
    for (let walk = 0; walk < whole; walk++) rows[column + walk * width] = NODES[walk]!;
  }
  return whole;
}

/**
 * Fills rows that begin with their node. A seed gives the walks that it would give one after another: a walk that ends early
 * uses fewer numbers, so those after it are taken again.
 */
export function fillUniformWalks(rows: Int32Array, steps: Compressed[], random: RandomStream): void {
  const [depth, width] = [steps.length, steps.length + 1];
  const total = rows.length / width;
  for (let first = 0, atOnce = 1; first < total;) {
    const count = Math.min(atOnce, total - first);
    const whole = walkTogether(rows, first, count, steps, random.peek(count * depth));
    random.skip(whole * depth);
    first += whole;
    atOnce = whole === count ? Math.min(2 * atOnce, MOST_AT_ONCE) : Math.max(whole, 1);
    if (whole === count) continue;
    const ended = rows.subarray(first * width, ++first * width);
    random.skip(ended.indexOf(-1) - 1);
    ended.fill(-1, ended.indexOf(-1));
  }
}
