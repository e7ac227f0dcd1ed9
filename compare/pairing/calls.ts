// Finds each layer call's counterpart, by class, shapes, values, order and structure as well as by name.
import { alignInOrder, matchBest } from '../../src/align';
import { append, norm, sum } from '../../src/collections';
import { withoutWrappers } from '../../src/frameworks/names';
import type { Row } from '../../src/run/row';
import type { NameMap } from '../model/name-map';
import { countOf, estimatePair, GROSS } from '../model/pair';
import { postOrder, type Call, type Pass } from '../model/step-tree';
import { pairGraphLayers } from './graph-layers';
import { likeness, sameCount } from './likeness';

/** A call with what the score needs of it, worked out once. */
interface Candidate {
  call: Call;
  path: string;
  /** The last part of the path, unless it is an index, which an inserted layer shifts. */
  tail?: string;
  input?: Row;
  output?: Row;
  weight?: Row;
  /** Of all the parameters in it, and in the calls inside it. */
  total: { count: number; l2: number };
  leaf: boolean;
}

/** Evidence that a pair needs: about the same class and the same size of output. */
const ENOUGH = 2.5;

/** More than any score can take away, so that calls with the same contents always pair. */
const SAME_CONTENTS = 100;

function candidateOf(call: Call, inside: Candidate[]): Candidate {
  // The number of a MindSpore kernel shifts with the compiler's settings.
  const path = withoutWrappers(call.name).replace(/-op\d+$/, '');
  const tail = path.slice(path.lastIndexOf('.') + 1);
  const parameters = [...call.state.values()].filter((state) => !state.isBuffer);
  const weight = (call.state.get('weight') ?? parameters[0])?.value;
  const totals = [
    ...parameters.map(({ value }) => ({ count: countOf(value), l2: value.l2 })),
    ...inside.map((one) => one.total),
  ];
  const total = { count: sum(totals.map(({ count }) => count)), l2: norm(totals.map(({ l2 }) => l2)) };
  const [input, output] = [call.rows.input[0], call.rows.output[0]];
  return {
    call,
    path,
    // msprobe numbers the calls of each operation, as in Torch.cos.0.
    tail: /^\d+$/.test(tail) && !path.includes(`${call.class}.${tail}`) ? undefined : tail,
    input,
    output,
    weight,
    total,
    leaf: call.children.length === 0,
  };
}

const sameName = (a: Candidate, b: Candidate): boolean => a.tail !== undefined && a.path === b.path;

function classScore({ call: a, leaf: leafA }: Candidate, { call: b, leaf: leafB }: Candidate): number {
  if (a.kind ? a.kind === b.kind : a.class === b.class) return 3;
  if (leafA !== leafB) return -1;
  if (!a.traits || !b.traits) return 0;
  return a.traits.group === b.traits.group && a.traits.group !== 'other' ? 0.5 : -4;
}

/** Whether one layer holds the weights that the other side spreads over a group of layers. */
function sameTotal({ total: a }: Candidate, { total: b }: Candidate): boolean {
  return a.count > 0 && a.count === b.count && Math.abs(a.l2 - b.l2) < 0.01 * a.l2;
}

function weightScore(a: Candidate, b: Candidate): number {
  if (a.leaf !== b.leaf) return sameTotal(a, b) ? 7 : 0;
  if (!a.leaf || (!a.weight && !b.weight)) return 0;
  if (!a.weight || !b.weight) return -3;
  return sameCount(a.weight, b.weight) ? 2 + 5 * likeness(a.weight, b.weight) : -2.5;
}

