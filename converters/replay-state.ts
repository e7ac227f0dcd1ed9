// Reads a model's initial weights, or a step's gradients, out of a run, as a checkpoint of whole tensors.
import { sum } from '../src/collections';
import { emptyCheckpoint, type Checkpoint } from '../src/formats/checkpoint';
import { isTurnedKernel } from '../src/frameworks/graph-settings';
import { describeKind, kindOf, LAYER_KINDS } from '../src/frameworks/layer-kinds';
import { parameterRole } from '../src/frameworks/names';
import type { LayerEntry } from '../src/run/manifest';
import type { Run, RunRank } from '../src/run/reader';
import type { Row } from '../src/run/row';
import { elementCount, sameShape } from '../src/tensor/dtype';
import type { TensorSource } from '../src/tensor/source';
import { concatenated, permuted, reshaped, zeros } from '../src/tensor/views';
import { joined } from './layers';
import type { Trained } from './replay-fused';

/** A manifest's layers could name each other as parents. No real model is nested this deep. */
const MAX_DEPTH = 200;

/** A parameter or buffer of the reference. */
export interface Recorded {
  layer: LayerEntry;
  /** The name of its rows. Tied weights share one. */
  row: string;
  isBuffer: boolean;
  /** Whether a call of its layer changed it. */
  moves: boolean;
}

interface Shard {
  corner: readonly number[];
  tensor: TensorSource;
}

/** The layers of the run's first model with weights, or its second, and so on. */
function layersOfModel(layers: readonly LayerEntry[], index: number): LayerEntry[] {
  const byName = new Map(layers.map((layer) => [layer.name, layer]));
  const rootOf = (layer: LayerEntry, depth = 0): LayerEntry =>
    byName.has(layer.parent!) && depth < MAX_DEPTH ? rootOf(byName.get(layer.parent!)!, depth + 1) : layer;
  const roots = new Set(
    layers.filter(({ parameters }) => Object.keys(parameters).length > 0).map((layer) => rootOf(layer)),
  );
  return layers.filter((layer) => rootOf(layer) === [...roots][index]);
}

/**
 * A TF.js layer of no known kind, such as a graph convolution, that has a dense layer's weights.
 */
function hasOwnKernel({ base, parameters }: LayerEntry): boolean {
  return !kindOf(base) && String(Object.keys(parameters).filter((local) => local !== 'bias')) === 'kernel';
}

/** A run's rows are in PyTorch's layout whatever made them, so TF.js's weights take PyTorch's names too. */
function inPyTorchWords(layer: LayerEntry, local: string): string {
  const kind = hasOwnKernel(layer) ? 'linear' : kindOf(layer.base);
  if (layer.base === 'Bidirectional' || describeKind(kind)?.group === 'recurrent') {
    const own = local.replace(/^.*\./, '');
    const depth = /^RNNCell_(\d+)\./.exec(local)?.[1] ?? '0';
    const role = own === 'bias' ? 'bias_ih' : parameterRole('rnn', own).replace('_l0', '');
    return `${role}_l${depth}${local.startsWith('backward_') ? '_reverse' : ''}`;
  }
  if ('pointwise_kernel' in layer.parameters)
    return local === 'bias' ? 'pointwise.bias' : local.replace('_kernel', '.weight');
  return parameterRole(kind, local);
}

/** Joins shards axis by axis. Replicas of a shard count once. */
function assembled(shards: Shard[], axis = 0): TensorSource {
  if (axis === shards[0]!.corner.length) return shards[0]!.tensor;
  const starts = [...new Set(shards.map(({ corner }) => corner[axis]!))].sort((x, y) => x - y);
  const slabs = starts.map((start) =>
    assembled(
      shards.filter(({ corner }) => corner[axis] === start),
      axis + 1,
    ),
  );
  return slabs.length === 1 ? slabs[0]! : concatenated(slabs, axis);
}

export class ReferenceState {
  /** By the name that a checkpoint of the model would have. A tied weight is here under each of its names. */
  readonly entries = new Map<string, Recorded>();
  /** The rows of the first step. */
  readonly rows: Row[];
  /** Whether both this run and the model that replays it are TF.js's. Features then keep TF.js's order. */
  readonly staysInTfjs: boolean;
  private readonly isTfjs: boolean;
  private readonly layers: Map<string, LayerEntry>;
  private readonly tables = new Map<string, Map<string, Row>>();

