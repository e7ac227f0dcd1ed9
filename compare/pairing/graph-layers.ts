// Pairs each of PyTorch Geometric's layers, as a whole, with our layer or with the part of an mG program that has its
// weights. What happens inside is not compared, as a port may project before or after it gathers the neighbours.
import { sum } from '../../src/collections';
import { GIN_NETWORK } from '../../src/frameworks/graph-layers';
import { isGeometric, isGraphLayer } from '../../src/frameworks/graph-settings';
import { withoutWrappers } from '../../src/frameworks/names';
import { countOf, estimatePair, GROSS } from '../model/pair';
import { postOrder, type Call, type Pass, type State } from '../model/step-tree';
import { likeness, likenessIfTransposed, sameCount } from './likeness';

const stateIn = (calls: Call[]): State[] => [...new Set(postOrder(calls).flatMap(({ state }) => [...state.values()]))];
const parametersIn = (calls: Call[]): State[] => stateIn(calls).filter(({ isBuffer }) => !isBuffer);
const sizeOf = (calls: Call[]): number => sum(parametersIn(calls).map(({ value }) => countOf(value)));
const isInProgram = (call: Call): boolean => call.class === 'MGModel' || (!!call.parent && isInProgram(call.parent));

/** Makes a call one layer, with the weights of those that it held. */
function fold(call: Call): Call {
  const inner = postOrder(call.children).flatMap(({ name, state }) =>
    [...state].map(([role, one]) => [`${name}.${role}`, one] as const),
  );
  return Object.assign(call, { state: new Map([...call.state, ...inner]), children: [] });
}

/** Puts one call in the place of several that follow each other. */
function joinedCall(parts: Call[]): Call {
  const [first, last] = [parts[0]!, parts.at(-1)!];
  if (first === last) return first;
  const own = { name: `${first.name} … ${last.name}`, class: 'Sequence' };
  const renamed = (rows: Call['rows']['input']): Call['rows']['input'] => rows.map((row) => ({ ...row, ...own }));
  // Each part has only its own share of the input's gradient.
  const rows = { input: renamed(first.rows.input), given: [], buffer_update: [], grad_input: [] };
  const results = { output: renamed(last.rows.output), grad_output: renamed(last.rows.grad_output) };
  const { parent } = first;
  const call: Call = { ...own, settings: {}, parent, children: parts, rows: { ...rows, ...results }, state: new Map() };
  parent!.children.splice(parent!.children.indexOf(first), parts.length, call);
  return call;
}

function agreeIn(kind: 'input' | 'output', x: Call, y: Call): boolean {
  const [p, q] = [x.rows[kind][0], y.rows[kind][0]];
  return p !== undefined && q !== undefined && estimatePair(p, q).error < GROSS;
}

const pathTo = (call: Call): Call[] => (call.parent ? [...pathTo(call.parent), call] : [call]);

/** The calls that are side by side and together hold all of `holders`, as far out as they have at most `size` weights. */
function siblingsAround(holders: Call[], size: number): Call[] {
  const widened = (call: Call): Call =>
    call.parent?.parent && sizeOf([call.parent]) <= size ? widened(call.parent) : call;
  const paths = holders.map(widened).map(pathTo);
  const fork = paths[0]!.findIndex((call, depth) => paths.some((path) => path[depth] !== call));
  const depth = fork < 0 ? paths[0]!.length - 1 : fork;
  return paths.flatMap((path) => path[depth] ?? []);
}

