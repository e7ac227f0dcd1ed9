// Pairs everything in one step of two runs, down to the tensors, and leaves each pair ready to be measured.
import { matchBest } from '../../src/align';
import { append } from '../../src/collections';
import { parameterRole } from '../../src/frameworks/names';
import type { Row } from '../../src/run/row';
import { isFloat } from '../../src/tensor/dtype';
import type { NameMap } from '../model/name-map';
import { byStatistics, estimatePair, GROSS, hasPermutedShape, type Pair } from '../model/pair';
import type { CallPair, PassPair, Port, StatePair, StepPair } from '../model/step-pair';
import type { Call, State, StepTree } from '../model/step-tree';
import { pairCalls } from './calls';
import { likeness, sameCount } from './likeness';
import { pairState, stateUnder } from './state';

/** The first of each side go together whatever they are; the rest by values, name and size. */
function pairRows(a: Row[], b: Row[]): [Row, Row][] {
  if (a.length === 1 && b.length === 1) return [[a[0]!, b[0]!]];
  const keyed = (row: Row): boolean => !/^[\d.]*$/.test(row.slot);
  return matchBest(a, b, (x, y) => {
    const fits = sameCount(x, y) && isFloat(x.dtype) === isFloat(y.dtype);
    const name = x.slot === y.slot && x.name === y.name ? 0.5 : 0;
    const key = fits && x.slot === y.slot && keyed(x) ? 8 : x === a[0] && y === b[0] ? 2 : 0;
    return 4 * likeness(x, y) + key + (fits ? 1 + name : 0);
  });
}

/** Stands in for a row that one side lacks because nothing changed, or nothing flowed. */
function zeroLike(row: Row, other: Pick<Row, 'name' | 'class'>): Row {
  const zeros = { sketch: new Float64Array(row.sketch.length), sample: new Float64Array(row.sample.length) };
  return {
    ...row,
    ...zeros,
    name: other.name,
    class: other.class,
    max: 0,
    min: 0,
    mean: 0,
    l2: 0,
    nan: 0,
    posInf: 0,
    negInf: 0,
    file: '',
    tensor: NaN,
  };
}

class StepPairing {
  readonly all: Pair[] = [];

  pair(a: Row, b: Row, statistical = false): Pair {
    const pair = statistical ? byStatistics(estimatePair(a, b)) : estimatePair(a, b);
    this.all.push(pair);
    return pair;
  }

  both(a: Row | undefined, b: Row | undefined): Pair | undefined {
    return a && b && this.pair(a, b);
  }

  state(a: State, b: State): StatePair {
    const named = (state: State): Row => ({ ...state.value, name: state.name, slot: '' });
    // A matrix that one side stores the other way round is judged by what its layer then computes.
    const direct = estimatePair(a.value, b.value);
    const statistical = a.parts !== undefined || (hasPermutedShape(direct) && direct.error > GROSS);
    const orZero = (kind: 'grad' | 'update'): Pair | undefined => {
      const some = a[kind] ?? b[kind];
      return some && this.pair(a[kind] ?? zeroLike(some, a.value), b[kind] ?? zeroLike(some, b.value), statistical);
    };
    const given = ({ applied, grad }: State): Row | undefined => applied ?? (grad && { ...grad, kind: 'applied_grad' });
    const applied = (a.applied ?? b.applied) && !statistical ? this.both(given(a), given(b)) : undefined;
    return {
      a,
      b,
      value: this.pair(named(a), named(b), statistical),
      grad: orZero('grad'),
      applied,
      update: orZero('update'),
    };
  }

  private ports(a: Call, b: Call, kind: 'input' | 'output'): Port[] {
    const gradient = (call: Call, row: Row): Row | undefined =>
      call.rows[`grad_${kind}`].find(({ slot }) => slot === row.slot);
    return pairRows(a.rows[kind], b.rows[kind]).map(([x, y]) => ({
      value: this.pair(x, y),
      gradient: this.both(gradient(a, x), gradient(b, y)),
    }));
  }