function score(a: Candidate, b: Candidate): number {
  const sameTail = a.tail !== undefined && a.tail === b.tail;
  // One side may spell out in several steps what the other does in one layer of the user's, under the same name.
  const spelledOut = sameTail && a.leaf !== b.leaf && !a.call.traits && !b.call.traits && sameCount(a.output, b.output);
  const name = sameName(a, b) ? 10 : spelledOut ? 5 : a.path === b.path || sameTail ? 1 : 0;
  const size = sameCount(a.output, b.output) ? 1 : -2;
  const values = 2 * likeness(a.input, b.input) + 4 * likeness(a.output, b.output);
  return classScore(a, b) + weightScore(a, b) + name + size + values - ENOUGH;
}

/** Whether something other than class, size and position speaks for a pair. */
function isFirm(a: Candidate, b: Candidate): boolean {
  return (
    sameName(a, b) ||
    (a.leaf !== b.leaf && sameTotal(a, b)) ||
    likeness(a.weight, b.weight) > 0 ||
    likeness(a.output, b.output) > 0
  );
}

/** A layer that returns its input, as Identity and dropout that is off do, computes nothing. It may stand anywhere. */
function isPassThrough({ rows, children }: Call): boolean {
  const [input, output] = [rows.input[0], rows.output[0]];
  return children.length === 0 && input !== undefined && input.tensor === output?.tensor;
}

/** Two such layers are counterparts only if their names or their very values say so. */
function isChance(a: Candidate, b: Candidate): boolean {
  return (
    isPassThrough(a.call) &&
    isPassThrough(b.call) &&
    !sameName(a, b) &&
    !(estimatePair(a.input!, b.input!).error < GROSS)
  );
}

class Pairing {
  readonly partner = new Map<Call, Call>();
  private readonly taken = new Set<Call>();
  private readonly candidates = new Map<Call, Candidate>();

  constructor(
    private readonly a: Pass,
    private readonly b: Pass,
  ) {}

  private of(calls: Call[]): Candidate[] {
    return calls.map((call) => this.candidates.get(call)!);
  }

  private free(calls: Call[]): Candidate[] {
    return this.of(calls.filter((call) => !this.taken.has(call)));
  }

  private add(a: Call, b: Call): void {
    this.partner.set(a, b);
    this.taken.add(a).add(b);
  }

  byMap(map: NameMap): void {
    const named = new Map<string, Call[]>();
    for (const call of this.b.calls) append(named, call.name, call);
    for (const call of this.a.calls) {
      const name = map.translate(call.name, (other) => named.has(other));
      const other = name && named.get(name)!.shift();
      if (other) this.add(call, other);
      else if (name === null) this.taken.add(call);
    }
  }

  /** Takes pairs that were settled elsewhere. */
  adopt(pairs: ReadonlyMap<Call, Call>): void {
    for (const [a, b] of pairs) if (!this.taken.has(a) && !this.taken.has(b)) this.add(a, b);
  }

  /** The common case of one script run twice. */
  ifIdentical(): void {
    const [a, b] = [this.a.calls, this.b.calls];
    if (this.taken.size > 0 || a.length !== b.length) return;
    if (a.every((call, i) => call.name === b[i]!.name && call.class === b[i]!.class))
      a.forEach((call, i) => this.add(call, b[i]!));
  }

