// Runs a checked program. A part leaves nothing behind but its result, and loops free each round as they go.
import { range, take } from '../../graph/links';
import { detach, offTape, release } from '../../runtime/engine';
import type { Observer } from '../../runtime/observer';
import tf from '../../runtime/tf';
import { applyLeaf } from '../compiler/leaves';
import type { Part, PartOf } from '../compiler/parts';
import type { CompilerConfig } from '../config';
import { Frame } from '../frame';
import { sameTypes, typeOf, typesText, type Label } from '../labels';
import { MGError } from '../language/errors';
import type { EmptyNeighbourhoods } from './empty-neighbourhoods';
import { oncePerGraph } from './graph-constants';
import { holdsIn, merged, rowsOf, settledIn, type Share } from './per-graph';
import { Scope } from './scope';

/** A recording leaves out the insides of later rounds, and of parts that are nested deeper. */
const RECORDED_ROUNDS = 64;
const RECORDED_DEPTH = 150;

export class Evaluation {
  /** Of each fixpoint: the round in which it settled, the most over all graphs and all the times that it ran. */
  readonly iterations = new Map<Part, number>();
  private depth = 0;

  constructor(
    private readonly config: CompilerConfig,
    private readonly observer?: Observer,
    /** Told each part's result, except where a batch is split. */
    private readonly see?: (part: Part, labels: Label[]) => void,
    private readonly emptyNeighbourhoods?: EmptyNeighbourhoods,
  ) {}

  start(root: Part, x: Label, frame: Frame): Label[] {
    return tf.tidy(() => this.run(root, [x], new Scope(frame)));
  }

  private run(part: Part, x: Label[], scope: Scope): Label[] {
    const { reuse } = part;
    return reuse === undefined
      ? this.observed(part, x, scope)
      : scope.reusing(part, reuse, () => this.observed(part, x, scope));
  }

  private observed(part: Part, x: Label[], scope: Scope): Label[] {
    const [{ piece, reuse }, { observer }] = [part, this];
    const rounds = observer?.detailed
      ? scope.rounds.slice(1, reuse === undefined ? undefined : reuse + 1).map(({ number }) => number)
      : [];
    const recorded = piece && observer?.detailed && this.depth < RECORDED_DEPTH;
    const compute = (): Label[] => this.compute(part, x, scope);
    this.depth++;
    const labels = !recorded
      ? compute()
      : rounds.some((number) => number > RECORDED_ROUNDS)
        ? observer.unseen(compute)
        : observer.call(
            rounds.length > 0 ? { ...piece, name: `${piece.name} (round ${rounds.join(', ')})` } : piece,
            x,
            compute,
          );
    this.depth--;
    this.see?.(part, labels);
    return labels;
  }

  private compute(part: Part, x: Label[], scope: Scope): Label[] {
    switch (part.op) {
      case 'pick':
        return x.slice(part.first, part.end);
      case 'variable':
        return scope.rounds[part.level]!.variable;
      case 'sequence': {
        const inTurn = (): Label[] =>
          tf.tidy(() => part.parts.reduce((labels, step) => replacing(labels, this.run(step, labels, scope)), x));
        // Whoever watches must see every step.
        return this.observer || this.see ? inTurn() : oncePerGraph(part, scope.frame.a, inTurn);
      }
      case 'parallel':
        return part.parts.flatMap((one) => this.run(one, x, scope));
      case 'branch':
        return tf.tidy(() => this.branch(part, x, scope));
      case 'loop':
        return tf.tidy(() => this.loop(part, x, scope));
    }
    const labels = applyLeaf(part, x, scope.frame, this.config.precision);
    if (part.op === 'image') this.emptyNeighbourhoods?.check(part, x, labels, scope.frame);
    if (sameTypes(labels.map(typeOf), part.outputs)) return labels;
    throw new MGError(
      `this gives ${typesText(labels.map(typeOf))} now, but gave ${typesText(part.outputs)} when it was compiled`,
      part.origin,
    );
  }

