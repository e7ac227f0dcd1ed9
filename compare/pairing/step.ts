// Pairs everything in one step of two runs, down to the tensors, and measures each pair. It judges nothing.
import { append, picked } from '../../src/collections';
import { isGraphLayer } from '../../src/frameworks/graph-settings';
import { parameterRole } from '../../src/frameworks/names';
import type { Row } from '../../src/run/row';
import { isFloat } from '../../src/tensor/dtype';
import { NameMap } from '../model/name-map';
import { estimatePair, type Pair } from '../model/pair';
import type { CallPair, PassPair, StatePair, StepPair } from '../model/step-pair';
import { bothSidesOf, postOrder, type Call, type Pass, type State, type StepTree } from '../model/step-tree';
import { pairCalls } from './calls';
import { pairOutputs, pairPorts, pairRows } from './ports';
import { pairState, stateUnder } from './state';
import { measureLike, measureStates, zeroLike, type Past } from './state-pairs';

/** What the pairing of calls and of weights has found, from which each pair of calls is filled in. */
interface Found {
  /** The calls of both sides that have a counterpart. */
  paired: ReadonlySet<Call>;
  /** The calls that hold such a call. */
  holders: ReadonlySet<Call>;
  /** By A's parameter or buffer. */
  state: ReadonlyMap<State, StatePair[]>;
}

/** The call's change to a buffer. Null if neither the call nor an unpaired one inside it owns that buffer. */
function changeOf(call: Call, buffer: State): Row | undefined | null {
  const owner = postOrder([call]).findLast(({ state }) => [...state.values()].includes(buffer));
  return owner
    ? owner.rows.buffer_update.find((row) => owner.state.get(parameterRole(owner.kind, row.slot)) === buffer)
    : null;
}

function bufferUpdates(a: Call, b: Call, state: StatePair[]): CallPair['bufferUpdates'] {
  return picked(state, (buffer) => {
    if (!buffer.a.isBuffer && !buffer.b.isBuffer) return undefined;
    const [x, y] = [changeOf(a, buffer.a), changeOf(b, buffer.b)];
    const some = x ?? y;
    if (!some || x === null || y === null) return undefined;
    return { state: buffer, change: measureLike(buffer, x ?? zeroLike(some, a), y ?? zeroLike(some, b)) };
  });
}

function pairCall(a: Call, b: Call, passes: { a: Pass; b: Pass }, found: Found): CallPair {
  const ownedBy = (call: Call): State[] => stateUnder(call, (one) => found.paired.has(one)).map(([, one]) => one);
  const [ownedA, ownedB] = [ownedBy(a), ownedBy(b)];
  const state =
    ownedA.length === 0
      ? []
      : [...new Set(ownedA)].flatMap((one) => found.state.get(one) ?? []).filter((pair) => ownedB.includes(pair.b));
  const inputs = pairPorts(a, b, 'input');
  const hasMoreFloats = ({ rows }: Call): boolean =>
    rows.input.length > inputs.length &&
    new Set(rows.input.filter((row) => isFloat(row.dtype)).map((row) => row.tensor)).size > inputs.length;
  return {
    a,
    b,
    inputs,
    outputs: pairOutputs(a, b, passes, found.paired),
    bufferUpdates: bufferUpdates(a, b, state),
    state,
    whole: !found.holders.has(a) && !found.holders.has(b),
    // A part of an mG program reads the edges without being passed them.
    unpairedInputs: hasMoreFloats(a) || hasMoreFloats(b) || isGraphLayer(a) !== isGraphLayer(b),
    unpairedState: [...ownedA, ...ownedB].filter((one) => !state.some((pair) => pair.a === one || pair.b === one)),
  };
}

function pairNamed(a: Row[], b: Row[], map: NameMap): Pair[] {
  const byName = new Map<string, Row[]>();
  for (const row of b) append(byName, row.name, row);
  return a.flatMap((row) => {
    const name = map.translate(row.name, (other) => byName.has(other));
    const other = name === null ? undefined : byName.get(name ?? row.name)?.shift();
    return other ? estimatePair(row, other) : [];
  });
}

function pairsIn(state: StatePair[], passes: PassPair[], named: Pair[]): Pair[] {
  const all: Pair[] = [];
  const add = (...pairs: (Pair | undefined)[]): void => pairs.forEach((pair) => pair && all.push(pair));
  for (const { value, grad, applied, update } of state) add(value, grad, applied, update);
  for (const { batch, calls, loss } of passes) {
    add(...batch, loss);
    for (const call of calls.values()) {
      for (const { value, gradient } of [...call.inputs, ...call.outputs]) add(value, gradient);
      for (const { change } of call.bufferUpdates) add(change);
    }
  }
  return all.concat(named);
}

export function pairStep(a: StepTree, b: StepTree, map: NameMap, past: Past): StepPair {
  const comparable = a.passes.length === b.passes.length;
  const count = comparable ? a.passes.length : Math.min(1, a.passes.length, b.passes.length);
  const partners = a.passes.slice(0, count).map((pass, index) => pairCalls(pass, b.passes[index]!, map));
  const counterparts = new Map(partners.flatMap((partner) => [...partner]));
  const paired = bothSidesOf(counterparts);
  const holders = new Set<Call>();
  for (const call of paired) for (let up = call.parent; up && !holders.has(up); up = up.parent) holders.add(up);

  const state = measureStates(pairState(a, b, counterparts, map), counterparts, past);
  const byState = new Map<State, StatePair[]>();
  for (const pair of state) append(byState, pair.a, pair);
  const found = { paired, holders, state: byState };
  const passes = (comparable ? partners : []).map((partner, index): PassPair => {
    const sides = { a: a.passes[index]!, b: b.passes[index]! };
    return {
      ...sides,
      batch: pairRows(sides.a.batch, sides.b.batch, sides.a.calls.some(isGraphLayer)).map((rows) =>
        estimatePair(...rows),
      ),
      calls: new Map([...partner].map(([x, y]) => [x, pairCall(x, y, sides, found)])),
      loss: sides.a.loss && sides.b.loss && estimatePair(sides.a.loss, sides.b.loss),
    };
  });
  const named = pairNamed(a.named, b.named, map);
  return { a, b, passes, counterparts, state, named, all: pairsIn(state, passes, named) };
}
