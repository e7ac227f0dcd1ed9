// The parts of TF.js that the probe touches, some of them private. The probe uses the script's copy, never its own.

export interface Tensor {
  readonly id: number;
  readonly shape: number[];
  readonly dtype: string;
  readonly dataId: object;
  readonly isDisposed: boolean;
  /** Which steps of a sequence count, if a layer has said so. */
  kerasMask?: Tensor;
  dataSync(): Float32Array | Int32Array | Uint8Array;
}

export interface Variable extends Tensor {
  readonly name: string;
  readonly trainable: boolean;
  assign(value: Tensor): void;
}

export interface TapeNode {
  inputs: Record<string, Tensor>;
  outputs: Tensor[];
  gradient?: (dys: (Tensor | null)[]) => Record<string, () => Tensor>;
}

export interface Engine {
  state: { activeTape: TapeNode[] | null; gradientDepth: number };
  registeredVariables: Record<string, Variable | undefined>;
  gradients: (
    f: () => Tensor,
    xs: Tensor[],
    dy?: Tensor,
    ...rest: unknown[]
  ) => { value: Tensor; grads: (Tensor | null)[] };
}

export type NamedGradients = Record<string, Tensor | null> | { name: string; tensor: Tensor | null }[];

export interface Optimizer {
  applyGradients: (gradients: NamedGradients) => void;
  getConfig(): Record<string, unknown>;
}

export interface Core {
  version_core: string;
  Tensor: abstract new () => Tensor;
  Variable: abstract new () => Variable;
  Optimizer: abstract new () => Optimizer;
  /** Each makes an optimizer. */
  train: Record<'adam' | 'adamax', (...settings: unknown[]) => Optimizer>;
  losses: Record<string, (labels: unknown, predictions: unknown, ...rest: unknown[]) => Tensor>;
  engine(): Engine;
  tidy<T>(action: () => T): T;
  tensor(values: Float32Array, shape: readonly number[]): Tensor;
  dispose(tensors: Tensor[]): void;
  customGrad(f: () => { value: Tensor; gradFunc: (dy: Tensor) => Tensor }): (x: Tensor) => Tensor;
  cast(x: Tensor, dtype: string): Tensor;
  transpose(x: Tensor, axes: number[]): Tensor;
  grad(f: (x: Tensor) => Tensor): (x: Tensor, dy: Tensor) => Tensor;
}

export interface Activation {
  getClassName(): string;
  apply(x: Tensor): Tensor;
}

export interface Layer {
  readonly name: string;
  readonly weights: { originalName: string; read(): Variable }[];
  /** Only models have these. */
  readonly layers?: Layer[];
  readonly inputs?: unknown[];
  readonly outputLayers?: Layer[];
  readonly built?: boolean;
  activation?: Activation | null;
  getClassName(): string;
  getConfig(): unknown;
  apply: (inputs: unknown, kwargs?: unknown) => unknown;
  call: (inputs: unknown, kwargs: unknown) => unknown;
}

export type BatchFunction = (data: Tensor[]) => unknown;

export interface Model extends Layer {
  testFunction: BatchFunction;
  makeTrainFunction: () => BatchFunction;
  makeTestFunction: () => void;
  predictLoop: (inputs: Tensor | Tensor[], batchSize?: number, ...rest: unknown[]) => unknown;
  execute: (inputs: unknown, ...rest: unknown[]) => unknown;
}

export interface Layers {
  layers: { Layer: { prototype: Layer } };
  LayersModel: { prototype: Model };
}
