// Reads the names of PyTorch and MindSpore, which differ only in a few words. A layer's kind comes from the names and
// shapes of its own tensors, never from what the layer is called.
import { append } from '../../src/collections';
import type { KindName } from '../../src/frameworks/layer-kinds';
import { parameterRole } from '../../src/frameworks/names';
import { sameShape } from '../../src/tensor/dtype';
import type { Entries } from '../derived';
import { COUNTER, looseLayer, recurrentKind, siblingsIn, type Layer, type Member } from '../layers';

type Members = Map<string, Member>;

const ORDER = ['weight', 'bias', 'running_mean', 'running_var', COUNTER];
const GATE = /^((?:weight|bias)_(?:ih|hh))(_l\d+(?:_reverse)?)?$/;

function asRoles(members: Members, kind: KindName): Members {
  const roles = [...members].map(([name, member]) => [parameterRole(kind, name), member] as const);
  return new Map(roles.sort(([x], [y]) => ORDER.indexOf(x) - ORDER.indexOf(y)));
}

/** `innermost` is false for the parameters of a module that has sub-modules with parameters too. */
function kindOfGroup(members: Members, innermost: boolean, mindspore: boolean): KindName | 'scale' | undefined {
  const names = [...members.keys()].sort().join();
  const shape = (name: string): readonly number[] => members.get(name)!.value.shape;
  const roles = mindspore ? asRoles(members, 'batchNorm') : members;
  const normalises = roles.has('running_mean') && roles.has('running_var') && roles.size === members.size;
  if (normalises && [...roles.keys()].every((role) => ORDER.includes(role))) return 'batchNorm';
  if (!innermost) return undefined;
  if (mindspore && names === 'beta,gamma' && sameShape(shape('beta'), shape('gamma'))) return 'layerNorm';
  if (mindspore && names === 'embedding_table') return 'embedding';
  if (mindspore && names === 'w' && shape('w').length === 1) return 'prelu';
  if (names !== 'weight' && names !== 'bias,weight') return undefined;
  if (members.has('bias') && sameShape(shape('weight'), shape('bias'))) return 'layerNorm';
  const rank = shape('weight').length;
  if (rank === 1) return names === 'weight' ? 'scale' : undefined;
  return rank === 2 ? 'linear' : rank > 2 && rank <= 5 ? 'conv' : undefined;
}

/** One layer for each depth and direction. */
function recurrentLayers(path: string, members: Members): Layer[] | undefined {
  const parts = new Map<string, [string, Member][]>();
  for (const [name, member] of members) {
    const [, role, suffix = ''] = GATE.exec(name) ?? [];
    if (!role) return undefined;
    append(parts, suffix, [role, member]);
  }
  const layers = [...parts].map(([suffix, own]) => ({
    path,
    suffix,
    members: new Map(own),
    kind: recurrentKind(new Map(own).get('weight_hh')?.value),
  }));
  return layers.every((layer) => layer.kind) ? (layers as Layer[]) : undefined;
}

export function readDotted(entries: Entries, mindspore: boolean): Layer[] {
  const groups = siblingsIn(entries, '.');
  const holders = new Set<string>();
  for (const path of groups.keys()) {
    for (let cut = path.length; cut > 0;)
      holders.add(path.slice(0, (cut = Math.max(path.lastIndexOf('.', cut - 1), 0))));
  }
  return [...groups].flatMap(([path, members]): Layer[] => {
    const kind = kindOfGroup(members, !holders.has(path), mindspore);
    if (kind) return [{ path, kind, members: kind === 'scale' ? members : asRoles(members, kind) }];
    return recurrentLayers(path, members) ?? [...members.values()].map(({ name, value }) => looseLayer(name, value));
  });
}