/** The subexpressions around `holders` that stand for `layer`: from its input to its result, if those are found. */
function stretchOf(layer: Call, holders: Call[], taken: ReadonlySet<Call>): Call[] | undefined {
  const around = siblingsAround(holders, sizeOf([layer]));
  const siblings = around[0]?.parent?.children;
  if (!siblings || around.length < holders.length) return undefined;
  const places = around.map((call) => siblings.indexOf(call));
  let [start, end] = [Math.min(...places), Math.max(...places) + 1];
  const isFree = (call: Call | undefined): call is Call => call !== undefined && !taken.has(call);
  const lacksWeights = (): boolean => sizeOf(siblings.slice(start, end)) < sizeOf([layer]);
  // A new bias is all zeros, so it is known only by its place.
  for (let next = end; lacksWeights() && isFree(siblings[next]); next++)
    if (sizeOf([siblings[next]!]) > 0) end = next + 1;
  if (sizeOf(siblings.slice(start, end)) !== sizeOf([layer])) return undefined;
  const isPlain = (call: Call | undefined): call is Call => isFree(call) && sizeOf([call]) === 0;
  const stretch = (from: number, step: number): Call[] =>
    isPlain(siblings[from]) ? [siblings[from], ...stretch(from + step, step)] : [];

  const before = [siblings[start]!, ...stretch(start - 1, -1)];
  const isOwnStep = (call: Call): boolean => call.traits?.group !== 'activation' && call.kind !== 'dropout';
  const opening = before.findLastIndex((call) => isOwnStep(call) && agreeIn('input', layer, call));
  const after = [siblings[end - 1]!, ...stretch(end, 1)];
  const closing = after.findIndex((call) => agreeIn('output', layer, call));
  // With a fault no result agrees. The layer then ends with its bias, or before the next activation.
  const foreign = after.findIndex((call, at) => at > 0 && !isOwnStep(call));
  const guess = after[0]!.class === 'Bias' ? 0 : (foreign < 0 ? after.length : foreign) - 1;
  start -= Math.max(opening, 0);
  end += closing < 0 ? guess : closing;
  return siblings.slice(start, end);
}

/** The other side's calls that compute what `layer` does. */
function counterpartOf(layer: Call, others: Call[], taken: ReadonlySet<Call>): Call[] | undefined {
  const free = others.filter((call) => call.parent && !postOrder([call]).some((one) => taken.has(one)));
  const isUnit = (call: Call): boolean => isGraphLayer(call) || isInProgram(call);
  const namesake = free.find((call) => withoutWrappers(call.name) === withoutWrappers(layer.name) && isUnit(call));
  if (namesake && parametersIn([namesake]).length === parametersIn([layer]).length) return [namesake];
  const holders = parametersIn([layer]).flatMap(({ value }) => {
    const closeness = ({ state }: Call): number =>
      Math.max(
        0,
        ...[...state.values()].map((one) => likeness(value, one.value) || likenessIfTransposed(value, one.value)),
      );
    return free.filter((call) => closeness(call) > 0).sort((x, y) => closeness(y) - closeness(x))[0] ?? [];
  });
  if (holders.length === 0 || !holders.every(isUnit)) return undefined;
  if (holders.every((call) => call === holders[0] && isGraphLayer(call))) return [holders[0]!];
  return holders.every(isInProgram) ? stretchOf(layer, [...new Set(holders)], taken) : undefined;
}

/** An aggregation takes a row for each edge, in an order that does not matter. */
const isAggregation = (call: Call): boolean => call.name.endsWith('.aggr_module') && stateIn([call]).length === 0;

/** GIN's network is made of ordinary layers, which pair by themselves. */
const isSelfContained = ({ children }: Call): boolean =>
  children.every(({ name, class: className }) => className === 'Linear' && !name.endsWith(`.${GIN_NETWORK.theirs}`));

/** Rewrites both passes, and returns B's counterpart of each of A's calls that it has settled. */
export function pairGraphLayers(a: Pass, b: Pass): Map<Call, Call> {
  const pairs = new Map<Call, Call>();
  const [inA = [], inB = []] = [a, b].map(({ calls }) => calls.filter(isGeometric));
  if (inA.length + inB.length === 0 || ![a, b].every(({ calls }) => calls.some(isGraphLayer))) return pairs;
  for (const layer of [...inA, ...inB]) layer.children = layer.children.filter((child) => !isAggregation(child));
  const [layers, other] = inA.length > 0 ? [inA, b] : [inB, a];
  const taken = new Set<Call>();
  for (const layer of layers.filter(isSelfContained)) {
    const parts = counterpartOf(layer, postOrder(other.roots), taken);
    if (!parts) continue;
    const counterpart = fold(joinedCall(parts));
    taken.add(counterpart);
    if (other === b) pairs.set(fold(layer), counterpart);
    else pairs.set(counterpart, fold(layer));
  }
  // A program's outermost subexpression has the same input and result as its model, but only the model has the edges.
  const models = [a, b].map(({ roots }) => roots.filter((root) => postOrder([root]).some(isGraphLayer)));
  const [x, y] = models.flat();
  const isProgram = [x, y].some((model) => model?.class === 'MGModel');
  if (
    isProgram &&
    models.every(({ length }) => length === 1) &&
    !pairs.has(x!) &&
    sameCount(x!.rows.output[0], y!.rows.output[0])
  )
    pairs.set(x!, y!);
  for (const pass of [a, b]) pass.calls = postOrder(pass.roots);
  return pairs;
}
