// Two ways to match up the items of two lists by a score, where a pair is worth making if its score is above 0.

/** The least number of places by which an item may be shifted from where the lengths alone would put it. */
const BAND = 64;
const MAX_BAND = 640;

/** The best matching that keeps both orders. An item without a partner shifts nothing. */
export function alignInOrder<T>(a: readonly T[], b: readonly T[], score: (x: T, y: T) => number): [T, T][] {
  if (a.length === 0 || b.length === 0) return [];
  const band = Math.min(BAND + Math.abs(a.length - b.length), MAX_BAND) + Math.ceil(b.length / a.length);
  const enum Move {
    SkipA,
    SkipB,
    Pair,
  }
  const starts = a.map((_, i) => Math.max(0, Math.floor((i * b.length) / a.length) - band));
  const moves: Uint8Array[] = [];
  // best[j] is the best total for the items of a so far and the first j of b.
  const best = new Float64Array(b.length + 1);
  let reached = 0;
  a.forEach((x, i) => {
    const start = starts[i]!;
    const end = Math.min(b.length, start + 2 * band + 1);
    best.fill(best[reached]!, reached + 1, end + 1);
    reached = end;
    const row = (moves[i] = new Uint8Array(end - start));
    let diagonal = best[start]!;
    for (let j = start; j < end; j++) {
      const gain = score(x, b[j]!);
      const [above, left, paired] = [best[j + 1]!, best[j]!, gain > 0 ? diagonal + gain : -1];
      diagonal = above;
      best[j + 1] = Math.max(above, left, paired);
      row[j - start] = above === best[j + 1] ? Move.SkipA : left === best[j + 1] ? Move.SkipB : Move.Pair;
    }
  });
  const pairs: [T, T][] = [];
  for (let i = a.length - 1, j = b.length - 1; i >= 0 && j >= 0;) {
    const offset = j - starts[i]!;
    const move: Move = offset < 0 ? Move.SkipA : (moves[i]![offset] ?? Move.SkipB);
    if (move === Move.Pair) pairs.push([a[i]!, b[j]!]);
    if (move !== Move.SkipB) i--;
    if (move !== Move.SkipA) j--;
  }
  return pairs.reverse();
}

/** Beyond this many candidate pairs, matching out of order is not tried. */
const MAX_CANDIDATES = 4_000_000;

/** Takes the best pair first, in any order. Of equally good pairs, the earlier items go together. */
export function matchBest<T>(a: readonly T[], b: readonly T[], score: (x: T, y: T) => number): [T, T][] {
  if (a.length * b.length > MAX_CANDIDATES) return [];
  const candidates: { x: T; y: T; gain: number }[] = [];
  for (const x of a) {
    for (const y of b) {
      const gain = score(x, y);
      if (gain > 0) candidates.push({ x, y, gain });
    }
  }
  const [chosen, taken] = [new Map<T, T>(), new Set<T>()];
  for (const { x, y } of candidates.sort((p, q) => q.gain - p.gain)) {
    if (chosen.has(x) || taken.has(y)) continue;
    chosen.set(x, y);
    taken.add(y);
  }
  return a.flatMap((x) => (chosen.has(x) ? [[x, chosen.get(x)!] as [T, T]] : []));
}
