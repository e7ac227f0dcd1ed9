// Follows the layer graph in a model.json from its inputs to its outputs, through nested models and shared layers.
import { InputError } from '../../../src/errors';
import { Orders } from './features';
import { effectOf, type Config, type Effect } from './layer-rules';
import { inputOf, type Tensor } from './tensors';

/** Far more than any real model has. A few nested models that each call the next twice could make billions. */
const MAX_CALLS = 100_000;
const MAX_NESTING = 50;

/** A layer that may have weights. */
export interface GraphNode extends Omit<Effect, 'outputs'> {
  name: string;
  className: string;
  config: Config;
  /** Its place in an order that goes through one branch after another. */
  index: number;
  /** Bit i is set if what node i computes reaches this one. */
  upstream: bigint;
  /** The nearest node before it, unless branches meet between them. */
  follows?: GraphNode;
}

export interface LayerGraph {
  nodes: Map<string, GraphNode>;
  orders: Orders;
}

interface Flow {
  tensor: Tensor;
  upstream: bigint;
  last?: GraphNode;
}

interface Entry {
  name: string;
  className: string;
  config: Config;
  inboundNodes: unknown[];
}

type Reference = [layer: string, call: number, output: number];

const isObject = (value: unknown): value is Config => typeof value === 'object' && value !== null;
const isModel = ({ config }: Entry): boolean => Array.isArray(config.layers);

/** Files have Python's keys, and a model in memory has TF.js's. */
function camelCased(value: unknown): Config {
  const entries = Object.entries(isObject(value) ? value : {});
  return Object.fromEntries(
    entries.map(([key, one]) => [key.replace(/_(.)/g, (_, x: string) => x.toUpperCase()), one]),
  );
}

function entryOf(value: unknown): Entry {
  const { name, className, config: given, inboundNodes } = camelCased(value);
  // Old versions of Keras give a Sequential's layers as its whole config.
  const config = Array.isArray(given) ? { layers: given } : camelCased(given);
  return {
    name: [name, config.name].find((one) => typeof one === 'string') ?? '',
    className: String(className),
    config,
    inboundNodes: Array.isArray(inboundNodes) ? inboundNodes : [],
  };
}

/** Each version of Keras wraps the references to other layers in its own way. */
function referencesIn(value: unknown, depth = 0): Reference[] {
  if (!isObject(value) || depth > MAX_NESTING) return [];
  if (Array.isArray(value) && typeof value[0] === 'string' && typeof value[1] === 'number')
    return [[value[0], value[1], Number(value[2] ?? 0)]];
  return Object.values(value).flatMap((one) => referencesIn(one, depth + 1));
}

class Follower implements LayerGraph {
  readonly nodes = new Map<string, GraphNode>();
  readonly orders = new Orders();
  lacksInputShape = false;
  private calls = 0;

  constructor(private readonly file: string) {}

  private fail(problem: string): never {
    throw new InputError(this.file, `its layer graph ${problem}`);
  }

  private input({ name, config }: Entry): Flow {
    const shape = config.batchInputShape ?? config.batchShape;
    this.lacksInputShape ||= !Array.isArray(shape);
    const sizes = (Array.isArray(shape) ? shape : []).slice(1).map((size) => (typeof size === 'number' ? size : null));
    return { tensor: inputOf(sizes, name), upstream: 0n };
  }

  /** Without `inputs`, the layer is the model's first. `owner` is the wrapper that its weights are named after. */
  call(entry: Entry, inputs: Flow[], depth: number, owner?: string): Flow[] {
    if (++this.calls > MAX_CALLS) this.fail(`has more than ${MAX_CALLS} calls of layers`);
    if (depth > MAX_NESTING) this.fail(`is nested more than ${MAX_NESTING} deep`);
    if (isModel(entry)) return this.model(entry, inputs, depth + 1);
    const given = inputs.length > 0 ? inputs : [this.input(entry)];
    const inner = entryOf(entry.config.layer);
    if (entry.className === 'TimeDistributed') return this.eachStep(inner, given[0]!, depth + 1, entry.name);
    const { name, className } = entry;
    const config = className === 'Bidirectional' ? { ...inner.config, ...entry.config } : entry.config;
    const tensors = given.map(({ tensor }) => tensor) as [Tensor];
    const { outputs, ...effect } = effectOf({ name, className, config, inputs: tensors, orders: this.orders });
    const upstream = given.reduce((all, one) => all | one.upstream, 0n);
    const follows = given.length === 1 ? given[0]!.last : undefined;
    if (!effect.weights) return outputs.map((tensor) => ({ tensor, upstream, last: follows }));
    const last = this.note({ ...effect, name, className, config, index: this.nodes.size, upstream, follows });
    if (owner) this.nodes.set(owner, last);
    return outputs.map((tensor) => ({ tensor, upstream: upstream | (1n << BigInt(last.index)), last }));
  }

