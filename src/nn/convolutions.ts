// The layers that multiply by a normalised adjacency matrix, and GIN and LEConv, which use it as it is.
import { initializers, layers } from '@tensorflow/tfjs-layers';
import { spectralRadius } from '../graph/spectrum';
import { takeRows } from '../runtime/aggregate';
import tf from '../runtime/tf';
import { checkChoice } from '../suggest';
import { concatenate, dropped, inverse, KIPF, normalised, type Edges, type Normalisation } from './edges';
import type { Scene } from './inputs';
import { activate, GraphLayer, REQUIRED, type Activation, type LayerOptions } from './layer';

type Rows = tf.Tensor2D;
type Mode = { training: boolean };

export interface Projection {
  units: number;
  activation?: Activation;
  useBias?: boolean;
}

export const PROJECTION = { units: REQUIRED, activation: null, useBias: true } as const;

export interface GCNOptions extends Projection, Partial<Normalisation> {
  useKernel?: boolean;
  edgeDropRate?: number;
}

/** Kipf and Welling (2017). */
export class GCN extends GraphLayer<GCNOptions> {
  constructor(options: GCNOptions & LayerOptions) {
    super(options, { ...PROJECTION, ...KIPF, useKernel: true, edgeDropRate: 0 });
    checkChoice("GCN's norm", this.options.norm, ['both', 'left', 'right']);
  }

  protected override make(width: number): void {
    const { units, useKernel, useBias } = this.options;
    if (useKernel) this.addKernel('kernel', [width, units]);
    this.addBias('bias', [useKernel ? units : width], useBias);
  }

  protected forward({ x, edges }: Scene, { training }: Mode): Rows {
    const { useKernel, edgeDropRate, activation } = this.options;
    const matrix = normalised(edges, this.options).dropped(edgeDropRate, training);
    return activate(this.biased(matrix.apply(useKernel ? this.dense(x, 'kernel') : x)), activation);
  }
}

export interface PowersOptions extends Projection, Partial<Pick<Normalisation, 'renorm' | 'improved'>> {
  /** The number of hops. */
  k?: number;
}

/** x, A·x, A²·x, up to the power `k`. */
function powers(matrix: Edges, x: Rows, k: number): Rows[] {
  const all = [x];
  while (all.length <= k) all.push(matrix.apply(all.at(-1)!));
  return all;
}

/** Wu et al. (2019). */
export class SGC extends GraphLayer<PowersOptions> {
  constructor(options: PowersOptions & LayerOptions) {
    super(options, { ...PROJECTION, k: 1, renorm: true, improved: false });
  }

  protected override make(width: number): void {
    this.addKernel('kernel', [width, this.options.units]);
    this.addBias('bias', [this.options.units], this.options.useBias);
  }

  protected forward({ x, edges }: Scene): Rows {
    const { k, activation } = this.options;
    return activate(
      this.biased(powers(normalised(edges, this.options), this.dense(x, 'kernel'), k).at(-1)!),
      activation,
    );
  }
}

/** Du et al. (2017). */
export class TAGCN extends GraphLayer<PowersOptions> {
  constructor(options: PowersOptions & LayerOptions) {
    super(options, { ...PROJECTION, k: 3, renorm: false, improved: false });
  }

  protected override make(width: number): void {
    this.addKernel('kernel', [width * (this.options.k + 1), this.options.units]);
    this.addBias('bias', [this.options.units], this.options.useBias);
  }

  protected forward({ x, edges }: Scene): Rows {
    const { k, activation } = this.options;
    return activate(
      this.dense(concatenate(powers(normalised(edges, this.options), x, k), 1), 'kernel', 'bias'),
      activation,
    );
  }
}

export interface PropagationOptions {
  /** The widths of the dense layers that come first. */
  unitsList?: readonly number[];
  k?: number;
  /** The share of a node's own features. */
  alpha?: number;
  /** After every dense layer but the last. */
  denseActivation?: Activation;
  activation?: Activation;
  denseDropRate?: number;
  lastDenseDropRate?: number;
  edgeDropRate?: number;
}

abstract class Propagation extends GraphLayer<PropagationOptions> {
  constructor(options: PropagationOptions & LayerOptions = {}) {
    super(options, {
      unitsList: [],
      k: 10,
      alpha: 0.1,
      denseActivation: 'relu',
      activation: null,
      denseDropRate: 0,
      lastDenseDropRate: 0,
      edgeDropRate: 0,
    });
  }

  protected override make(width: number): void {
    this.options.unitsList.forEach((units, at, all) => {
      this.addKernel(`kernel_${at}`, [all[at - 1] ?? width, units]);
      this.addBias(`bias_${at}`, [units]);
    });
  }

  protected abstract propagate(matrix: Edges, h: Rows): Rows;

  protected forward({ x, edges }: Scene, { training }: Mode): Rows {
    const { unitsList, denseActivation, activation, denseDropRate, lastDenseDropRate, edgeDropRate } = this.options;
    const h = unitsList.reduce((rows, _, at) => {
      const next = this.dense(rows, `kernel_${at}`, `bias_${at}`);
      return at + 1 < unitsList.length
        ? dropped(activate(next, denseActivation), denseDropRate, training)
        : dropped(next, lastDenseDropRate, training);
    }, x);
    return activate(this.propagate(normalised(edges).dropped(edgeDropRate, training), h), activation);
  }
}

