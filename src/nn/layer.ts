// What all graph layers share. They are TF.js layers, which is how mg-dump, optimizers and mG find their weights.
import { initializers, layers, type LayerVariable } from '@tensorflow/tfjs-layers';
import { checkCount, InputError } from '../errors';
import { kindOfLayer, type Weight } from '../mg/compiler/weights';
import type { Frame } from '../mg/frame';
import { isTraining } from '../mg/functions/callable';
import { onlyLabel, PsiNonLocal } from '../mg/functions/psi';
import type { Label } from '../mg/labels';
import { loadWeights, saveWeights } from '../mg/model/checkpoints';
import { segmentsOf } from '../runtime/aggregate';
import '../runtime/backend';
import { useOurProduct } from '../runtime/dense';
import { matMul } from '../runtime/matmul';
import { observer } from '../runtime/observer';
import tf from '../runtime/tf';
import { checkChoice, checkOptions } from '../suggest';
import { Edges } from './edges';
import { edgeIndexOf, rowsFor, sceneOf, tensorsOf, type LayerInputs, type Scene } from './inputs';
import { asRecorded } from './replayed';

type Elementwise = (x: tf.Tensor) => tf.Tensor;
type ActivationName = 'linear' | 'relu' | 'leakyRelu' | 'elu' | 'selu' | 'tanh' | 'sigmoid' | 'softplus' | 'softmax';

const ACTIVATIONS: Record<ActivationName, Elementwise> = {
  linear: (x) => x,
  relu: tf.relu,
  leakyRelu: (x) => tf.leakyRelu(x, 0.2),
  elu: tf.elu,
  selu: tf.selu,
  tanh: tf.tanh,
  sigmoid: tf.sigmoid,
  softplus: tf.softplus,
  softmax: tf.softmax,
};

export const ACTIVATION_NAMES = Object.keys(ACTIVATIONS) as ActivationName[];

export type Activation = ActivationName | Elementwise | null;

export const activate = (x: tf.Tensor, activation: Activation | undefined): tf.Tensor2D =>
  (!activation || x.size === 0
    ? x
    : typeof activation === 'string'
      ? ACTIVATIONS[activation](x)
      : activation(x)) as tf.Tensor2D;

interface Regularizer {
  apply(x: tf.Tensor): tf.Scalar;
}

export interface LayerOptions {
  name?: string;
  trainable?: boolean;
  /** Such as `tf.regularizers.l2({ l2: 5e-4 })`. */
  kernelRegularizer?: Regularizer;
  biasRegularizer?: Regularizer;
}

export interface CallOptions {
  /** Turns dropout on. Inside an mG model it follows the model. */
  training?: boolean;
}

/** A default for each option; `REQUIRED` if it has none. */
export type Defaults<Options> = { [Key in keyof Required<Options>]: Options[Key] | typeof REQUIRED };
export const REQUIRED = Symbol('required');

/** The option's name says what it may be. */
function checkOption(layer: string, key: string, value: unknown): void {
  const subject = `${layer}'s ${key}`;
  if (value === REQUIRED) throw new InputError(layer, `needs the option ${key}`);
  if (value === undefined || value === null) return;
  if (/activation$/i.test(key) && typeof value !== 'function')
    checkChoice(subject, value as string, Object.keys(ACTIVATIONS));
  if (/(units|unitsList|^num[A-Z]\w+|^k)$/i.test(key))
    for (const count of [value].flat()) checkCount(subject, count as number, 1);
  if (/(rate|^ratio|^alpha)$/i.test(key) && !(typeof value === 'number' && value >= 0 && value <= 1))
    throw new InputError(subject, `is ${JSON.stringify(value)}, not a number from 0 to 1`);
}

const variableOf = (weight: LayerVariable): tf.Variable => weight.read() as tf.Variable;

/** A graph layer, or a function of `[x, edgeIndex, edgeWeight]`. */
export type GraphPart = GraphLayer | ((inputs: tf.Tensor[], options: { training: boolean }) => tf.Tensor);