  /** A layer that is called twice must get its features in one order. */
  private note(node: GraphNode): GraphNode {
    const earlier = this.nodes.get(node.name) ?? node;
    for (const [weight, axes] of Object.entries(node.weights!)) {
      axes.forEach((axis, at) => {
        const other = earlier.weights![weight]?.[at];
        if (axis && other) this.orders.equate(axis.features, other.features, node.name);
      });
    }
    this.nodes.set(node.name, earlier);
    return earlier;
  }

  private eachStep(inner: Entry, input: Flow, depth: number, owner: string): Flow[] {
    const { axes, twin } = input.tensor;
    // An axis that a twin's order does not list counts as its first.
    return this.call(inner, [{ ...input, tensor: { axes: axes.slice(1), twin } }], depth, owner).map((output) => ({
      ...output,
      tensor: { ...output.tensor, axes: [...axes.slice(0, 1), ...output.tensor.axes] },
    }));
  }

  private model({ config }: Entry, inputs: Flow[], depth: number): Flow[] {
    const layers = (config.layers as unknown[]).map(entryOf);
    if (!config.outputLayers)
      return layers.reduce((flows, layer) => this.call(layer, flows.slice(0, 1), depth), inputs);
    const byName = new Map(layers.map((layer) => [layer.name, layer]));
    const wanted = referencesIn(config.outputLayers);
    const all = [...wanted, ...layers.flatMap(({ inboundNodes }) => referencesIn(inboundNodes))];
    // A nested model mostly counts its own making as its first call.
    const fromZero = new Set(all.flatMap(([name, call]) => (call === 0 ? name : [])));
    const keyOf = ([name, call]: Reference): string => `${call} ${name}`;
    const done = new Map<string, Flow[]>();
    referencesIn(config.inputLayers).forEach((one, at) => inputs[at] && done.set(keyOf(one), [inputs[at]]));
    const flowOf = (one: Reference): Flow => done.get(keyOf(one))![one[2]] ?? done.get(keyOf(one))![0]!;
    const opened = new Set<string>();
    for (const waiting = wanted.toReversed(); waiting.length > 0;) {
      const next = waiting.at(-1)!;
      const [name, call] = next;
      const layer = byName.get(name) ?? this.fail(`refers to ${name}, which is no layer of it`);
      const needed = referencesIn(layer.inboundNodes[isModel(layer) && !fromZero.has(name) ? call - 1 : call]);
      const lacking = done.has(keyOf(next)) ? [] : needed.filter((one) => !done.has(keyOf(one)));
      if (lacking.length > 0 && opened.has(keyOf(next))) this.fail(`has a circle through ${name}`);
      opened.add(keyOf(next));
      if (lacking.length > 0) waiting.push(...lacking.reverse());
      else if (!done.has(keyOf(waiting.pop()!))) done.set(keyOf(next), this.call(layer, needed.map(flowOf), depth));
    }
    return wanted.map(flowOf);
  }
}

/** Undefined unless `topology` is that of a layers model with known inputs. `file` is for messages. */
export function followTopology(topology: unknown, file: string): LayerGraph | undefined {
  const model = entryOf(camelCased(topology).modelConfig ?? topology);
  if (!isModel(model)) return undefined;
  const follower = new Follower(file);
  follower.call(model, [], 0);
  follower.orders.settle();
  return follower.lacksInputShape ? undefined : follower;
}

/** The layer whose weights' names start with `prefix`, which may also name a model before it and a cell after it. */
export function nodeOf({ nodes }: LayerGraph, prefix: string): GraphNode | undefined {
  const parts = prefix.split('/').slice(-MAX_NESTING);
  for (let end = parts.length; end > 0; end--) {
    for (let start = 0; start < end; start++) {
      const node = nodes.get(parts.slice(start, end).join('/'));
      if (node) return node;
    }
  }
  return undefined;
}