  /** Pairs the innermost calls, with each other or with a call that the other side spells out in several layers. */
  byOrder(): void {
    for (const call of [...this.a.calls, ...this.b.calls])
      this.candidates.set(call, candidateOf(call, this.of(call.children)));
    const [a, b] = [this.free(this.a.calls), this.free(this.b.calls)];
    const gain = (x: Candidate, y: Candidate): number => ((x.leaf || y.leaf) && !isChance(x, y) ? score(x, y) : 0);
    const aligned = alignInOrder(a, b, gain);
    for (const [x, y] of aligned) if (isFirm(x, y)) this.add(x.call, y.call);
    // Parallel branches may run in another order on the other side.
    const leaves = (calls: Call[]): Candidate[] => this.free(calls).filter(({ leaf }) => leaf);
    // But two layers that are fed alike in their places stay together, even if their weights have changed places.
    const fedAlike = new Set(aligned.filter(([x, y]) => likeness(x.input, y.input) > 0).flat());
    const mayCross = (x: Candidate, y: Candidate): boolean =>
      likeness(x.input, y.input) > 0 || !(fedAlike.has(x) || fedAlike.has(y));
    const crossing = (x: Candidate, y: Candidate): number =>
      classScore(x, y) > 0 && isFirm(x, y) && mayCross(x, y) && !isChance(x, y) ? score(x, y) : 0;
    for (const [x, y] of matchBest(leaves(this.a.calls), leaves(this.b.calls), crossing)) this.add(x.call, y.call);
    for (const [x, y] of aligned) if (!this.taken.has(x.call) && !this.taken.has(y.call)) this.add(x.call, y.call);
    // A layer that stands for a whole group cannot also have a partner inside that group.
    for (const [{ call: x }, { call: y }] of aligned) {
      const inside = postOrder([...x.children, ...y.children]);
      if (this.partner.get(x) !== y || !inside.some((call) => this.taken.has(call))) continue;
      this.partner.delete(x);
      this.taken.delete(x);
      this.taken.delete(y);
    }
  }

  /** Pairs the calls that hold the same paired calls. */
  byStructure(): void {
    const numbers = new Map(
      [...this.partner]
        .filter(([x, y]) => !(isPassThrough(x) && isPassThrough(y)))
        .flatMap(([x, y], index) => [[x, index + 1] as const, [y, index + 1] as const]),
    );
    const group = (calls: Call[]): Map<string, Call[]> => {
      const contents = new Map<Call, { count: number; sum: number; squares: number }>();
      const groups = new Map<string, Call[]>();
      for (const call of calls) {
        const own = numbers.get(call) ?? 0;
        const total = { count: Math.sign(own), sum: own, squares: own ** 2 };
        for (const child of call.children) {
          for (const key of ['count', 'sum', 'squares'] as const) total[key] += contents.get(child)![key];
        }
        contents.set(call, total);
        const key = Object.values(total).join();
        if (total.count > 0 && !this.taken.has(call)) append(groups, key, call);
      }
      return groups;
    };
    const groupsB = group(this.b.calls);
    for (const [key, calls] of group(this.a.calls)) {
      // Of a block and the plain sequence inside it, the block is taken unless the values speak for the sequence.
      const isOwnCode = ({ call }: Candidate): number => Number(call.kind !== 'sequence');
      const gain = (x: Candidate, y: Candidate): number =>
        sameCount(x.output, y.output) || sameName(x, y) ? SAME_CONTENTS + score(x, y) + isOwnCode(x) * isOwnCode(y) : 0;
      for (const [x, y] of matchBest(this.of(calls), this.of(groupsB.get(key) ?? []), gain)) this.add(x.call, y.call);
    }
    // Whole models are counterparts, whatever is inside them.
    const models = (pass: Pass): Candidate[] =>
      this.free(pass.roots).filter(({ call, leaf }) => !leaf || pass.roots.length === 1 || !call.traits);
    const sameOutput = (x: Candidate, y: Candidate): number =>
      Number(sameCount(x.output, y.output) || (this.a.roots.length === 1 && this.b.roots.length === 1 && !this.a.loss));
    for (const [x, y] of alignInOrder(models(this.a), models(this.b), sameOutput)) this.add(x.call, y.call);
  }
}

/** B's counterpart of each of A's calls that has one. */
export function pairCalls(a: Pass, b: Pass, map: NameMap): Map<Call, Call> {
  const graphLayers = pairGraphLayers(a, b);
  const pairing = new Pairing(a, b);
  pairing.byMap(map);
  pairing.ifIdentical();
  pairing.adopt(graphLayers);
  if (pairing.partner.size === Math.max(a.calls.length, b.calls.length)) return pairing.partner;
  pairing.byOrder();
  pairing.byStructure();
  return pairing.partner;
}