export function applyPart(part: GraphPart, scene: Scene, mode: { training: boolean }): tf.Tensor2D {
  return rowsFor(
    typeof part === 'function' ? part(tensorsOf(scene).slice(0, 3), mode) : part.run(scene, mode),
    scene.x.shape[0],
    'node',
    "the inner network's result",
  );
}

function layersIn(layer: layers.Layer, path: string): [string, layers.Layer][] {
  const inner =
    layer instanceof GraphLayer
      ? layer.parts
      : ((layer as { layers?: layers.Layer[] }).layers ?? []).map((one, index) => [String(index), one] as const);
  const own: [string, layers.Layer][] = 'layers' in layer ? [] : [[path, layer]];
  return [...own, ...inner.flatMap(([name, part]) => layersIn(part, path ? `${path}/${name}` : name))];
}

export abstract class GraphLayer<Options extends object = object, Output = tf.Tensor2D> extends layers.Layer {
  protected readonly options: Required<Options> & LayerOptions;
  protected readonly needsEdges: boolean = true;
  /** Whether it gives a row for each node that it is given. */
  protected readonly keepsNodes: boolean = true;
  private readonly own = new Map<string, LayerVariable>();
  private width?: number;
  private psi?: PsiNonLocal;

  protected constructor(given: Options & LayerOptions, defaults: Defaults<Options>) {
    const { name: title } = new.target;
    if (typeof given !== 'object' || given === null)
      throw new InputError(title, 'takes an object of options, such as { units: 16 }');
    super({ name: given.name, trainable: given.trainable });
    checkOptions(title, given as Record<string, unknown>, [
      ...Object.keys(defaults),
      'name',
      'trainable',
      'kernelRegularizer',
      'biasRegularizer',
    ]);
    this.options = {
      ...defaults,
      ...Object.fromEntries(Object.entries(given).filter(([, value]) => value !== undefined)),
    } as Required<Options>;
    for (const [key, value] of Object.entries(this.options)) checkOption(title, key, value);
  }

  override getClassName(): string {
    return this.constructor.name;
  }

  override getConfig(): tf.serialization.ConfigDict {
    return { ...super.getConfig(), ...this.options };
  }

  /** Makes the weights, for features of that width. */
  protected make(_width: number): void {}

  protected abstract forward(scene: Scene, options: CallOptions & { training: boolean }): Output;

  protected addKernel(name: string, shape: number[], initializer = initializers.glorotUniform({})): void {
    this.own.set(
      name,
      this.addWeight(name, shape, 'float32', initializer, this.options.kernelRegularizer as never, this.trainable),
    );
  }

  protected addBias(name: string, shape: number[], wanted = true, initializer = initializers.zeros()): void {
    if (wanted)
      this.own.set(
        name,
        this.addWeight(name, shape, 'float32', initializer, this.options.biasRegularizer as never, this.trainable),
      );
  }

  protected weight(name: string): tf.Tensor {
    return this.own.get(name)!.read();
  }

  /** `x` times a kernel, plus a bias if the layer has it. */
  protected dense(x: tf.Tensor2D, kernel: string, bias = ''): tf.Tensor2D {
    return this.biased(matMul(x, this.weight(kernel)), bias);
  }

  protected biased(x: tf.Tensor2D, bias = 'bias'): tf.Tensor2D {
    return this.own.has(bias) ? tf.add(x, this.weight(bias)) : x;
  }

  override build(shapes: (number | null)[] | (number | null)[][]): void {
    this.make((this.width = (Array.isArray(shapes[0]) ? shapes[0] : (shapes as number[])).at(-1)!));
    this.built = true;
  }

  /* eslint-disable @typescript-eslint/ban-ts-comment -- only this form reaches the published declarations */
  /**
   * The result is the caller's to dispose.
   * @ts-ignore -- a graph layer takes graphs, and no symbolic tensors */
  override apply(inputs: LayerInputs, options: CallOptions = {}): Output {
    return tf.tidy(() => this.run(sceneOf(inputs, this.needsEdges), options) as tf.TensorContainer) as Output;
  }
  /* eslint-enable @typescript-eslint/ban-ts-comment */

