// Runs a checked program on bounds, as `Evaluation` runs it on labels.
import type { Part, PartOf } from '../compiler/parts';
import type { CompilerConfig } from '../config';
import { Bounded, hull } from './bounded';
import { carriedOver, Fixpoint } from './fixpoint';
import type { PsiRule, Setting } from './rule';
import { rowByRow } from './shapes';

/** The run as a whole, and then a round of each loop around a part. */
type Rounds = readonly { variable: Bounded[]; reused: Map<Part, Bounded[]> }[];

export class Analysis {
  constructor(
    private readonly rules: ReadonlyMap<Part, PsiRule>,
    private readonly setting: Setting,
    private readonly config: CompilerConfig,
  ) {}

  start(root: Part, x: Bounded): Bounded[] {
    return this.run(root, [x], [{ variable: [], reused: new Map() }]);
  }

  private run(part: Part, x: Bounded[], rounds: Rounds): Bounded[] {
    const reused = part.reuse === undefined ? undefined : rounds[part.reuse]!.reused;
    const labels = reused?.get(part) ?? this.compute(part, x, rounds);
    reused?.set(part, labels);
    return labels;
  }

  private compute(part: Part, x: Bounded[], rounds: Rounds): Bounded[] {
    switch (part.op) {
      case 'pick':
        return x.slice(part.first, part.end);
      case 'variable':
        return rounds[part.level]!.variable;
      case 'sequence':
        return part.parts.reduce((labels, step) => this.run(step, labels, rounds), x);
      case 'parallel':
        return part.parts.flatMap((one) => this.run(one, x, rounds));
      case 'branch':
        return this.branch(part, x, rounds);
      case 'loop':
        return this.loop(part, x, rounds);
    }
    return this.rules.get(part)!(x, this.setting);
  }

  /** A graph whose guard may go either way gets bounds that cover both branches. */
  private branch({ test, whenTrue, whenFalse }: PartOf<'branch'>, x: Bounded[], rounds: Rounds): Bounded[] {
    const [guard, rest] = test ? [this.run(test, x, rounds)[0]!, x] : [x[0]!, x.slice(1)];
    const { starts, graphCount, index } = this.setting.frame;
    const allTrue = (ends: Float64Array): boolean[] =>
      Array.from(
        { length: graphCount },
        (_, graph) => !ends.subarray(starts[graph]! * guard.width, starts[graph + 1]! * guard.width).includes(0),
      );
    const [must, may] = [allTrue(guard.lower), allTrue(guard.upper)];
    if (!must.includes(false)) return this.run(whenTrue, rest, rounds);
    const otherwise = this.run(whenFalse, rest, rounds);
    if (!may.includes(true)) return otherwise;
    return this.run(whenTrue, rest, rounds).map((first, member) => {
      const second = otherwise[member]!;
      for (const label of [first, second]) this.setting.tightener.tighten(label);
      const either = new Bounded(first, (at) => hull(first.ends(at), second.ends(at)));
      return rowByRow(first, (node) => (must[index[node]!] ? first : may[index[node]!] ? either : second));
    });
  }

  private loop({ initial, body, count }: PartOf<'loop'>, x: Bounded[], rounds: Rounds): Bounded[] {
    const step = (value: Bounded[]): Bounded[] =>
      this.run(body, initial ? x : value, [...rounds, { variable: initial ? value : [], reused: new Map() }]);
    let value = initial ? this.run(initial, x, rounds) : x;
    if (count !== undefined) {
      for (let round = 1; round <= count; round++) value = step(carriedOver(value, round));
      return value;
    }
    // Tightening in every round of a fixpoint would take time that grows with the square of the rounds.
    const { tightener } = this.setting;
    const { paused } = tightener;
    for (const label of [...x, ...value]) tightener.tighten(label);
    tightener.paused = true;
    value = new Fixpoint(step, this.setting, this.config).from(value);
    tightener.paused = paused;
    return value;
  }
}
