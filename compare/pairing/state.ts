// Finds each parameter's and buffer's counterpart: through the paired layers first, then by name, values and order.
import { matchBest } from '../../src/align';
import { areGraphCounterparts } from '../../src/frameworks/graph-layers';
import { anyParameterRole, withoutWrappers } from '../../src/frameworks/names';
import type { NameMap } from '../model/name-map';
import { bothSidesOf, postOrder, type Call, type State, type StepTree } from '../model/step-tree';
import { pairFused } from './fused';
import { likeness, likenessIfTransposed, sameCount } from './likeness';

type Owned = [role: string, state: State];

const canonical = (name: string): string => withoutWrappers(name).replace(/[^.]+$/, anyParameterRole);
const lastPart = (role: string): string => anyParameterRole(role.replace(/^.*[._](?=weight$|bias$)/, ''));

/** The state that a call computes with, other than through calls that have counterparts of their own. */
export function stateUnder(call: Call, isPaired: (call: Call) => boolean): Owned[] {
  const holdsPaired = (one: Call): boolean => isPaired(one) || one.children.some(holdsPaired);
  const inside = call.children.filter((child) => !holdsPaired(child));
  if (inside.length === 0) return [...call.state];
  return [
    ...call.state,
    ...postOrder(inside).flatMap((child) =>
      [...child.state].map(([role, state]): Owned => [`${child.name}.${role}`, state]),
    ),
  ];
}

function withinLayer([roleA, a]: Owned, [roleB, b]: Owned, alone: boolean): number {
  if (roleA === roleB) return 10;
  if (!sameCount(a.value, b.value)) return 0;
  // Values must not pair these, or a swap of the two would pass.
  const byTable = areGraphCounterparts(roleA, roleB);
  if (byTable !== undefined) return byTable ? 10 : 0;
  const alike = likeness(a.value, b.value);
  const transposed = alike ? 0 : likenessIfTransposed(a.value, b.value);
  if (transposed) return 2 + transposed;
  // Without agreeing values, only a layer's sole tensor of that size is a safe guess.
  return alike ? 5 + alike : alone && a.isBuffer === b.isBuffer ? 1 + Number(lastPart(roleA) === lastPart(roleB)) : 0;
}

/** A parameter that one side ties and the other does not appears in two pairs. */
export function pairState(a: StepTree, b: StepTree, calls: ReadonlyMap<Call, Call>, map: NameMap): [State, State][] {
  const pairs = new Map<string, [State, State]>();
  const taken = new Set<State>();
  const add = (x: State, y: State): void => {
    pairs.set(JSON.stringify([x.name, y.name]), [x, y]);
    taken.add(x).add(y);
  };
  for (const state of a.state.values()) {
    const name = map.translate(state.name, (other) => b.state.has(other));
    if (name) add(state, b.state.get(name)!);
    else if (name === null) taken.add(state);
  }
  const mapped = new Set(taken);

  const paired = bothSidesOf(calls);
  const visited = new Set<string>();
  for (const both of calls) {
    if (visited.has(both[0].name)) continue;
    visited.add(both[0].name);
    if (both[0].state.size + both[0].children.length === 0) continue;
    const [x = [], y = []] = both.map((call) =>
      stateUnder(call, (one) => paired.has(one)).filter(([, state]) => !mapped.has(state)),
    );
    const sole = (owned: Owned[], [role, state]: Owned): boolean =>
      owned.filter(([other, { value }]) => sameCount(value, state.value) && lastPart(other) === lastPart(role))
        .length === 1;
    for (const [p, q] of matchBest(x, y, (p, q) =>
      withinLayer(p, q, p[0] !== q[0] && x.length === y.length && sole(x, p) && sole(y, q)),
    ))
      add(p[1], q[1]);
  }

  const free = (tree: StepTree): State[] => [...tree.state.values()].filter((state) => !taken.has(state));
  const byName = new Map(free(b).map((state) => [canonical(state.name), state]));
  for (const state of free(a)) {
    const other = byName.get(canonical(state.name));
    if (other && !taken.has(other) && sameCount(state.value, other.value) && !/^(param\.)?\d+(\.|$)/.test(state.name))
      add(state, other);
  }
  for (const [x, y] of matchBest(free(a), free(b), (x, y) => likeness(x.value, y.value))) add(x, y);
  const [looseA = [], looseB = []] = [a, b].map((tree) => free(tree).filter(({ isBuffer }) => !isBuffer));
  const order = new Map([...a.state.values()].map((state, index) => [state, index]));
  const place = (state: State): number => order.get(state.parts?.[0] ?? state)!;
  return [...pairs.values(), ...pairFused(looseA, looseB)].sort(([x], [y]) => place(x) - place(y));
}
