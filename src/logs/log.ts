// What is taken from a training log of any kind.
import { EPOCH, SeriesBuilder, type Series } from './series';

const MAX_POINTS = 1 << 18;
/** Of each weight's norm, only so many steps of so many weights are kept. */
const MAX_LOCAL_STEPS = 64;
const MAX_WEIGHTS = 20_000;

/** `total` is a loss that includes `aux`, the auxiliary losses; `loss` is the language-model loss where both are known. */
export type Quantity = 'loss' | 'total' | 'aux' | 'globalNorm' | 'lr' | 'overflow';

export interface Log {
  /** Such as "Megatron-LM". */
  dialect: string;
  series: Partial<Record<Quantity, Series>>;
  /** Each weight's gradient norm. */
  localNorms: Map<string, Series>;
  /** Whether its `loss` may include auxiliary losses. */
  includesAux?: boolean;
  /**
   * How its steps are numbered, if not from 1 through the whole run: by epoch and step, by epoch and sample, by
   * epoch alone, or by the lines themselves.
   */
  counts?: 'epochs' | 'samples' | 'whole epochs' | 'lines';
  /** Steps, or samples, in an epoch. */
  perEpoch?: number;
  /** Megatron's argument block. */
  arguments?: Map<string, string>;
  notes: string[];
}

export type Reading = Partial<Record<Quantity, string>>;

export const keyOf = (epoch: number, step: number): number => epoch * EPOCH + step;

export class LogBuilder {
  counts?: Log['counts'];
  perEpoch?: number;
  /** Lets a dialect remember something from one line to the next. */
  readonly memory: { epoch?: number; step?: number; lines: number; closed?: boolean } = { lines: 0 };
  private readonly series = new Map<Quantity, SeriesBuilder>();
  private readonly localNorms = new Map<string, SeriesBuilder>();

  constructor(readonly traits: { name: string; means?: boolean; includesAux?: boolean; replaces?: boolean }) {}

  get size(): number {
    return Math.max(
      ...(['loss', 'globalNorm', 'lr'] as const).map((name) => this.series.get(name)?.count ?? 0),
      this.localNorms.size && 1,
    );
  }

  add(key: number, reading: Reading): void {
    if (!(key >= 0 && Number.isSafeInteger(key))) return;
    for (const quantity in reading) {
      const [name, text] = [quantity as Quantity, reading[quantity as Quantity]];
      if (text === undefined) continue;
      if (!this.series.has(name)) this.series.set(name, new SeriesBuilder(MAX_POINTS));
      this.series.get(name)!.add(key, text, this.traits.replaces);
    }
  }

  addLocalNorm(key: number, weight: string, text: string): void {
    // A slice of a line would keep the whole chunk that it was read in.
    if (!this.localNorms.has(weight) && this.localNorms.size < MAX_WEIGHTS)
      this.localNorms.set(Buffer.from(weight).toString(), new SeriesBuilder(Infinity));
    const series = this.localNorms.get(weight);
    if (series && series.count < MAX_LOCAL_STEPS) series.add(key, text);
  }

  build(): Log {
    const { name: dialect, means = false, includesAux } = this.traits;
    const built = [...this.series]
      .filter(([, { count }]) => count > 0)
      .map(([name, one]) => [name, one.build(means && ['loss', 'total', 'aux'].includes(name))] as const);
    // A norm that is not computed is printed as NaN.
    const series = built.filter(
      ([name, { values }]) => name !== 'globalNorm' || !Array.prototype.every.call(values, Number.isNaN),
    );
    const { thinning = 0, restarts = 0, averaged } = this.series.get('loss') ?? {};
    const notes = [
      thinning > 0 && `it is so long that only one step in ${2 ** thinning} is compared`,
      restarts > 0 &&
        `its steps go back ${restarts === 1 ? 'once' : `${restarts} times`}; the last value of each is used`,
      averaged && 'neighbouring lines give one step several losses, which are averaged as those of ranks',
    ].filter((note) => typeof note === 'string');
    const localNorms = new Map([...this.localNorms].map(([name, one]) => [name, one.build(false)]));
    const { counts, perEpoch } = this;
    return {
      dialect,
      series: Object.fromEntries(series),
      localNorms,
      includesAux: includesAux && !this.series.has('total'),
      counts,
      perEpoch,
      notes,
    };
  }
}

/** A way of printing a training log line by line. */
export interface Dialect {
  name: string;
  /** Its losses are means over the logging interval. */
  means?: boolean;
  includesAux?: boolean;
  /** It prints a step again to correct it. */
  replaces?: boolean;
  /** Returns whether the line is one of its own, even if it holds nothing to keep. */
  read(line: string, log: LogBuilder): boolean;
}

export const NUMBER = String.raw`[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?|[nN]a[nN]|[iI]nf(?:inity)?)`;

/** Finds the number after a label. Brackets and quotes around it are passed over. */
export function field(label: string, flags = ''): (line: string) => string | undefined {
  const pattern = new RegExp(String.raw`${label}\s{0,40}(?:tensor)?[[('"]{0,2}\s{0,40}(${NUMBER})`, flags);
  return (line) => pattern.exec(line)?.[1];
}
