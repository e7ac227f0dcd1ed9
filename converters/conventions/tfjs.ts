// The convention of TF.js and Keras: "layer/kernel", outputs on the last axis, and images with their channels last.
import { describeKind, type KindName } from '../../src/frameworks/layer-kinds';
import { layerOf, parameterName, parameterRole } from '../../src/frameworks/names';
import { squeezed } from '../../src/tensor/dtype';
import { Derived, place, type Entries, type Step } from '../derived';
import { Issues } from '../issues';
import {
  joined,
  outputWidth,
  producerBefore,
  recurrentKind,
  siblingsIn,
  weightOf,
  withoutCounter,
  type Circumstances,
  type Convention,
  type Layer,
  type Member,
} from '../layers';
import { settleKinds, settleRanks } from './guesses';
import { nodeOf } from './tfjs-graph/topology';
import { inGraphOrder } from './tfjs-graph/weights';

export const GRU_OBJECTION =
  "TF.js's GRU applies its reset gate before the recurrent product, so no weights make it equal to another framework's";

const KINDS_BY_NAMES = new Map<string, KindName>([
  ['beta,gamma', 'layerNorm'],
  ['embeddings', 'embedding'],
  ['alpha', 'prelu'],
]);

function kindOfGroup(members: Map<string, Member>): KindName | undefined {
  const names = [...members.keys()]
    .filter((name) => name !== 'bias')
    .sort()
    .join();
  const rank = members.get('kernel')?.value.shape.length ?? 0;
  if (/^(beta,)?(gamma,)?moving_mean,moving_variance$/.test(names)) return 'batchNorm';
  if (names === 'kernel,recurrent_kernel' && rank === 2) {
    const hidden = members.get('recurrent_kernel')!.value;
    return hidden.shape.length === 2 ? recurrentKind(hidden.apply({ transpose: true })) : undefined;
  }
  if (names === 'depthwise_kernel') return members.get(names)!.value.shape.length === 4 ? 'conv' : undefined;
  if (names === 'pointwise_kernel') return 'conv';
  if (names === 'kernel' && rank >= 2) return rank === 2 ? 'linear' : 'conv';
  return members.has('bias') ? undefined : KINDS_BY_NAMES.get(names);
}

/** The channels of the image that a dense layer takes flattened, if it does. */
function flattenedChannels(
  layers: readonly Layer[],
  index: number,
  name: string,
  inputs: number,
  circumstances: Circumstances,
): number | undefined {
  const producer = producerBefore(layers, index);
  const channels = producer?.kind === 'conv' && circumstances.flattens !== false ? outputWidth(producer) : undefined;
  if (!channels || channels === inputs || channels === 1) return undefined;
  const fits = inputs % channels === 0;
  const message = fits
    ? `taken to follow a flatten of the ${channels} channels of ${producer!.path}, so its inputs are reordered`
    : `follows ${producer!.path}, but its inputs are no multiple of ${channels} channels and are not reordered`;
  circumstances.issues.add(
    fits && circumstances.flattens && circumstances.ordered ? 'note' : 'ambiguous',
    message,
    name,
  );
  return fits ? channels : undefined;
}

/** Gives a weight PyTorch's axes, and leaves the features along them as they are. */
function axesToPyTorch(kind: KindName, local: string, shape: readonly number[]): Step[] {
  const [first = 1, second = 1, third = 1, fourth = 1] = shape;
  const axes = describeKind(kind)?.tfjsAxes?.(local, shape.length);
  const merged: Step[] = local === 'depthwise_kernel' ? [{ reshape: [third * fourth, 1, first, second] }] : [];
  return axes ? [{ permute: axes }, ...merged] : [];
}

