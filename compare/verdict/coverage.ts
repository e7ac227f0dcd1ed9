// Counts what was paired over all steps, and decides whether that is enough to give a verdict on.
import { sum } from '../../src/collections';
import { countOf } from '../model/pair';
import type { Coverage, Gap } from '../model/result';
import type { StepPair } from '../model/step-pair';
import type { StepTree } from '../model/step-tree';
import { obstacle, PAIR_BY_MAP } from './account';
import { coverageOf } from './summary';

/** With less than this share of a model paired, agreement says too little. */
const ENOUGH_TO_AGREE = 0.5;
/** With less than this, so does disagreement: the runs are of different models. */
const ENOUGH_TO_DIFFER = 0.2;

class Tally {
  /** By name: the number of elements of a parameter, 0 for anything else. */
  readonly sizes = new Map<string, number>();
  readonly paired = new Set<string>();
  readonly innermost = new Set<string>();

  add(tree: StepTree): void {
    for (const call of tree.passes.flatMap((pass) => pass.calls)) {
      this.sizes.set(call.name, 0);
      if (call.children.length === 0) this.innermost.add(call.name);
    }
    for (const { name, value, isBuffer } of tree.state.values()) this.sizes.set(name, isBuffer ? 0 : countOf(value));
    for (const { name } of tree.named) {
      this.sizes.set(name, 0);
      this.innermost.add(name);
    }
  }

  unpaired(): string[] {
    return [...this.sizes.keys()].filter((name) => !this.paired.has(name));
  }

  /** The paired share of the weights, and of the innermost layers. NaN where there are none. */
  shares(): { weights: number; layers: number } {
    const weights = sum([...this.paired].map((name) => this.sizes.get(name) ?? 0)) / sum(this.sizes.values());
    return {
      weights,
      layers: [...this.innermost].filter((name) => this.paired.has(name)).length / this.innermost.size,
    };
  }
}

export type CoverageData = Record<'a' | 'b', Pick<Tally, 'sizes' | 'paired' | 'innermost'>>;

export class CoverageCounter {
  private readonly a = new Tally();
  private readonly b = new Tally();

  add(pairs: StepPair): void {
    this.a.add(pairs.a);
    this.b.add(pairs.b);
    const counterparts = [...pairs.counterparts].map(([a, b]) => ({ a, b }));
    for (const pair of [...counterparts, ...pairs.state, ...pairs.named]) {
      for (const side of ['a', 'b'] as const) {
        const one = pair[side];
        for (const { name } of ('parts' in one && one.parts) || [one]) this[side].paired.add(name);
      }
    }
  }

  data(): CoverageData {
    return { a: this.a, b: this.b };
  }

  merge(data: CoverageData): void {
    for (const side of ['a', 'b'] as const) {
      for (const [name, size] of data[side].sizes) this[side].sizes.set(name, size);
      for (const key of ['paired', 'innermost'] as const) for (const name of data[side][key]) this[side][key].add(name);
    }
  }

  result(): Coverage {
    return coverageOf(this.a.paired.size, this.a.unpaired(), this.b.unpaired());
  }

  /** The gap if too little is paired for any verdict. `filtered`: one side may have recorded only a part. */
  shortfall(diverged: boolean, filtered: boolean): Gap | undefined {
    const sides = [this.a.shares(), this.b.shares()];
    if (this.a.sizes.size + this.b.sizes.size === 0) return undefined;
    if (this.a.paired.size === 0)
      return obstacle('layer', 'no layer or parameter of one run has a counterpart in the other', PAIR_BY_MAP);
    // Weights that one side fuses stay unpaired although the layers around them are compared, so the better share counts.
    const shares = sides.map(({ weights, layers }) => Math.max(weights || 0, layers || 0));
    const share = diverged || filtered ? Math.max(...shares) : Math.min(...shares);
    if (share >= (diverged ? ENOUGH_TO_DIFFER : ENOUGH_TO_AGREE)) return undefined;
    return obstacle(
      'layer',
      `only ${Math.round(100 * share)}% of the model has a counterpart in the other run`,
      PAIR_BY_MAP,
    );
  }
}
