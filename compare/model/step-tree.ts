// Turns a step's rows into the tree of layer calls, and the parameters, that they describe.
import { InputError } from '../../src/errors';
import { describeKind, kindOf, type KindName, type LayerKind } from '../../src/frameworks/layer-kinds';
import { isBookkeeping, parameterRole } from '../../src/frameworks/names';
import type { LayerEntry, Manifest, OptimizerEntry, Settings } from '../../src/run/manifest';
import type { Row } from '../../src/run/row';
import { isFloat } from '../../src/tensor/dtype';

const MAX_DEPTH = 200;

/** A parameter or a buffer. */
export interface State {
  name: string;
  isBuffer: boolean;
  value: Row;
  grad?: Row;
  /** The gradient as the optimizer got it, if clipping or scaling changed it. */
  applied?: Row;
  update?: Row;
  optimizer?: OptimizerEntry;
  /** Those of its parameter group. */
  settings: Settings;
  /** Present if it stands for parameters that are compared as one, by their statistics. */
  parts?: State[];
}

export interface Call {
  name: string;
  class: string;
  kind?: KindName;
  traits?: LayerKind;
  /** The framework's own class computes what its kind says. A subclass of one may add to that. */
  lineage?: 'stock' | 'subclass';
  settings: Settings;
  parent?: Call;
  children: Call[];
  rows: Record<'input' | 'given' | 'output' | 'buffer_update' | 'grad_input' | 'grad_output', Row[]>;
  /** Its own parameters and buffers, and those of sub-layers that are never called, by PyTorch's names for them. */
  state: Map<string, State>;
}

/** One micro-batch. */
export interface Pass {
  batch: Row[];
  roots: Call[];
  /** Every call, in the order they return. */
  calls: Call[];
  loss?: Row;
}

export interface StepTree {
  passes: Pass[];
  state: Map<string, State>;
  named: Row[];
}

/** Whether it has the type and shape of a graph's edges: a row of sources and one of targets. */
export const isEdgeList = ({ dtype, shape }: Row): boolean =>
  !isFloat(dtype) && dtype !== 'bool' && shape.length === 2 && shape[0] === 2;

export function postOrder(calls: readonly Call[], into: Call[] = []): Call[] {
  for (const call of calls) postOrder(call.children, into).push(call);
  return into;
}

/** The calls of both runs that have a counterpart. */
export function bothSidesOf(counterparts: ReadonlyMap<Call, Call>): Set<Call> {
  const calls = new Set<Call>();
  counterparts.forEach((b, a) => calls.add(a).add(b));
  return calls;
}

/** An array takes room for 17 items at its first `push`, and most of these lists never get a second row. */
function addRow({ rows }: Call, kind: keyof Call['rows'], row: Row): void {
  if (rows[kind].length === 0) rows[kind] = [row];
  else rows[kind].push(row);
}

function layerKind(layer: LayerEntry | undefined, className: string): KindName | undefined {
  // A class of the user's named like LlamaRMSNorm or MyLayerNorm is of that kind.
  const suffix = (): string => /(rms|layer|batch|group)norm\w*$/i.exec(className)?.[0] ?? '';
  return kindOf(className, layer?.settings) ?? kindOf(layer?.base ?? '', layer?.settings) ?? kindOf(suffix());
}

function lineageOf(layer: LayerEntry | undefined, kind: KindName | undefined): Call['lineage'] {
  if (kind === undefined) return undefined;
  if (layer?.class === layer?.base) return 'stock';
  return kindOf(layer?.base ?? '', layer?.settings) === kind ? 'subclass' : undefined;
}

function newCall(row: Row, layer: LayerEntry | undefined, parent: Call | undefined): Call {
  const kind = layerKind(layer, row.class);
  return {
    name: row.name,
    class: row.class,
    kind,
    traits: describeKind(kind),
    lineage: lineageOf(layer, kind),
    settings: layer?.settings ?? {},
    parent,
    children: [],
    rows: { input: [], given: [], output: [], buffer_update: [], grad_input: [], grad_output: [] },
    state: new Map(),
  };
}

/** Whether a layer does the work of its kind first, and then only passes the result through layers that it holds. */
function endsInLayers({ name, lineage, traits, rows, children }: Call): boolean {
  const [first, last] = [children[0], children.at(-1)];
  if (!lineage || !(traits?.group === 'product' || traits?.group === 'norm') || !first || !last) return false;
  const isChain = children
    .slice(1)
    .every((child, at) => child.rows.input[0]?.tensor === children[at]!.rows.output[0]?.tensor);
  return (
    isChain &&
    children.every((child) => child.name.startsWith(`${name}.`) && child.rows.input.length === 1) &&
    first.rows.input[0]!.tensor !== rows.input[0]?.tensor &&
    // MindSpore's Dense reshapes what its activation returns.
    last.rows.output[0]?.l2 === rows.output[0]?.l2
  );
}