  private bufferUpdates(a: Call, b: Call, state: StatePair[]): CallPair['bufferUpdates'] {
    const changeOf = (call: Call, buffer: State): Row | undefined =>
      call.rows.buffer_update.find((row) => call.state.get(parameterRole(call.kind, row.slot)) === buffer);
    return state.flatMap((buffer) => {
      const [x, y] = [changeOf(a, buffer.a), changeOf(b, buffer.b)];
      const some = x ?? y;
      const own = (call: Call, one: State): boolean => [...call.state.values()].includes(one);
      if (!some || !own(a, buffer.a) || !own(b, buffer.b)) return [];
      return { state: buffer, change: this.pair(x ?? zeroLike(some, a), y ?? zeroLike(some, b)) };
    });
  }

  call(
    a: Call,
    b: Call,
    paired: ReadonlySet<Call>,
    holders: ReadonlySet<Call>,
    byState: ReadonlyMap<State, StatePair[]>,
  ): CallPair {
    const [ownedA = [], ownedB = []] = [a, b].map((call) =>
      stateUnder(call, (one) => paired.has(one)).map(([, one]) => one),
    );
    const state = [...new Set(ownedA)]
      .flatMap((one) => byState.get(one) ?? [])
      .filter((pair) => ownedB.includes(pair.b));
    const inputs = this.ports(a, b, 'input');
    const floats = (call: Call): number =>
      new Set(call.rows.input.filter((row) => isFloat(row.dtype)).map((row) => row.tensor)).size;
    return {
      a,
      b,
      inputs,
      outputs: this.ports(a, b, 'output'),
      bufferUpdates: this.bufferUpdates(a, b, state),
      state,
      whole: !holders.has(a) && !holders.has(b),
      unpairedInputs: Math.max(floats(a), floats(b)) > inputs.length,
      unpairedState: [...ownedA, ...ownedB].filter((one) => !state.some((pair) => pair.a === one || pair.b === one)),
    };
  }
}

function pairNamed(a: Row[], b: Row[], map: NameMap): [Row, Row][] {
  const byName = new Map<string, Row[]>();
  for (const row of b) append(byName, row.name, row);
  return a.flatMap((row) => {
    const name = map.translate(row.name, (other) => byName.has(other));
    const other = name === null ? undefined : byName.get(name ?? row.name)?.shift();
    return other ? [[row, other] as [Row, Row]] : [];
  });
}

export function pairStep(a: StepTree, b: StepTree, map: NameMap): StepPair {
  const comparable = a.passes.length === b.passes.length;
  const count = comparable ? a.passes.length : Math.min(1, a.passes.length, b.passes.length);
  const partners = a.passes.slice(0, count).map((pass, index) => pairCalls(pass, b.passes[index]!, map));
  const counterparts = new Map(partners.flatMap((partner) => [...partner]));
  const paired = new Set([...counterparts].flat());
  const holders = new Set<Call>();
  for (const call of paired) for (let up = call.parent; up && !holders.has(up); up = up.parent) holders.add(up);

  const pairing = new StepPairing();
  const state = pairState(a, b, counterparts, map).map(([x, y]) => pairing.state(x, y));
  const byState = new Map<State, StatePair[]>();
  for (const pair of state) append(byState, pair.a, pair);
  const passes = (comparable ? partners : []).map((partner, index): PassPair => {
    const [x, y] = [a.passes[index]!, b.passes[index]!];
    return {
      a: x,
      b: y,
      batch: pairRows(x.batch, y.batch).map((rows) => pairing.pair(...rows)),
      calls: new Map([...partner].map(([p, q]) => [p, pairing.call(p, q, paired, holders, byState)])),
      loss: pairing.both(x.loss, y.loss),
    };
  });
  const named = pairNamed(a.named, b.named, map).map((rows) => pairing.pair(...rows));
  return { a, b, passes, counterparts, state, named, all: pairing.all };
}
