// Orders a graph's rows by their number of links. With one value a row, a reduction spends much of its time on the
// processor's wrong guesses of where each row ends; among rows of equal length it guesses right.
import { groupBy, type Links } from '../graph/links';

/** Rows are sorted within blocks of so many, so that the writes of the results stay in the cache. */
const BLOCK = 4096;
/** In longer rows one wrong guess hardly counts, so they are left in order. */
const MAX_DEGREE = 63;

export interface ByDegree {
  /** The k-th row is rows[k], and has the neighbours from offsets[k] up to offsets[k + 1]. */
  rows: Int32Array;
  offsets: Int32Array;
  neighbours: Int32Array;
}

const known = new WeakMap<Links, ByDegree>();

function sorted({ incoming, targetCount }: Links): ByDegree {
  const keys = new Int32Array(targetCount);
  for (let row = 0; row < targetCount; row++) {
    const degree = incoming.offsets[row + 1]! - incoming.offsets[row]!;
    keys[row] = Math.floor(row / BLOCK) * (MAX_DEGREE + 1) + Math.min(degree, MAX_DEGREE);
  }
  const rows = groupBy(keys, Math.ceil(targetCount / BLOCK) * (MAX_DEGREE + 1)).order;
  const [offsets, neighbours] = [new Int32Array(targetCount + 1), new Int32Array(incoming.neighbours.length)];
  for (let k = 0, next = 0; k < targetCount; k++) {
    for (let at = incoming.offsets[rows[k]!]!, end = incoming.offsets[rows[k]! + 1]!; at < end; at++)
      neighbours[next++] = incoming.neighbours[at]!;
    offsets[k + 1] = next;
  }
  return { rows, offsets, neighbours };
}

export function byDegree(links: Links): ByDegree {
  if (!known.has(links)) known.set(links, sorted(links));
  return known.get(links)!;
}