/**
 * Libraries fuse a layer with what follows it, as in MindSpore's Dense(activation=…) or a BatchNorm subclass that holds
 * its activation. Such a call becomes the layer itself, followed by those that it held.
 */
function withFusedLayersApart(calls: Call[]): Call[] {
  return calls.flatMap((call) => {
    const inner = (call.children = withFusedLayersApart(call.children));
    if (!endsInLayers(call)) return call;
    const own = inner[0]!.rows.input;
    // A layer that returns its input, such as Identity, has no gradients of its own.
    const taker = inner.find(({ rows }) => rows.input[0]!.tensor === own[0]!.tensor && rows.grad_input.length > 0);
    const asOwn = (rows: Row[], kind: Row['kind']): Row[] =>
      rows.map((row) => ({
        ...row,
        kind,
        slot: '0',
        name: call.name,
        class: call.class,
        source: call.rows.output[0]!.source,
      }));
    Object.assign(call.rows, {
      output: asOwn(own, 'output'),
      grad_output: taker ? asOwn(taker.rows.grad_input, 'grad_output') : call.rows.grad_output,
    });
    call.children = [];
    for (const child of inner) child.parent = call.parent;
    return [call, ...inner];
  });
}

function attachState(tree: StepTree, layers: ReadonlyMap<string, LayerEntry>): void {
  const calls = tree.passes.flatMap((pass) => pass.calls);
  const owned = new Map(calls.map((call) => [call.name, call.state]));
  for (const layer of layers.values()) {
    let owner: LayerEntry | undefined = layer;
    for (let depth = 0; owner && !owned.has(owner.name) && depth < MAX_DEPTH; depth++)
      owner = layers.get(owner.parent ?? '');
    const kind = layerKind(layer, layer.class);
    for (const [local, name] of Object.entries({ ...layer.parameters, ...layer.buffers })) {
      const state = tree.state.get(name);
      const prefix = owner === layer ? '' : `${layer.name.replace(`${owner?.name}.`, '')}.`;
      if (state && owner) owned.get(owner.name)?.set(prefix + parameterRole(kind, local), state);
    }
  }
  for (const call of calls) call.state = owned.get(call.name)!;
}

export function buildStepTree(
  rows: readonly Row[],
  manifest: Pick<Manifest, 'layers' | 'optimizers'>,
  label: string,
): StepTree {
  const layers = new Map(manifest.layers.map((layer) => [layer.name, layer]));
  const tree: StepTree = { passes: [], state: new Map(), named: [] };
  const passes = new Map<number | undefined, Pass>();
  const calls = new Map<number | undefined, { call: Call; depth: number }>();

  const passOf = (row: Row): Pass => {
    if (!passes.has(row.pass)) passes.set(row.pass, { batch: [], roots: [], calls: [] });
    return passes.get(row.pass)!;
  };
  const callOf = (row: Row): Call => {
    if (!calls.has(row.call)) {
      const parent = row.parent === undefined ? undefined : calls.get(row.parent);
      const depth = (parent?.depth ?? 0) + 1;
      if (depth > MAX_DEPTH) throw new InputError(label, `layers are nested more than ${MAX_DEPTH} deep`);
      const call = newCall(row, layers.get(row.name), parent?.call);
      (parent?.call.children ?? passOf(row).roots).push(call);
      calls.set(row.call, { call, depth });
    }
    return calls.get(row.call)!.call;
  };
  const addState = (name: string, value: Row): void => {
    if (!tree.state.has(name) && !isBookkeeping(name))
      tree.state.set(name, { name, isBuffer: value.kind === 'buffer', value, settings: {} });
  };

  for (const row of rows) {
    const { kind, name } = row;
    if (kind === 'param') addState(name, row);
    else if (kind === 'tensor') tree.named.push(row);
    else if (kind === 'batch') passOf(row).batch.push(row);
    else if (kind === 'loss') passOf(row).loss = row;
    else if (kind === 'grad' || kind === 'applied_grad' || kind === 'update') {
      const state = tree.state.get(name);
      if (state) state[kind === 'applied_grad' ? 'applied' : kind] = row;
    } else if (kind === 'buffer') {
      callOf(row);
      addState(layers.get(name)?.buffers[row.slot] ?? `${name}.${row.slot}`, row);
    } else if (!isBookkeeping(row.slot)) addRow(callOf(row), kind, row);
  }
  tree.passes = [...passes.values()];
  for (const pass of tree.passes) {
    pass.roots = withFusedLayersApart(pass.roots);
    pass.calls = postOrder(pass.roots);
  }
  attachState(tree, layers);
  for (const optimizer of manifest.optimizers) {
    for (const { parameters, settings } of optimizer.groups) {
      for (const name of parameters) Object.assign(tree.state.get(name) ?? {}, { optimizer, settings });
    }
  }
  return tree;
}
