// The common form that every naming convention is read into: layers whose tensors have PyTorch's names and axes.
import { append } from '../src/collections';
import type { KindName } from '../src/frameworks/layer-kinds';
import type { FrameworkName } from '../src/frameworks/profile';
import type { GraphNode, LayerGraph } from './conventions/tfjs-graph/topology';
import type { Derived, Entries } from './derived';
import type { Issues } from './issues';

export interface Member {
  /** As the checkpoint has it. */
  name: string;
  value: Derived;
  /** Takes a tensor laid out as `value` to how the checkpoint stores it. Default: the steps of `value` backwards. */
  store?: (value: Derived) => Derived;
  /** Why the order of its elements cannot be known. A conversion that needs it is refused. */
  doubt?: string;
  /** What was assumed in giving it its role. */
  guess?: string;
}

export interface Layer {
  path: string;
  /** "scale" is a lone vector: a PReLU or an RMSNorm. "loose" is one tensor of no known layer, whose name is `path`. */
  kind: KindName | 'scale' | 'loose';
  /** By PyTorch's name for each; a loose tensor's is empty. */
  members: Map<string, Member>;
  /** Which part of a recurrent layer it is, as in "_l1_reverse". */
  suffix?: string;
  /** Its place in a TF.js model's graph. */
  node?: GraphNode;
}

export interface Circumstances {
  issues: Issues;
  /** The convention that the layers were read from. */
  source: ConventionName;
  /** false if the file does not keep the model's order of layers. */
  ordered: boolean;
  /** Whether the TF.js model has a Flatten layer, if that is known. */
  flattens?: boolean;
  /** The TF.js model's layer graph. With it, no reordering is guessed. */
  graph?: LayerGraph;
  /** Whether a reordering that has to be guessed is a doubt. */
  strict?: boolean;
}

export type ConventionName = FrameworkName;

export interface Convention {
  read(entries: Entries, circumstances: Circumstances): Layer[];
  /** Names and lays out layers as the framework expects them. */
  write(layers: Layer[], circumstances: Circumstances): Entries;
}

export const COUNTER = 'num_batches_tracked';

export const joined = (path: string, name: string, separator = '.'): string =>
  path && name ? path + separator + name : path || name;

export const weightOf = (layer: Layer | undefined): Derived | undefined => layer?.members.get('weight')?.value;

export function looseLayer(name: string, value: Derived): Layer {
  return { path: name, kind: 'loose', members: new Map([['', { name, value }]]) };
}

/** The tensors that share all of their name up to its last separator, each by the rest. */
export function siblingsIn(entries: Entries, separator: string): Map<string, Map<string, Member>> {
  const groups = new Map<string, [string, Member][]>();
  for (const [name, value] of entries) {
    const cut = name.lastIndexOf(separator);
    append(groups, name.slice(0, Math.max(cut, 0)), [name.slice(cut + 1), { name, value }]);
  }
  return new Map([...groups].map(([path, members]) => [path, new Map(members)]));
}

/** The last layer before `index` that changes the width of what passes through it. */
export function producerBefore(layers: readonly Layer[], index: number): Layer | undefined {
  for (let at = index - 1; at >= 0; at--) {
    if (['conv', 'linear', 'embedding', 'lstm', 'gru', 'rnn'].includes(layers[at]!.kind)) return layers[at];
  }
  return undefined;
}

/** A transposed convolution has its outputs on the second axis, which only its bias reveals. */
export function outputWidth(layer: Layer | undefined): number | undefined {
  return (layer?.members.get('bias')?.value ?? weightOf(layer))?.shape[0];
}

/** The kind of a recurrent layer, from how many gates its recurrent weight has rows for. */
export function recurrentKind(hidden: Derived | undefined): KindName | undefined {
  const [rows = NaN, width = NaN] = hidden?.shape ?? [];
  return ({ 1: 'rnn', 3: 'gru', 4: 'lstm' } as const)[rows / width];
}

/** A layer's members, for a framework that does not count batches. */
export function withoutCounter(layer: Layer, issues: Issues): [string, Member][] {
  const counter = layer.members.get(COUNTER);
  if (counter) issues.add('left-out', 'only PyTorch counts batches', counter.name);
  return [...layer.members].filter(([role]) => role !== COUNTER);
}