  private branch({ test, whenTrue, whenFalse }: PartOf<'branch'>, x: Label[], scope: Scope): Label[] {
    const [guard, rest] = test ? [this.run(test, x, scope)[0]!, x] : [x[0]!, x.slice(1)];
    const holds = holdsIn(guard, scope.frame);
    const otherwise = holds.includes(false) ? scope.frame.nodesOf(holds, false) : undefined;
    if (!otherwise || otherwise.length === scope.frame.nodeCount)
      return this.run(otherwise ? whenFalse : whenTrue, rest, scope);
    const share = (part: Part, nodes: Int32Array): Share => ({
      nodes,
      labels: this.run(part, rowsOf(rest, nodes), scope.only(nodes)),
    });
    return merged(
      [share(whenTrue, scope.frame.nodesOf(holds, true)), share(whenFalse, otherwise)],
      scope.frame.nodeCount,
    );
  }

  private round({ initial, body }: PartOf<'loop'>, number: number, x: Label[], value: Label[], scope: Scope): Label[] {
    return tf.tidy(() => this.run(body, initial ? x : value, scope.inRound(number, initial ? value : [])));
  }

  private loop(part: PartOf<'loop'>, x: Label[], scope: Scope): Label[] {
    let value = part.initial ? this.run(part.initial, x, scope) : x;
    if (part.count !== undefined) {
      for (let number = 1; number <= part.count; number++)
        value = replacing(value, this.round(part, number, x, value, scope));
      return value;
    }
    if (this.config.gradient === 'unrolled') {
      const [settled, rounds] = this.settle(part, x, value, scope);
      return this.round(part, rounds + 1, x, settled, scope);
    }
    const [input, cut] = [x.map(detach), scope.map(detach)];
    const [settled, rounds] = offTape(() => this.settle(part, input, value, cut));
    return this.round(part, rounds + 1, input, settled.map(detach), cut);
  }

  /** Iterates until a round changes nothing. A graph that has settled leaves the batch. */
  private settle(part: PartOf<'loop'>, x: Label[], start: Label[], whole: Scope): [Label[], number] {
    const done: Share[] = [];
    let [value, scope, nodes]: [Label[], Scope, Int32Array?] = [start, whole];
    for (let number = 1; number <= this.config.maxIterations; number++) {
      const next = this.round(part, number, x, value, scope);
      const settled = settledIn(value, next, scope.frame, this.config);
      if (typeof settled === 'number')
        throw new MGError(
          `this loop meets NaN in round ${number}, at node ${nodes?.[settled] ?? settled}`,
          part.origin,
        );
      value = replacing(value, next);
      if (!settled.includes(false)) {
        this.iterations.set(part, Math.max(number, this.iterations.get(part) ?? 0));
        return [nodes ? merged([...done, { nodes, labels: value }], whole.frame.nodeCount) : value, number];
      }
      const leaving = settled.includes(true) ? scope.frame.nodesOf(settled, true) : undefined;
      if (!leaving?.length) continue;
      const staying = scope.frame.nodesOf(settled, false);
      nodes ??= range(whole.frame.nodeCount);
      done.push({ nodes: take(nodes, leaving), labels: rowsOf(value, leaving) });
      [x, value, scope, nodes] = [
        part.initial ? rowsOf(x, staying) : x,
        rowsOf(value, staying),
        scope.only(staying),
        take(nodes, staying),
      ];
    }
    const floats = part.outputs.some(({ dtype }) => dtype === 'float32') && this.config.toleranceFor('float32') === 0;
    const advice = floats
      ? 'give a tolerance, or raise the limit on iterations'
      : 'if it should, raise the limit on iterations';
    throw new MGError(`this loop has not settled after ${this.config.maxIterations} rounds; ${advice}`, part.origin);
  }
}

function replacing(before: Label[], after: Label[]): Label[] {
  release(before, after);
  return after;
}
