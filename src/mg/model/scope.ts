// What a part sees as it runs, beside its input: the graphs, the loops' variables, and results that are kept for reuse.
import { takeRows } from '../../runtime/aggregate';
import { currentLifetime, tidyInto } from '../../runtime/engine';
import type { Part } from '../compiler/parts';
import type { Frame } from '../frame';
import type { Label } from '../labels';

/** Results that last as long as the `tf.tidy` in which the store was made. */
class Store {
  private readonly lifetime = currentLifetime();
  private readonly results = new Map<Part, Label[]>();

  constructor(private readonly inherit?: (part: Part) => Label[] | undefined) {}

  find(part: Part): Label[] | undefined {
    return this.results.get(part) ?? this.keep(part, () => this.inherit?.(part));
  }

  keep<T extends Label[] | undefined>(part: Part, compute: () => T): T {
    const labels = tidyInto(this.lifetime, compute);
    if (labels) this.results.set(part, labels);
    return labels;
  }
}

interface Round {
  /** From 1; 0 for the run as a whole. */
  number: number;
  variable: Label[];
  store: Store;
}

export class Scope {
  constructor(
    readonly frame: Frame,
    /** By level. */
    readonly rounds: readonly Round[] = [{ number: 0, variable: [], store: new Store() }],
  ) {}

  inRound(number: number, variable: Label[]): Scope {
    return new Scope(this.frame, [...this.rounds, { number, variable, store: new Store() }]);
  }

  /** The same scope with `change` applied to every label in it. */
  map(change: (label: Label) => Label, frame = this.frame): Scope {
    const rounds = this.rounds.map(({ number, variable, store }) => ({
      number,
      variable: variable.map(change),
      store: new Store((part) => store.find(part)?.map(change)),
    }));
    return new Scope(frame, rounds);
  }

  /** For the graphs that `nodes` make up. */
  only(nodes: Int32Array): Scope {
    return this.map((label) => takeRows(label, nodes), this.frame.only(nodes));
  }

  reusing(part: Part, level: number, compute: () => Label[]): Label[] {
    const { store } = this.rounds[level]!;
    return store.find(part) ?? store.keep(part, compute);
  }
}