  run(scene: Scene, options: CallOptions): Output {
    const { x, edges } = scene;
    if (this.width !== undefined && x.shape[1] !== this.width)
      throw new InputError('x', `has rows of ${x.shape[1]} values, but ${this.name} was built for ${this.width}`);
    if (!this.built) for (const [, layer] of layersIn(this as unknown as layers.Layer, '')) useOurProduct(layer);
    const shown =
      observer() && this.needsEdges
        ? [x, edgeIndexOf(asRecorded(edges.a)), ...(edges.weights ? [edges.weights] : [])]
        : [x];
    return super.apply(shown, { ...options, training: options.training ?? isTraining(), scene }) as Output;
  }

  override call(_: unknown, { scene, ...options }: { scene?: Scene; training?: boolean }): tf.Tensor {
    return this.forward(scene!, options as { training: boolean }) as tf.Tensor;
  }

  /** The layers inside it, by the options that hold them. */
  get parts(): (readonly [string, layers.Layer])[] {
    return Object.entries(this.options).flatMap(([key, value]) =>
      value instanceof layers.Layer
        ? [[key.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`), value] as const]
        : [],
    );
  }

  /** The first part of its weights' names. */
  protected get scope(): string {
    return this.options.name ?? this.constructor.name.toLowerCase();
  }

  private named(): Weight[] {
    const weights = layersIn(this as unknown as layers.Layer, this.scope).flatMap(([path, layer]) =>
      layer.weights.map((weight) => ({
        name: `${path}/${weight.originalName.split(`${layer.name}/`).at(-1)}`,
        variable: variableOf(weight),
        kind: kindOfLayer(layer),
        owned: true,
      })),
    );
    return [...new Map(weights.map((weight) => [weight.variable, weight])).values()];
  }

  /** Its weights and those of its parts, by name. They exist from the first call on. */
  get variables(): Map<string, tf.Variable> {
    return new Map(this.named().map(({ name, variable }) => [name, variable]));
  }

  /** The sum of its regularisers and of its parts', to add to a loss. */
  penalty(): tf.Scalar {
    const all = new Set(layersIn(this as unknown as layers.Layer, '').map(([, layer]) => layer));
    return tf.tidy(() =>
      [...all].flatMap((layer) => layer.calculateLosses()).reduce((total, one) => tf.add(total, one), tf.scalar(0)),
    );
  }

  private builtWeights(): Weight[] {
    if (this.built) return this.named();
    throw new InputError(this.name, 'has no weights until it has been applied to a graph');
  }

  /** The file's extension picks the format, as for mg-convert. */
  async saveWeights(file: string, { overwrite = false }: { overwrite?: boolean } = {}): Promise<void> {
    return saveWeights(this.builtWeights(), file, overwrite);
  }

  async loadWeights(file: string): Promise<void> {
    return loadWeights(this.builtWeights(), file, this.scope);
  }

  /** As a function of an mG program. Edge labels of one float are its weights. */
  asPsi(): PsiNonLocal {
    if (!this.keepsNodes)
      throw new InputError(
        this.constructor.name,
        'does not give a row for each node, so it cannot be a function of mG',
      );
    return (this.psi ??= new LayerPsi(this as unknown as GraphLayer));
  }
}

class LayerPsi extends PsiNonLocal {
  override readonly layer: layers.Layer;

  constructor(private readonly graphLayer: GraphLayer) {
    super();
    this.layer = graphLayer as unknown as layers.Layer;
  }

  override applyTo(labels: Label[], { a, e, index, graphCount }: Frame): tf.Tensor {
    const weights = e?.shape[1] === 1 && e.dtype === 'float32' ? e : undefined;
    const x = onlyLabel(labels);
    return this.graphLayer.run(
      {
        x: x.dtype === 'float32' ? x : tf.cast(x, 'float32'),
        edges: new Edges(a, weights),
        batch: segmentsOf(index, graphCount),
      },
      {},
    );
  }
}
