// Finds the input's layer for each layer of a target: by name where that is safe, otherwise by shapes and order.
import { alignInOrder } from '../src/align';
import { append } from '../src/collections';
import { squeezed } from '../src/tensor/dtype';
import { areInLine, inOrderOf } from './branches';
import type { Issues } from './issues';
import { COUNTER, type Layer } from './layers';

const keyOf = ({ path, suffix = '' }: Layer): string => path + (suffix === '_l0' ? '' : suffix);

/** Biases are left out, so that a layer which lacks one still finds its counterpart and the lack is reported. */
export function signatureOf({ members }: Pick<Layer, 'members'>, sorted = false): string {
  const shapeOf = (shape: readonly number[]): string => String(sorted ? squeezed(shape).sort() : squeezed(shape));
  const telling = [...members].filter(([role]) => role !== COUNTER && (members.size === 1 || !role.startsWith('bias')));
  return String(telling.map(([role, { value }]) => `${role} ${shapeOf(value.shape)}`).sort());
}

/** The numbers in a path and its last word, as in "3 q" for "layers.3.attention.q". */
const marksOf = (layer: Layer): string[] => {
  const numbers = String(keyOf(layer).match(/\d+|reverse/g));
  return [numbers, `${numbers} ${layer.path.replace(/^.*\./, '')}`];
};

/**
 * The pairs that could as well be swapped with another of the same shapes, each with the reason. `pairs` are those
 * that neither names nor shapes decide, as [target, source]. `partners` has the source of every target.
 */
function swappable(
  pairs: [Layer, Layer][],
  partners: ReadonlyMap<Layer, Layer>,
  sides: Layer[][],
  ordered: boolean,
): Map<Layer, string> {
  const groups = new Map<string, [Layer, Layer][]>();
  for (const pair of pairs) append(groups, signatureOf(pair[0]), pair);
  const reasons = new Map<Layer, string>();
  for (const group of groups.values()) {
    const marks = group.map((pair) => pair.map(marksOf));
    const isMarked = (at: number, kind: number): boolean =>
      marks.every((other, index) => other.every((one) => (one[kind] === marks[at]![0]![kind]) === (index === at)));
    group.forEach(([target, source], at) => {
      const rival = group.find(([x, y]) => x !== target && !(ordered && areInLine(x, target) && areInLine(y, source)));
      if (!rival || (!ordered && (isMarked(at, 0) || isMarked(at, 1)))) return;
      const cause = ordered ? 'on another branch' : 'and a safetensors file keeps no order';
      reasons.set(target, `${rival[0].path} has the same shapes ${cause}, so the two could be swapped`);
    });
  }
  // A layer that comes straight after a decided one in both models is decided too, such as a convolution's norm.
  const previous = new Map(sides.flatMap((layers) => layers.map((layer, at) => [layer, layers[at - 1]] as const)));
  const graphOrder = ([target, source]: [Layer, Layer]): number => (target.node ?? source.node)?.index ?? 0;
  const doubtful = ordered ? pairs.filter(([target]) => reasons.has(target)) : [];
  for (const [target, source] of doubtful.sort((x, y) => graphOrder(x) - graphOrder(y))) {
    const [before, own] = [previous.get(target), target.node ? target : source];
    const { follows } = own.node ?? {};
    const forks = sides.flat().some(({ node }) => node && node !== own.node && node.follows === follows);
    const isNext = follows && !forks && previous.get(own)?.node === follows;
    if (isNext && before && !reasons.has(before) && partners.get(before) === previous.get(source))
      reasons.delete(target);
  }
  return reasons;
}

