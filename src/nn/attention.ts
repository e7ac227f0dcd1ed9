// Graph attention.
import { InputError } from '../errors';
import type { Adjacency } from '../graph/adjacency';
import { Links } from '../graph/links';
import { aggregate, segmentsOf, softmaxWithin, takeRows } from '../runtime/aggregate';
import tf from '../runtime/tf';
import { PROJECTION, type Projection } from './convolutions';
import { dropped } from './edges';
import type { Scene } from './inputs';
import { activate, GraphLayer, type Activation, type LayerOptions } from './layer';

export interface GATOptions extends Projection {
  /** The width of the queries and keys, over all heads. Default: `units`. */
  attentionUnits?: number;
  numHeads?: number;
  /** The heads share `units` and are joined. If not, each has all of them and they are averaged. */
  splitValueHeads?: boolean;
  queryActivation?: Activation;
  keyActivation?: Activation;
  /** Of the attention weights. */
  edgeDropRate?: number;
}

/** Veličković et al. (2018), with tf_geometric's scaled dot product. It passes over the weights of the edges. */
export class GAT extends GraphLayer<GATOptions> {
  private readonly byHead = new WeakMap<Adjacency, Links>();

  constructor(options: GATOptions & LayerOptions) {
    super(options, {
      ...PROJECTION,
      attentionUnits: options?.units,
      numHeads: 1,
      splitValueHeads: true,
      queryActivation: 'relu',
      keyActivation: 'relu',
      edgeDropRate: 0,
    });
    const { units, attentionUnits, numHeads, splitValueHeads } = this.options;
    const odd = [attentionUnits, splitValueHeads ? units : 0].find((width) => width % numHeads !== 0);
    if (odd) throw new InputError('GAT', `${odd} units cannot be split among ${numHeads} heads`);
  }

  protected override make(width: number): void {
    const { units, attentionUnits, numHeads, splitValueHeads, useBias } = this.options;
    for (const name of ['query', 'key']) {
      this.addKernel(`${name}_kernel`, [width, attentionUnits]);
      this.addBias(`${name}_bias`, [attentionUnits]);
    }
    this.addKernel('kernel', [width, splitValueHeads ? units : units * numHeads]);
    this.addBias('bias', [units], useBias);
  }

  /** The graph once for each head, with head h of node n as row n · heads + h. */
  private linksOf(a: Adjacency): Links {
    const { numHeads: heads } = this.options;
    const spread = (ends: Int32Array): Int32Array =>
      new Int32Array(a.count * heads).map((_, at) => ends[Math.floor(at / heads)]! * heads + (at % heads));
    if (!this.byHead.has(a))
      this.byHead.set(a, new Links(spread(a.targets), spread(a.sources), a.nodeCount * heads, a.nodeCount * heads));
    return this.byHead.get(a)!;
  }

  protected forward({ x, edges }: Scene, { training }: { training: boolean }): tf.Tensor2D {
    const {
      units,
      attentionUnits,
      numHeads: heads,
      splitValueHeads,
      queryActivation,
      keyActivation,
      edgeDropRate,
      activation,
    } = this.options;
    const [a, size] = [edges.a.withLoops(), attentionUnits / heads];
    const queries = takeRows(activate(this.dense(x, 'query_kernel', 'query_bias'), queryActivation), a.sources);
    const keys = takeRows(activate(this.dense(x, 'key_kernel', 'key_bias'), keyActivation), a.targets);
    const scores = tf.div(tf.sum(tf.reshape(tf.mul(queries, keys), [a.count, heads, size]), 2), Math.sqrt(size));
    const shares = dropped(softmaxWithin(scores, segmentsOf(a.sources, a.nodeCount)), edgeDropRate, training);
    const values = tf.reshape(this.dense(x, 'kernel'), [a.nodeCount * heads, splitValueHeads ? units / heads : units]);
    const mixed = aggregate(values, this.linksOf(a), 'sum', tf.reshape(shares, [a.count * heads, 1]));
    const h = splitValueHeads
      ? tf.reshape(mixed, [a.nodeCount, units])
      : tf.mean(tf.reshape(mixed, [a.nodeCount, heads, units]), 1);
    return activate(this.biased(h as tf.Tensor2D), activation);
  }
}
