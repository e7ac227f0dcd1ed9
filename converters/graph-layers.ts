// Regroups the tensors of graph layers, so that PyTorch Geometric's pair with ours. It keeps each matrix in a dense
// layer of its own, mg-align/nn keeps them side by side in one layer, and an mG program has a function for each.
import { GIN_NETWORK, GRAPH_LAYERS, type GraphLayerTensor } from '../src/frameworks/graph-layers';
import { layerOf } from '../src/frameworks/names';
import { squeezed } from '../src/tensor/dtype';
import { joined, type Layer, type Member } from './layers';

type Table = Record<string, GraphLayerTensor>;

/** One layer made of the tensors of `parts`. */
interface Group {
  layer: Layer;
  parts: Layer[];
}

/** A program numbers its functions that have weights. One that is no known layer has a path for each weight. */
const MG_FUNCTION = /^\w+_\d+(\.\w+)?$/;

const signatureOf = ({ layer }: Group): string =>
  String([...layer.members].map(([role, { value }]) => `${role} ${squeezed(value.shape).join('×')}`).sort());

/** Each tensor by its dotted name, with PyTorch's word for it. */
const tensorsOf = (layer: Layer): [string, Member][] =>
  [...layer.members].map(([role, member]) => [joined(layer.path, role), member]);

/** The modules that hold just the tensors of `table`, under the names that `nameOf` gives. */
function groupsByName(layers: Layer[], table: Table, nameOf: (tensor: GraphLayerTensor) => string): Group[] {
  const roles = new Map(Object.entries(table).map(([role, tensor]) => [nameOf(tensor), role]));
  const [first] = roles.keys();
  const names = layers.flatMap(tensorsOf).map(([name]) => name);
  const paths = names.filter((name) => `.${name}`.endsWith(`.${first}`)).map((name) => name.slice(0, -first!.length));
  return paths.flatMap((prefix) => {
    const parts = layers.filter((layer) => `${layer.path}.`.startsWith(prefix));
    const members = new Map(parts.flatMap(tensorsOf).map(([name, one]) => [roles.get(name.slice(prefix.length)), one]));
    if (members.has(undefined) || Object.keys(table).some((role) => role !== 'bias' && !members.has(role))) return [];
    return { layer: { path: prefix.slice(0, -1), kind: 'linear', members: members as Layer['members'] }, parts };
  });
}

/** A layer with one kernel has been read as a dense one. Any other keeps TF.js's layout in every format. */
function ourLayers(layers: Layer[], table: Table): Group[] {
  if (table === GRAPH_LAYERS.GCNConv)
    return layers.flatMap((layer) => (layer.kind === 'linear' ? { layer, parts: [layer] } : []));
  const groups = groupsByName(layers, table, ({ ours }) => ours);
  for (const { members } of groups.map(({ layer }) => layer)) {
    for (const [role, member] of members) {
      if (table[role]!.ours.endsWith('kernel'))
        members.set(role, { ...member, value: member.value.apply({ transpose: true }) });
    }
  }
  return groups;
}

/** The runs of an mG program's functions that have the tensors of `like`, in any order. */
function ourFunctions(layers: Layer[], table: Table, like: Group): Group[] {
  const roles = Object.keys(table).filter((role) => like.layer.members.has(role));
  const groups: Group[] = [];
  for (let start = 0; start < layers.length; start++) {
    const parts: Layer[] = [];
    while (parts.flatMap(tensorsOf).length < roles.length && MG_FUNCTION.test(layers[start + parts.length]?.path ?? ''))
      parts.push(layers[start + parts.length]!);
    const tensors = parts.flatMap(tensorsOf);
    const [biases, matrices] = [true, false].map((isBias) =>
      tensors.filter(([name]) => name.endsWith('.bias') === isBias),
    );
    // As in PyTorch Geometric's SAGEConv, the matrix that has the bias beside it is taken for the neighbours'.
    const hasBias = ([, member]: [string, Member]): number =>
      Number(parts.some(({ members }) => members.has('bias') && members.get('weight') === member));
    if ('self' in table) matrices!.sort((x, y) => hasBias(y) - hasBias(x));
    const members = roles.map((role) => [role, (role === 'bias' ? biases : matrices)!.shift()?.[1]] as const);
    if (parts.length < 2 || tensors.length !== roles.length || members.some(([, member]) => !member)) continue;
    const layer: Layer = { path: parts[0]!.path, kind: 'linear', members: new Map(members as [string, Member][]) };
    if (signatureOf({ layer, parts }) !== signatureOf(like)) continue;
    groups.push({ layer: withGuess(layer, parts), parts });
    start += parts.length - 1;
  }
  return groups;
}

