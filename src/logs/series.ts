// One quantity over the steps of a log, gathered in bounded memory, with the precision that it was printed in.

/** Values by step, in order. */
export interface Series {
  steps: ArrayLike<number>;
  values: ArrayLike<number>;
  /** Whether each value is the mean since the step logged before it. */
  mean: boolean;
  /** How far printing can have moved a value. */
  rounding(value: number): number;
}

/** Until steps are numbered through, an epoch counts for this many. */
export const EPOCH = 2 ** 32;
/** Thinning spares the first steps, where a divergence tells most. */
const SPARED = 1000;
const FLOAT32 = 2 ** -24;

export function parseValue(text: string): number | undefined {
  const value = Number(text);
  if (!Number.isNaN(value)) return text.trim() === '' ? undefined : value;
  return /^[+-]?nan$/i.test(text)
    ? NaN
    : /^[+-]?inf(inity)?$/i.test(text)
      ? text[0] === '-'
        ? -Infinity
        : Infinity
      : undefined;
}

export class SeriesBuilder {
  count = 0;
  /** Only one step in 2 to this power is kept, chosen by a hash, so that two logs keep the same ones. */
  thinning = 0;
  /** How often the steps went back. */
  restarts = 0;
  /** Whether neighbouring lines gave one step different values. */
  averaged = false;
  private keys: Float64Array = new Float64Array(16);
  private values: Float64Array = new Float64Array(16);
  private repeats = 1;
  private decimals = -Infinity;
  private digits = 0;
  private padded = false;

  constructor(public capacity: number) {}

  private keeps(key: number, value: number): boolean {
    return (
      this.thinning === 0 ||
      key <= SPARED ||
      Math.imul(key % EPOCH, 0x9e3779b1) >>> (32 - this.thinning) === 0 ||
      (!Number.isFinite(value) && this.count < this.capacity / 4)
    );
  }

  private notePrecision(text: string): void {
    const [, whole = '', fraction = '', exponent = '0'] = /^[+-]?(\d*)\.?(\d*)(?:e([+-]?\d+))?$/i.exec(text) ?? [];
    this.decimals = Math.max(this.decimals, fraction.length - Number(exponent));
    this.digits = Math.max(this.digits, (whole + fraction).replace(/^0+/, '').length);
    this.padded ||= fraction.length > 1 && fraction.endsWith('0');
  }

  /** With `replaces`, a step that is given twice in a row keeps its last value, not the mean. */
  add(key: number, text: string, replaces = false): void {
    const value = parseValue(text);
    if (value === undefined || !this.keeps(key, value)) return;
    if (Number.isFinite(value) && value !== 0 && (this.count < 10_000 || this.count % 64 === 0))
      this.notePrecision(text.trim());
    const last = this.count - 1;
    if (key === this.keys[last]) {
      const before = this.values[last]!;
      if (Object.is(before, value)) return;
      this.values[last] = replaces ? value : before + (value - before) / ++this.repeats;
      this.averaged ||= !replaces;
      return;
    }
    if (key < this.keys[last]!) this.restarts++;
    if (this.count === this.keys.length) this.grow();
    [this.keys[this.count], this.values[this.count++], this.repeats] = [key, value, 1];
  }

  private grow(): void {
    if (this.count >= this.capacity && this.thinning < 31) {
      const count = this.count;
      [this.count, this.thinning] = [0, this.thinning + 1];
      for (let at = 0; at < count; at++)
        if (this.keeps(this.keys[at]!, this.values[at]!))
          [this.keys[this.count], this.values[this.count++]] = [this.keys[at]!, this.values[at]!];
      if (this.count < 0.9 * count) return;
      this.compact();
      if (this.count < count) return;
    }
    const larger = (old: Float64Array): Float64Array => {
      const made = new Float64Array(2 * old.length);
      return (made.set(old), made);
    };
    [this.keys, this.values] = [larger(this.keys), larger(this.values)];
  }

  /** Puts the steps in order. One that was run again keeps its last value. */
  private compact(): void {
    if (this.restarts === 0) return;
    const [keys, values] = [this.keys.slice(0, this.count), this.values.slice(0, this.count)];
    const order = Int32Array.from(keys, (_, at) => at).sort((x, y) => keys[x]! - keys[y]! || x - y);
    this.count = 0;
    for (const [rank, at] of order.entries())
      if (keys[at] !== keys[order[rank + 1]!])
        [this.keys[this.count], this.values[this.count++]] = [keys[at]!, values[at]!];
  }

  build(mean: boolean): Series {
    this.compact();
    const [steps, values] = [this.keys.subarray(0, this.count), this.values.subarray(0, this.count)];
    // A few short numbers, such as a rate of 0.001, are more likely exact than rounded.
    const exact = this.digits <= 2 && !this.padded && new Set(values.subarray(0, 1000)).size < 20;
    const { decimals, digits } = this;
    const rounding = (value: number): number => {
      const printed = exact ? 0 : 0.5 * 10 ** Math.max(-decimals, Math.floor(Math.log10(Math.abs(value))) + 1 - digits);
      return printed + FLOAT32 * Math.abs(value);
    };
    return { steps, values, mean, rounding };
  }
}

export function exactSeries(values: ReadonlyMap<number, number>): Series {
  const steps = Float64Array.from(values.keys()).sort();
  return {
    steps,
    values: steps.map((step) => values.get(step)!),
    mean: false,
    rounding: (value) => FLOAT32 * Math.abs(value),
  };
}