/** Without a layer graph, a dense layer after a convolution is taken to follow a flatten. `layers` come before it. */
function byNeighbours(layers: Layer[], kind: KindName, local: string, member: Member, context: Circumstances): Member {
  const { name, value } = member;
  const [outputs = 1, inputs = 1] = value.shape;
  const isKernel = kind === 'linear' && local === 'kernel';
  const quiet = context.strict ? { ...context, issues: new Issues() } : context;
  const channels = isKernel ? flattenedChannels(layers, layers.length, name, inputs, quiet) : undefined;
  if (!channels) return member;
  return {
    name,
    value: value.apply(
      { reshape: [outputs, inputs / channels, channels] },
      { permute: [0, 2, 1] },
      { reshape: [outputs, inputs] },
    ),
    doubt: context.strict ? 'the model has no layer graph to show how an image is flattened for it' : undefined,
  };
}

/** The weights of each layer. A separable convolution is two layers in the other frameworks. */
function groupsIn(entries: Entries): { prefix: string; path: string; own: Map<string, Member> }[] {
  return [...siblingsIn(entries, '/')].flatMap(([prefix, own]) => {
    const path = prefix.replaceAll('/', '.');
    if (!own.has('depthwise_kernel') || !own.has('pointwise_kernel')) return { prefix, path, own };
    return ['depthwise', 'pointwise'].map((part) => ({
      prefix,
      path: joined(path, part),
      own: new Map([...own].filter(([local]) => (local === 'depthwise_kernel') === (part === 'depthwise'))),
    }));
  });
}

function readLayers(entries: Entries, circumstances: Circumstances): Layer[] {
  const { graph, issues } = circumstances;
  const layers: Layer[] = [];
  for (const { prefix, path, own } of groupsIn(entries)) {
    // A map may have renamed the layer.
    const node = graph && nodeOf(graph, layerOf([...own.values()][0]!.value.sources[0] ?? prefix));
    const kind = node?.className === 'LayerNormalization' ? 'layerNorm' : kindOfGroup(own);
    if (!kind) {
      for (const [local, member] of own) {
        const members = new Map([['', node ? inGraphOrder(member, local, node, graph) : member]]);
        layers.push({ path: member.name.replaceAll('/', '.'), kind: 'loose', members, node });
      }
      continue;
    }
    const recurrent = describeKind(kind)?.group === 'recurrent';
    const members = [...own].map(([local, { name, value }]): [string, Member] => {
      const turned = { name, value: value.apply(...axesToPyTorch(kind, local, value.shape)) };
      const member = node
        ? inGraphOrder(turned, local, node, graph)
        : byNeighbours(layers, kind, local, turned, circumstances);
      if (member.store) issues.add('note', 'its features are reordered, since TF.js has the channels last', name);
      const role = parameterRole(kind, local.replace('pointwise_', '')).replace('_l0', '');
      return [recurrent && local === 'bias' ? 'bias_ih' : role, kind === 'prelu' ? asVector(member) : member];
    });
    if (kind === 'lstm' && /^hard/.test(String(node?.config.recurrentActivation)))
      issues.add('note', "give the LSTM recurrentActivation: 'sigmoid', as in the other frameworks", prefix);
    layers.push({ path, kind, members: new Map(members), node, ...(recurrent && { suffix: '_l0' }) });
  }
  // A file lists layers by their distance from the output, which mixes the branches.
  return layers.every(({ node }) => node) ? layers.sort((x, y) => x.node!.index - y.node!.index) : layers;
}

/** A PReLU's slopes without the axes that they are shared along. */
function asVector(member: Member): Member {
  const { value, store } = member;
  if (squeezed(value.shape).length > 1) return member;
  const restore = store && ((given: Derived): Derived => store(given.apply({ reshape: [...value.shape] })));
  return { ...member, value: value.apply({ reshape: [-1] }), store: restore };
}