  constructor(
    private readonly run: Run,
    private readonly rank: RunRank,
    model: number,
    replaying: string,
  ) {
    const layers = layersOfModel(rank.manifest.layers, model);
    this.layers = new Map(layers.map((layer) => [layer.name, layer]));
    this.rows = rank.rows(rank.steps[0]!).filter(({ stored }) => !stored);
    const moving = new Set(this.rows.flatMap((row) => (row.kind === 'buffer_update' ? (this.nameOf(row) ?? []) : [])));
    const root = `${layers[0]?.name}.`;
    const isPrefixed = layers.every(({ name, parent }) => !parent || name.startsWith(root));
    this.isTfjs = rank.manifest.framework!.name === 'tfjs';
    this.staysInTfjs = this.isTfjs && replaying === 'tfjs';
    const seen = new Set<string>();
    const inModel = (name: string): string => (isPrefixed && name.startsWith(root) ? name.slice(root.length) : name);
    for (const layer of layers) {
      for (const [local, row] of Object.entries({ ...layer.parameters, ...layer.buffers })) {
        const name = seen.has(row) ? joined(layer.parent === null ? '' : layer.name, local) : row;
        const own = inModel(name);
        const last = own.endsWith(local) ? local : own.replace(/^.*\./, '');
        const key = this.isTfjs ? own.slice(0, -last.length) + inPyTorchWords(layer, local) : own;
        seen.add(row);
        this.entries.set(key, { layer, row, isBuffer: Object.hasOwn(layer.buffers, local), moves: moving.has(row) });
      }
    }
  }

  /** The initial values. */
  weights(): Promise<Checkpoint> {
    return this.checkpoint(({ row }) => this.whole(this.rank.steps[0]!, false, row));
  }

  /** What the optimizer applied in a step, with zeros for what got no gradient. */
  gradients(step: number): Promise<Checkpoint> {
    return this.checkpoint(async ({ row }) => {
      const weight = await this.whole(this.rank.steps[0]!, false, row);
      return weight && ((await this.whole(step, true, row)) ?? zeros(weight.dtype, weight.shape));
    });
  }

  /** These weights with their gradients in the first step. Undefined if one has none. */
  async trained(names: string[]): Promise<Trained[] | undefined> {
    const found: Trained[] = [];
    for (const { row } of names.map((name) => this.entries.get(name)!)) {
      const [weight, gradient] = await Promise.all(
        [false, true].map((isGradient) => this.whole(this.rank.steps[0]!, isGradient, row)),
      );
      if (!weight || !gradient) return undefined;
      found.push({ weight, gradient });
    }
    return found;
  }

  private async checkpoint(read: (entry: Recorded) => Promise<TensorSource | undefined>): Promise<Checkpoint> {
    const checkpoint = emptyCheckpoint(this.rank.manifest.framework!.name === 'mindspore' ? 'mindspore' : 'torch');
    for (const [name, entry] of this.entries) {
      const tensor = await read(entry);
      if (!tensor) continue;
      // A checkpoint has a lone kernel in PyTorch's layout, and the kernels of other graph layers in TF.js's.
      const isTurned =
        this.isTfjs && hasOwnKernel(entry.layer) !== isTurnedKernel(entry.layer, entry.row, tensor.shape.length);
      const axes = isTurned ? LAYER_KINDS.linear.tfjsAxes('kernel', tensor.shape.length) : undefined;
      checkpoint.tensors.set(name, axes ? permuted(tensor, axes) : tensor);
    }
    return checkpoint;
  }

  private nameOf({ kind, name, slot }: Row): string | undefined {
    return kind === 'buffer' || kind === 'buffer_update' ? this.layers.get(name)?.buffers[slot] : name;
  }

  /** A buffer's first row has its initial value. An applied gradient comes after the plain one, and replaces it. */
  private table(rank: RunRank, step: number, gradients: boolean): Map<string, Row> {
    const key = `${rank.rank} ${step} ${gradients}`;
    if (!this.tables.has(key)) {
      const kinds = gradients ? ['grad', 'applied_grad'] : ['param', 'buffer'];
      const all = rank.steps.includes(step) ? rank.rows(step) : [];
      const rows = all.filter(({ kind, stored }) => (!stored || this.staysInTfjs) && kinds.includes(kind));
      // A weight that takes a flattened image has a second row, in TF.js's own order, which goes last here.
      const ranked = gradients ? rows : rows.reverse().sort((x, y) => Number(!!x.stored) - Number(!!y.stored));
      this.tables.set(key, new Map(ranked.map((row) => [this.nameOf(row) ?? '', row])));
    }
    return this.tables.get(key)!;
  }

  /** Undefined if the run lacks the tensor, or a shard of it. */
  private async whole(step: number, gradients: boolean, name: string): Promise<TensorSource | undefined> {
    const row = this.table(this.rank, step, gradients).get(name);
    if (!row?.shard) return row && this.rank.tensor(step, row);
    const shards: Shard[] = [];
    for (const rank of this.run.ranks) {
      const own = this.table(rank, step, gradients).get(name);
      const tensor = own?.shard && (await rank.tensor(step, own));
      if (tensor && elementCount(tensor.shape) > 0) shards.push({ corner: own.shard!.corner, tensor });
    }
    const distinct = new Map(shards.map(({ corner, tensor }) => [String(corner), elementCount(tensor.shape)]));
    if (sum(distinct.values()) !== elementCount(row.shape)) return undefined;
    const tensor = assembled(shards);
    return sameShape(tensor.shape, row.shape) ? tensor : reshaped(tensor, row.shape);
  }
}
