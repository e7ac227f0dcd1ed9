// Attention as a formula with settings, computed for a few queries. attention.ts fits the settings to each run.
export interface Mask {
  name: string;
  /** What it adds to a score. */
  at(sequence: number, head: number, query: number, key: number): number;
}

export interface Bias {
  name: string;
  /** What it adds to a score. */
  at(score: { sequence: number; head: number; heads: number; query: number; key: number }): number;
}

/** What attention starts from. Queries, keys and values have the axes batch, position and width. */
export interface AttentionInputs {
  queries: ArrayLike<number>;
  keys: ArrayLike<number>;
  values: ArrayLike<number>;
  queryLength: number;
  keyLength: number;
  width: number;
  keyWidth: number;
  /** Rotary tables that the module was given, by position and column. */
  table?: { cos: ArrayLike<number>; sin: ArrayLike<number>; width: number };
}

export interface AttentionSettings {
  headSize: number;
  /** How a fused projection is read: as all queries, keys and values in turn, or head by head. */
  fused: 'in three blocks' | 'head by head';
  /** Whether the heads are split off, or joined again, by a reshape that lacks its transpose. */
  splitByView: boolean;
  joinedByView: boolean;
  /** Whether key-value heads repeat as 0 1 0 1, and not as 0 0 1 1. */
  tiled: boolean;
  /** Undefined for 1 / √headSize. */
  scale?: number;
  /** Infinity for none. */
  cap: number;
  mask?: Mask;
  bias?: Bias;
  biasFactor: number;
  causal: boolean;
  /** The score of a hidden key. */
  fill: number;
  /** How many keys back a query sees, itself included. */
  window: number;
  pairing: 'none' | 'halves' | 'neighbours';
  direction: 1 | -1;
  /** The rotary base, or how the given table is read: column by column, or one column for each pair. */
  angles: number | 'columns' | 'pairs';
  positionFactor: number;
  /** The share of each head that is rotated. */
  rotated: number;
}

/** A query, and the head that holds a column of the result. */
export interface Probe {
  sequence: number;
  position: number;
  column: number;
  /** If given, the probe reads the weight that this head gives to this key, and not the result. */
  key?: number;
}

// The formula runs millions of times, and a global such as Math or Infinity is slow to look up in a sandbox such as Jest's.
const { exp, floor, max, tanh } = Math;
const HIDDEN = -Infinity;

export const scaleOf = ({ scale, headSize }: AttentionSettings): number => scale ?? headSize ** -0.5;

/** Returns a function that rotates one head's vector for a position. */
function rotation(
  { table, keyLength }: AttentionInputs,
  settings: AttentionSettings,
): (head: Float64Array, position: number) => Float64Array {
  const { pairing, direction, angles, headSize, rotated, positionFactor } = settings;
  const half = Math.floor((headSize * rotated) / 2);
  if (pairing === 'none') return (head) => head;
  const [cos, sin] = [new Float64Array(keyLength * 2 * half), new Float64Array(keyLength * 2 * half)];
  const partners = new Int32Array(2 * half);
  for (let column = 0; column < 2 * half; column++) {
    const isFirst = pairing === 'halves' ? column < half : column % 2 === 0;
    const pair = pairing === 'halves' ? column % half : column >> 1;
    partners[column] = column + (pairing === 'halves' ? half : 1) * (isFirst ? 1 : -1);
    const frequency = typeof angles === 'number' ? positionFactor * angles ** (-pair / half) : undefined;
    for (let position = 0; position < keyLength; position++) {
      const given = position * (table?.width ?? 0) + (angles === 'pairs' ? pair : column);
      const at = position * 2 * half + column;
      cos[at] = frequency === undefined ? table!.cos[given]! : Math.cos(position * frequency);
      sin[at] =
        (isFirst ? -direction : direction) *
        (frequency === undefined ? table!.sin[given]! : Math.sin(position * frequency));
    }
  }
  const turned = new Float64Array(headSize);
  return (head, position) => {
    turned.set(head);
    for (let column = 0, at = position * 2 * half; column < 2 * half; column++, at++)
      turned[column] = head[column]! * cos[at]! + head[partners[column]!]! * sin[at]!;
    return turned;
  };
}

/** The element of attention's result at each probe. */
export function attend(inputs: AttentionInputs, settings: AttentionSettings, probes: readonly Probe[]): number[] {
  const { queryLength, keyLength, width, keyWidth } = inputs;
  const { headSize, cap, mask, bias, biasFactor, causal, window } = settings;
  const [rotate, scale, sharedHeads] = [rotation(inputs, settings), scaleOf(settings), keyWidth / headSize];
  const heads = width / headSize;
  const parts = [inputs.queries, inputs.keys, inputs.values];
  const vector = new Float64Array(headSize);
  const { fill, splitByView } = settings;
  const isCapped = cap !== Infinity;
  const isByHead = settings.fused === 'head by head';
  /** One head of a token's query (part 0), key (1) or value (2). */
  const read = (part: number, token: number, head: number): Float64Array => {
    const length = part === 0 ? queryLength : keyLength;
    const own = part === 0 ? width : keyWidth;
    const inFused = (3 * head + part) * headSize;
    const source = parts[isByHead ? floor(inFused / width) : part]!;
    const start = isByHead ? token * width + (inFused % width) : token * own + head * headSize;
    const position = token % length;
    const from = splitByView ? (token - position) * own + (head * length + position) * headSize : start;
    for (let k = 0; k < headSize; k++) vector[k] = source[from + k]!;
    return vector;
  };
  const [query, scores] = [new Float64Array(headSize), new Float64Array(keyLength)];
  return probes.map(({ sequence, column, position: row, key: weighed }) => {
    const slot = floor((row * width + column) / headSize);
    const head = settings.joinedByView ? floor(slot / queryLength) : floor(column / headSize);
    const position = settings.joinedByView ? slot % queryLength : row;
    const shared = settings.tiled ? head % sharedHeads : floor((head * keyWidth) / width);
    query.set(rotate(read(0, sequence * queryLength + position, head), position));
    const scoreAt = (at: number): number => {
      const added = mask?.at(sequence, head, position, at) ?? 0;
      if ((causal && at > position) || position - at >= window || added === HIDDEN) return fill;
      const key = rotate(read(1, sequence * keyLength + at, shared), at);
      let product = 0;
      for (let k = 0; k < headSize; k++) product += query[k]! * key[k]!;
      const score = isCapped ? cap * tanh((product * scale) / cap) : product * scale;
      return score + added + biasFactor * (bias?.at({ sequence, head, heads, query: position, key: at }) ?? 0);
    };
    let top = HIDDEN;
    for (let at = 0; at < keyLength; at++) {
      scores[at] = scoreAt(at);
      top = max(top, scores[at]!);
    }
    let [total, mixed] = [0, 0];
    for (let at = 0; at < keyLength; at++) {
      const weight = exp(scores[at]! - top);
      total += weight;
      if (weighed !== undefined) mixed += at === weighed ? weight : 0;
      else if (weight > 0) mixed += weight * read(2, sequence * keyLength + at, shared)[column % headSize]!;
    }
    return mixed / total || 0;
  });
}