/** `chosen` holds the names that the user's map gave, which pair by name whatever they look like. */
export function matchLayers(
  given: Layer[],
  wanted: Layer[],
  chosen: ReadonlySet<string>,
  ordered: boolean,
  issues: Issues,
): Map<Layer, Layer> {
  const pairs = new Map<Layer, Layer>();
  const taken = new Set<Layer>();
  const signatures = new Map([...given, ...wanted].map((layer) => [layer, signatureOf(layer)]));
  const areAlike = (x: Layer, y: Layer): boolean => signatures.get(x) === signatures.get(y);
  const [sources, targets] = [inOrderOf(wanted, given, areAlike), inOrderOf(given, wanted, areAlike)];
  const add = (target: Layer, source: Layer): void => void (pairs.set(target, source), taken.add(source));
  const rest = (): [Layer[], Layer[]] => [
    targets.filter((layer) => !pairs.has(layer)),
    sources.filter((layer) => !taken.has(layer)),
  ];

  // An index is a poor name: one more layer in a Sequential shifts all that follow.
  const byKey = new Map(sources.map((layer) => [keyOf(layer), layer]));
  const namesakes = targets.flatMap((target) =>
    byKey.has(keyOf(target)) ? [[target, byKey.get(keyOf(target))!] as const] : [],
  );
  const sameModel = namesakes.length === Math.min(sources.length, targets.length);
  for (const [target, source] of namesakes) {
    const byMap = [...source.members.values()].some(({ name }) => chosen.has(name));
    if (sameModel || byMap || !/(^|\.)\d+$/.test(target.path)) add(target, source);
  }
  const byName = new Set(pairs.keys());

  const alike = (target: Layer, source: Layer): number => {
    if (!areAlike(target, source)) return 0;
    return (
      4 +
      Number(target.members.has('bias') === source.members.has('bias')) +
      Number(keyOf(target) === keyOf(source)) / 8
    );
  };
  const unique = (layers: Layer[], sorted: boolean): Map<string, Layer> => {
    const groups = new Map<string, Layer[]>();
    for (const layer of layers) append(groups, signatureOf(layer, sorted), layer);
    return new Map([...groups].flatMap(([signature, [only, other]]) => (other ? [] : [[signature, only!]])));
  };
  const addUnique = (sorted: boolean): void => {
    const [needed, offered] = rest().map((layers) => unique(layers, sorted));
    for (const [signature, target] of needed!) if (offered!.has(signature)) add(target, offered!.get(signature)!);
  };
  addUnique(false);
  const certain = new Set(pairs.keys());
  // Each further round takes what the two models define in different orders.
  for (let before = -1; before !== pairs.size;) {
    before = pairs.size;
    for (const [target, source] of alignInOrder(...rest(), alike)) add(target, source);
  }
  addUnique(true); // What fits only if transposed is paired too, to be reported as mis-shaped.

  const nameOf = (layer: Layer): string => [...layer.members.values()][0]!.name;
  const positions = new Map(sources.map((layer, index) => [layer, index]));
  const paired = targets.filter((target) => pairs.has(target));
  const byOrder = [...pairs].filter(([target]) => !certain.has(target));
  const reasons = swappable(byOrder, pairs, [sources, targets], ordered);
  paired.forEach((target, index) => {
    const source = pairs.get(target)!;
    if (reasons.has(target)) return issues.refuse(reasons.get(target)!, `${nameOf(source)} → ${nameOf(target)}`);
    const neighbours = [-1, 1].flatMap((side) =>
      paired[index + side] ? [{ side, layer: paired[index + side]! }] : [],
    );
    const crosses = neighbours.some(
      ({ side, layer }) => side * (positions.get(pairs.get(layer)!)! - positions.get(source)!) < 0,
    );
    const hasTwin = neighbours.some(({ layer }) => signatures.get(layer) === signatures.get(target));
    if (byName.has(target) || (certain.has(target) && !(crosses && hasTwin))) return;
    const message = !ordered
      ? 'paired by order, which a safetensors file does not keep'
      : crosses
        ? 'paired out of order'
        : hasTwin
          ? 'paired by order with a neighbour of the same shape'
          : undefined;
    if (message) issues.add('ambiguous', message, `${nameOf(source)} → ${nameOf(target)}`);
  });
  if (pairs.size > byName.size)
    issues.add('note', `${pairs.size - byName.size} layers with other names are paired by their shapes and order`);
  return pairs;
}