function writeRecurrent(layer: Layer, entries: Entries, { issues }: Circumstances): void {
  const { path, kind, members, suffix } = layer;
  if (kind === 'gru') return members.forEach(({ name }) => issues.add('missing', GRU_OBJECTION, name));
  const name = (local: string): string => joined(path + (suffix === '_l0' ? '' : suffix), local, '/');
  for (const role of ['weight_ih', 'weight_hh'].filter((one) => members.has(one))) {
    place(
      entries,
      name(parameterName('rnn', `${role}_l0`, 'tfjs')),
      members.get(role)!.value.apply({ transpose: true }),
    );
  }
  const biases = ['bias_ih', 'bias_hh'].flatMap((role) => members.get(role)?.value ?? []);
  if (biases.length > 0) place(entries, name('bias'), Derived.sum(biases));
  if (kind === 'lstm')
    issues.add('note', "give the LSTM recurrentActivation: 'sigmoid'; the default is hardSigmoid", name('kernel'));
}

function writeWeight(
  layers: readonly Layer[],
  index: number,
  { name, value }: Member,
  circumstances: Circumstances,
): [local: string | undefined, Derived] {
  const { kind } = layers[index]!;
  const producer = producerBefore(layers, index);
  const [outputs = 1, inputs = 1, ...kernel] = value.shape;
  const width = outputWidth(producer) ?? 1;
  if (kind === 'conv' && kernel.length === 2 && inputs === 1 && width > 1 && outputs % width === 0) {
    circumstances.issues.add('ambiguous', 'taken for a depthwise convolution', name);
    return [
      'depthwise_kernel',
      value.apply({ reshape: [width, outputs / width, ...kernel] }, { permute: [2, 3, 0, 1] }),
    ];
  }
  if (kind === 'prelu') {
    circumstances.issues.add('note', 'give the PReLU sharedAxes for every axis that has size 1 here', name);
    const axes = producer?.kind === 'conv' ? (weightOf(producer)?.shape.length ?? 2) - 2 : 0;
    return [undefined, value.apply({ reshape: [...Array<number>(axes).fill(1), outputs] })];
  }
  const channels = kind === 'linear' ? flattenedChannels(layers, index, name, inputs, circumstances) : undefined;
  if (channels)
    return [
      undefined,
      value.apply(
        { reshape: [outputs, channels, inputs / channels] },
        { permute: [2, 1, 0] },
        { reshape: [inputs, outputs] },
      ),
    ];
  const axes =
    kind === 'linear' || kind === 'conv' ? describeKind(kind)!.tfjsAxes!('kernel', value.shape.length)! : undefined;
  return [undefined, axes ? value.apply({ permute: axes.map((_, axis) => axes.indexOf(axis)) }) : value];
}

export const tfjs: Convention = {
  read: readLayers,

  write(given, circumstances) {
    const layers = settleKinds(settleRanks(given, circumstances), circumstances);
    const entries: Entries = new Map();
    layers.forEach((layer, index) => {
      const { path, kind, suffix } = layer;
      if (suffix !== undefined) return writeRecurrent(layer, entries, circumstances);
      const foreign = kind === 'loose' || kind === 'scale';
      for (const [role, member] of withoutCounter(layer, circumstances.issues)) {
        if (foreign)
          circumstances.issues.add('note', 'belongs to no layer of TF.js, and is copied as it is', member.name);
        const [local, value] =
          role === 'weight' ? writeWeight(layers, index, member, circumstances) : [undefined, member.value];
        const own = foreign ? role : parameterName(kind, role, 'tfjs');
        place(entries, kind === 'loose' ? path.replace(/\.(?=[^.]*$)/, '/') : joined(path, local ?? own, '/'), value);
      }
    });
    return entries;
  },
};

/** TF.js has one bias where the others add two, and a GRU that is not theirs. */
export function leaveTfjs(layers: Layer[], { issues }: Circumstances): Layer[] {
  return layers.flatMap((layer) => {
    if (layer.kind === 'gru') {
      for (const { name } of layer.members.values()) issues.add('missing', GRU_OBJECTION, name);
      return [];
    }
    const bias = layer.members.get('bias_ih');
    const zeros = bias && { name: bias.name, value: Derived.zeros(bias.value.tensor.dtype, bias.value.shape) };
    return zeros ? { ...layer, members: new Map(layer.members).set('bias_hh', zeros) } : layer;
  });
}