/** Gasteiger et al. (2019). */
export class APPNP extends Propagation {
  protected propagate(matrix: Edges, h: Rows): Rows {
    const { k, alpha } = this.options;
    const own = tf.mul(h, alpha);
    let rows = h;
    for (let hop = 0; hop < k; hop++) rows = tf.add(tf.mul(matrix.apply(rows), 1 - alpha), own);
    return rows;
  }
}

/** Zhu and Koniusz (2021). */
export class SSGC extends Propagation {
  protected propagate(matrix: Edges, h: Rows): Rows {
    const { k, alpha } = this.options;
    return powers(matrix, h, k)
      .map((rows, hop) => tf.mul<Rows>(rows, hop ? (1 - alpha) / k : alpha))
      .reduce((total, rows) => tf.add(total, rows));
  }
}

export interface ChebyNetOptions extends Projection {
  /** The number of polynomials. */
  k: number;
  normalizationType?: 'sym' | 'rw' | null;
  /** Scale by the operator's largest eigenvalue, and not by 2. */
  useDynamicLambdaMax?: boolean;
}

/** Defferrard et al. (2016), on tf_geometric's operator: I plus the normalised A, where the paper has I less it. */
export class ChebyNet extends GraphLayer<ChebyNetOptions> {
  constructor(options: ChebyNetOptions & LayerOptions) {
    super(options, { ...PROJECTION, k: REQUIRED, normalizationType: 'sym', useDynamicLambdaMax: false });
    checkChoice("ChebyNet's normalizationType", this.options.normalizationType, ['sym', 'rw', null]);
  }

  protected override make(width: number): void {
    for (let order = 0; order < this.options.k; order++) this.addKernel(`kernel${order}`, [width, this.options.units]);
    this.addBias('bias', [this.options.units], this.options.useBias);
  }

  private operator(given: Edges): Edges {
    const { normalizationType: type, useDynamicLambdaMax } = this.options;
    const edges = given.withoutLoops();
    const degrees = edges.degrees();
    const factors = type === null ? undefined : inverse(degrees, type === 'sym');
    const looped = edges.scaled(factors, type === 'sym' ? factors : undefined).withLoops();
    const values = type === null ? tf.sub<Rows>(takeRows(degrees, looped.a.sources), looped.values) : looped.values;
    const largest = (useDynamicLambdaMax && spectralRadius(looped.a, values.dataSync())) || 2;
    return looped.withValues(tf.mul(values, 2 / largest));
  }

  protected forward({ x, edges }: Scene): Rows {
    const { k, normalizationType, useDynamicLambdaMax, activation } = this.options;
    const matrix = edges.cached(`chebyshev ${normalizationType} ${useDynamicLambdaMax}`, (plain) =>
      this.operator(plain),
    );
    const terms = [x];
    while (terms.length < k)
      terms.push(terms.length === 1 ? matrix.apply(x) : tf.sub(tf.mul(matrix.apply(terms.at(-1)!), 2), terms.at(-2)!));
    return activate(
      this.biased(
        terms.map((term, order) => this.dense(term, `kernel${order}`)).reduce((total, one) => tf.add(total, one)),
      ),
      activation,
    );
  }
}

export interface GINOptions {
  /** A TF.js layer or model, or a function. */
  mlpModel: layers.Layer | ((x: Rows, options: Mode) => tf.Tensor);
  eps?: number;
  trainEps?: boolean;
}

/** Xu et al. (2019). It passes over the weights of the edges. */
export class GIN extends GraphLayer<GINOptions> {
  constructor(options: GINOptions & LayerOptions) {
    super(options, { mlpModel: REQUIRED, eps: 0, trainEps: false });
  }

  protected override make(): void {
    this.addBias('eps', [], this.options.trainEps, initializers.constant({ value: this.options.eps }));
  }

  protected forward({ x, edges }: Scene, { training }: Mode): Rows {
    const { mlpModel, eps, trainEps } = this.options;
    const h = tf.add<Rows>(tf.mul(x, tf.add(trainEps ? this.weight('eps') : eps, 1)), edges.unweighted().apply(x));
    return (mlpModel instanceof layers.Layer ? mlpModel.apply(h, { training }) : mlpModel(h, { training })) as Rows;
  }
}

export interface LEConvOptions extends Omit<Projection, 'useBias'> {
  selfUseBias?: boolean;
  aggrSelfUseBias?: boolean;
  aggrNeighborUseBias?: boolean;
}

/** As in tf_geometric, both terms of the difference are the neighbour's. `term` projects with one of three kernels. */
export const localExtrema = (edges: Edges, term: (name: string) => Rows): Rows =>
  tf.add(term('self'), edges.apply(tf.sub(term('aggr_self'), term('aggr_neighbor'))));

/** Ranjan et al. (2020). */
export class LEConv extends GraphLayer<LEConvOptions> {
  constructor(options: LEConvOptions & LayerOptions) {
    super(options, {
      units: REQUIRED,
      activation: null,
      selfUseBias: true,
      aggrSelfUseBias: true,
      aggrNeighborUseBias: false,
    });
  }

  protected override make(width: number): void {
    const { units, selfUseBias, aggrSelfUseBias, aggrNeighborUseBias } = this.options;
    for (const [name, useBias] of Object.entries({
      self: selfUseBias,
      aggr_self: aggrSelfUseBias,
      aggr_neighbor: aggrNeighborUseBias,
    })) {
      this.addKernel(`${name}_kernel`, [width, units]);
      this.addBias(`${name}_bias`, [units], useBias);
    }
  }

  protected forward({ x, edges }: Scene): Rows {
    return activate(
      localExtrema(edges, (name) => this.dense(x, `${name}_kernel`, `${name}_bias`)),
      this.options.activation,
    );
  }
}
