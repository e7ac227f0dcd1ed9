// Links from the rows of one matrix to the rows of another: what edges, segments and sparse matrices have in common.

/** The links grouped by the row they lead to, each group in the links' order. */
export interface Compressed {
  /** Row r has the entries from offsets[r] up to offsets[r + 1]. */
  offsets: Int32Array;
  /** Which link each entry is. */
  links: Int32Array;
  /** The row it comes from. */
  neighbours: Int32Array;
}

export function range(count: number): Int32Array {
  const values = new Int32Array(count);
  for (let i = 0; i < count; i++) values[i] = i;
  return values;
}

export function take(values: Int32Array, indices: Int32Array): Int32Array {
  const result = new Int32Array(indices.length);
  for (let i = 0; i < indices.length; i++) result[i] = values[indices[i]!]!;
  return result;
}

export function joined(...parts: Int32Array[]): Int32Array {
  const result = new Int32Array(parts.reduce((count, part) => count + part.length, 0));
  parts.reduce((offset, part) => (result.set(part, offset), offset + part.length), 0);
  return result;
}

/** A stable counting sort of positions by their key. Negative keys are left out. */
export function groupBy(keys: Int32Array, count: number): { offsets: Int32Array; order: Int32Array } {
  const offsets = new Int32Array(count + 1);
  for (let i = 0; i < keys.length; i++) if (keys[i]! >= 0) offsets[keys[i]! + 1]!++;
  for (let key = 0; key < count; key++) offsets[key + 1]! += offsets[key]!;
  const [next, order] = [offsets.slice(), new Int32Array(offsets[count]!)];
  for (let i = 0; i < keys.length; i++) if (keys[i]! >= 0) order[next[keys[i]!]!++] = i;
  return { offsets, order };
}

/** Link k leads from row sources[k] to row targets[k]. The caller has checked the ranges, and changes neither array. */
export class Links {
  #compressed?: Compressed;
  #reversed?: Links;

  constructor(
    readonly sources: Int32Array,
    readonly targets: Int32Array,
    readonly sourceCount: number,
    readonly targetCount: number,
  ) {}

  /** Row k belongs to segment ids[k]. */
  static segments(ids: Int32Array, count: number): Links {
    return new Links(range(ids.length), ids, ids.length, count);
  }

  get count(): number {
    return this.sources.length;
  }

  get incoming(): Compressed {
    if (!this.#compressed) {
      const { offsets, order } = groupBy(this.targets, this.targetCount);
      this.#compressed = { offsets, links: order, neighbours: take(this.sources, order) };
    }
    return this.#compressed;
  }

  /** The same links in the same order, each turned round. */
  get reversed(): Links {
    if (!this.#reversed) {
      this.#reversed = new Links(this.targets, this.sources, this.targetCount, this.sourceCount);
      this.#reversed.#reversed = this;
    }
    return this.#reversed;
  }

  /** How many links lead to each row. */
  degrees(): Int32Array {
    const { offsets } = this.incoming;
    return offsets.subarray(1).map((end, row) => end - offsets[row]!);
  }
}
