// The convention of TF.js and Keras: "layer/kernel", outputs on the last axis, and images with their channels last.
import { describeKind, type KindName } from '../../src/frameworks/layer-kinds';
import { parameterName, parameterRole } from '../../src/frameworks/names';
import { squeezed } from '../../src/tensor/dtype';
import { Derived, place, type Entries, type Step } from '../derived';
import {
  joined,
  looseLayer,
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

function stepsToPyTorch(
  layers: readonly Layer[],
  kind: KindName,
  local: string,
  { name, value }: Member,
  circumstances: Circumstances,
): Step[] {
  const { shape } = value;
  const [first = 1, second = 1, third = 1, fourth = 1] = shape;
  const channels =
    kind === 'linear' && local === 'kernel'
      ? flattenedChannels(layers, layers.length, name, first, circumstances)
      : undefined;
  if (channels)
    return [{ reshape: [first / channels, channels, second] }, { permute: [2, 1, 0] }, { reshape: [second, first] }];
  if (kind === 'prelu') return squeezed(shape).length <= 1 ? [{ reshape: [-1] }] : [];
  const axes = describeKind(kind)?.tfjsAxes?.(local, shape.length);
  const merged: Step[] = local === 'depthwise_kernel' ? [{ reshape: [third * fourth, 1, first, second] }] : [];
  return axes ? [{ permute: axes }, ...merged] : [];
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
  read(entries, circumstances) {
    const layers: Layer[] = [];
    for (const [prefix, own] of siblingsIn(entries, '/')) {
      const kind = kindOfGroup(own);
      if (!kind) {
        for (const { name, value } of own.values())
          layers.push({ ...looseLayer(name, value), path: name.replaceAll('/', '.') });
        continue;
      }
      const recurrent = describeKind(kind)?.group === 'recurrent';
      const members = [...own].map(([local, member]): [string, Member] => [
        recurrent && local === 'bias' ? 'bias_ih' : parameterRole(kind, local).replace('_l0', ''),
        { name: member.name, value: member.value.apply(...stepsToPyTorch(layers, kind, local, member, circumstances)) },
      ]);
      layers.push({
        path: prefix.replaceAll('/', '.'),
        kind,
        members: new Map(members),
        ...(recurrent && { suffix: '_l0' }),
      });
    }
    return layers;
  },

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