/** A program's weights do not say which function takes a node and which its neighbours. */
function withGuess(layer: Layer, parts: Layer[]): Layer {
  const marked = (role: string, mark: Partial<Member>): Layer => ({
    ...layer,
    members: new Map(layer.members).set(role, { ...layer.members.get(role)!, ...mark }),
  });
  if (layer.members.has('source'))
    return marked('source', { guess: "the first of two scores is taken for the source node's" });
  const self = layer.members.get('self');
  if (!self) return layer;
  return parts[0]!.members.has('bias')
    ? marked('neighbours', { guess: "the function that comes first and has the bias is taken for the neighbours'" })
    : marked('neighbours', { doubt: `nothing shows whether this or ${self.name} takes the neighbours` });
}

function regrouped(layers: Layer[], groups: Group[]): Layer[] {
  const groupOf = new Map(groups.flatMap((group) => group.parts.map((part) => [part, group] as const)));
  return [...new Set(layers.map((layer) => groupOf.get(layer)?.layer ?? layer))];
}

function regroup(theirs: Layer[], ours: Layer[], table: Table): [Layer[], Layer[]] {
  // A lone matrix pairs as the dense layer that it is.
  const find = (layers: Layer[]): Group[] =>
    groupsByName(layers, table, (tensor) => tensor.theirs).filter(({ parts }) => parts.length > 1);
  const found = find(theirs);
  if (found.length === 0 || find(ours).length > 0) return [theirs, ours];
  // Layers of one name belong together whatever their shapes, so that a wrong shape is reported as such.
  const named = table === GRAPH_LAYERS.GATConv ? ourLayers(ours, table) : [];
  const isIn = (groups: Group[], { layer }: Group): boolean => groups.some((one) => one.layer.path === layer.path);
  const others = found.filter((group) => !isIn(named, group));
  let result: [Layer[], Layer[]] = [
    regrouped(
      theirs,
      found.filter((group) => isIn(named, group)),
    ),
    regrouped(
      ours,
      named.filter((group) => isIn(found, group)),
    ),
  ];
  for (const [signature, like] of new Map(others.map((group) => [signatureOf(group), group]))) {
    const alike = (groups: Group[]): Group[] => groups.filter((group) => signatureOf(group) === signature);
    const offered = [...alike(ourLayers(result[1], table)), ...ourFunctions(result[1], table, like)];
    if (offered.length >= alike(others).length)
      result = [regrouped(result[0], alike(others)), regrouped(result[1], offered)];
  }
  return result;
}

/** Names the layers of each GIN's network by kind and turn, since only PyTorch counts the activations among them. */
function withNetworksNamed(layers: Layer[], part: string, owners: ReadonlySet<string>): Layer[] {
  const counts = new Map<string, number>();
  return layers.map((layer) => {
    const owner = ownerOf(layer, part);
    if (owner === undefined || !owners.has(owner) || layer.kind === 'loose') return layer;
    const path = joined(owner, `${GIN_NETWORK.theirs}.${layer.kind === 'scale' ? 'prelu' : layer.kind}`);
    counts.set(path, (counts.get(path) ?? 0) + 1);
    return { ...layer, path: path + counts.get(path) };
  });
}

function ownerOf({ path }: Layer, part: string): string | undefined {
  const at = `.${path}.`.indexOf(`.${part}.`);
  return at < 0 ? undefined : layerOf(path.slice(0, at));
}

function regroupAll(theirs: Layer[], ours: Layer[]): [Layer[], Layer[]] {
  const ownersIn = (layers: Layer[], part: string): Set<string> =>
    new Set(layers.flatMap((layer) => ownerOf(layer, part) ?? []));
  const withNetwork = ownersIn(theirs, GIN_NETWORK.theirs);
  const owners = new Set([...ownersIn(ours, GIN_NETWORK.ours)].filter((owner) => withNetwork.has(owner)));
  return Object.values(GRAPH_LAYERS).reduce<[Layer[], Layer[]]>(
    (sides, table) => regroup(...sides, table),
    [withNetworksNamed(theirs, GIN_NETWORK.theirs, owners), withNetworksNamed(ours, GIN_NETWORK.ours, owners)],
  );
}

/** Either side may be PyTorch Geometric's. Layers that have no counterpart of this sort stay as they are. */
export function withGraphLayers(sources: Layer[], targets: Layer[]): [Layer[], Layer[]] {
  const [given, wanted] = regroupAll(sources, targets);
  return regroupAll(wanted, given).reverse() as [Layer[], Layer[]];
}
