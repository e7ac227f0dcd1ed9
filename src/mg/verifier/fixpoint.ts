// Bounds on a fixpoint. Different inputs settle in different rounds, so the bounds cover every round that may be the last.
import type { CompilerConfig } from '../config';
import { anything, Bounded, hull, type Ends } from './bounded';
import type { Setting } from './rule';

/** Rounds that are followed one by one; more in a larger graph, along which a label may travel. */
const FOLLOWED_ROUNDS = 1000;
/** A loop's value stays tied to earlier rounds while they hold at most so many entries, which must stay in memory. */
const TIED_ENTRIES = 2 ** 21;
const TIED_ROUNDS = 256;
/** Ends that still move are pushed out twice as far in each round, then to the limit, and at last all of them are. */
const DOUBLING_ROUNDS = 24;
const WIDENING_ROUNDS = 64;
/** Bounds are at rest when they move by this share of the tolerance, by when most runs have settled. */
const AT_REST = 1 / 4;
/** The tests of whether a loop has settled share the effort for one label among so many rounds. */
const SETTLING_TESTS = 8;

type Tuple = Bounded[];

export function carriedOver(value: Tuple, round: number): Tuple {
  const entries = value.reduce((total, { size }) => total + size, 0);
  return round <= TIED_ROUNDS && round * entries <= TIED_ENTRIES ? value : value.map((label) => label.untied());
}

const covers = (outer: Ends, inner: Ends): boolean =>
  Number.isNaN(outer[0]) || (outer[0] <= inner[0] && inner[1] <= outer[1]);

const everyEntry = (value: Tuple, holds: (member: number, at: number) => boolean): boolean =>
  value.every(({ lower }, member) => lower.every((_, at) => holds(member, at)));

function pushedOut(before: Bounded, after: Bounded, round: number): Bounded {
  const reach = round < DOUBLING_ROUNDS ? 2 ** round - 1 : Infinity;
  const [floor, ceiling] = before.dtype === 'float32' ? [-Infinity, Infinity] : anything(before);
  return new Bounded(before, (at) => {
    if (round >= WIDENING_ROUNDS) return anything(before);
    const [[oldLower, oldUpper], [lower, upper]] = [before.ends(at), hull(before.ends(at), after.ends(at))];
    return [
      lower < oldLower && lower > floor ? Math.max(lower - reach * (oldLower - lower), floor) : lower,
      upper > oldUpper && upper < ceiling ? Math.min(upper + reach * (upper - oldUpper), ceiling) : upper,
    ];
  });
}

/** Bounds on all rounds after `start`: the image of a box around it that no round leaves. */
function allLaterRounds(start: Tuple, step: (value: Tuple) => Tuple): Tuple {
  let box = start.map((label) => label.untied());
  for (let round = 0; ; round++) {
    const image = step(box);
    if (everyEntry(box, (member, at) => covers(box[member]!.ends(at), image[member]!.ends(at))))
      return image.map((label) => label.untied());
    box = box.map((label, member) => pushedOut(label, image[member]!, round));
  }
}

const within = (a: number, b: number, tolerance: number): boolean => Object.is(a, b) || Math.abs(a - b) <= tolerance;

export class Fixpoint {
  constructor(
    /** One round. */
    private readonly step: (value: Tuple) => Tuple,
    private readonly setting: Setting,
    private readonly config: CompilerConfig,
  ) {}

  from(start: Tuple): Tuple {
    const { graphCount, nodeCount, index } = this.setting.frame;
    const last = Math.min(Math.max(FOLLOWED_ROUNDS, nodeCount + 1), this.config.maxIterations);
    // Without a tolerance a settled value never changes again, so the latest bounds hold for it whenever it settled.
    const exact = start.every(({ dtype }) => this.config.toleranceFor(dtype) === 0);
    const running = Array<boolean>(graphCount).fill(true);
    const [results, started] = [start.map((label) => label.untied()), Array<boolean>(graphCount).fill(false)];
    const include = (value: Tuple, graphs: boolean[]): void => {
      for (const [member, result] of results.entries()) {
        for (let at = 0; at < result.size; at++) {
          const [graph, ends] = [index[Math.floor(at / result.width)]!, value[member]!.ends(at)];
          if (graphs[graph]) [result.lower[at], result.upper[at]] = started[graph] ? hull(result.ends(at), ends) : ends;
        }
      }
      graphs.forEach((included, graph) => (started[graph] ||= included));
    };

    let [before, value] = [start, this.step(start)];
    for (let round = 1; round < last && !this.atRest(before, value); round++) {
      const next = this.step(carriedOver(value, round));
      if (!exact) {
        const states = running.map((open, graph) => (open ? this.stateOf(graph, before, value) : 'moving'));
        const ending = states.map((state) => state !== 'moving');
        include(next, ending);
        states.forEach((state, graph) => (running[graph] &&= state !== 'settled'));
        if (!running.includes(true)) return results;
      }
      [before, value] = [value, next];
    }
    include(allLaterRounds(value, this.step), running);
    return results;
  }

  /** Whether the bounds themselves have stopped moving. */
  private atRest(before: Tuple, after: Tuple): boolean {
    const tolerances = after.map(({ dtype }) => this.config.toleranceFor(dtype));
    return everyEntry(
      after,
      (member, at) =>
        within(before[member]!.lower[at]!, after[member]!.lower[at]!, tolerances[member]! * AT_REST) &&
        within(before[member]!.upper[at]!, after[member]!.upper[at]!, tolerances[member]! * AT_REST),
    );
  }

  /** Whether a round has left a graph as it was: for all inputs, for none, or perhaps for some. */
  private stateOf(graph: number, before: Tuple, after: Tuple): 'settled' | 'moving' | 'open' {
    const { frame, tightener } = this.setting;
    const steps = tightener.allowance(frame.graphCount * SETTLING_TESTS);
    let settled = true;
    for (const [member, now] of after.entries()) {
      const [old, tolerance] = [before[member]!, this.config.toleranceFor(now.dtype)];
      let [fastest, speed] = [0, 0];
      for (let at = frame.starts[graph]! * now.width; at < frame.starts[graph + 1]! * now.width; at++) {
        const [least, most] = [now.lower[at]! - old.upper[at]!, now.upper[at]! - old.lower[at]!];
        if (least > tolerance || most < -tolerance) return 'moving';
        const unchanged = old.lower[at] === now.upper[at] && old.upper[at] === now.lower[at];
        settled &&= unchanged || (least >= -tolerance && most <= tolerance);
        if (Math.abs(least + most) > Math.abs(speed)) [fastest, speed] = [at, least + most];
      }
      // The two intervals overlap, but the lines may still show that this entry moves for every input.
      const [ahead, behind] = speed > 0 ? [now, old] : [old, now];
      if (speed !== 0 && tightener.gap(ahead, fastest, behind, fastest, steps) > tolerance) return 'moving';
    }
    return settled ? 'settled' : 'open';
  }
}
