// Serve a data set to a model, batch by batch. Batches hold no tensors, so there is nothing to dispose.
import { checkCount, InputError } from '../errors';
import { randomSource, shuffle } from '../runtime/seed';
import { checkOptions } from '../suggest';
import { Adjacency } from './adjacency';
import { graphIndexOf, stacked } from './batch';
import { Dataset } from './dataset';
import { withRows, type Graph } from './graph';
import { range } from './links';
import { Matrix, type MatrixLike } from './matrix';

/** One graph, or the disjoint union of several with `i` giving each node's graph. */
export interface Inputs {
  x?: Matrix;
  a: Adjacency;
  e?: Matrix;
  i?: Int32Array;
}

export type Batch = [inputs: Inputs, y?: Matrix, sampleWeights?: Matrix];

/** What `load` gives. It is endless if the loader has no `epochs`. */
export type Batches = Generator<Batch, void> & { stepsPerEpoch: number };

export abstract class Loader {
  readonly dataset: Dataset;
  readonly epochs?: number;

  protected constructor(dataset: Dataset | readonly Graph[], epochs: number | undefined) {
    this.dataset = dataset instanceof Dataset ? dataset : Dataset.of(dataset);
    this.epochs = epochs === undefined ? undefined : checkCount('epochs', epochs);
    if (this.dataset.length === 0) throw new InputError(this.dataset.name, 'has no graphs');
  }

  abstract get stepsPerEpoch(): number;

  /** One pass over the data. */
  abstract epoch(): Iterable<Batch>;

  private *batches(): Generator<Batch, void> {
    for (let epoch = 0; epoch < (this.epochs ?? Infinity); epoch++) yield* this.epoch();
  }

  load(): Batches {
    return Object.assign(this.batches(), { stepsPerEpoch: this.stepsPerEpoch });
  }
}

export interface SingleGraphOptions {
  epochs?: number;
  /** For each node, a factor on its loss; or booleans, to average over the nodes marked. */
  sampleWeights?: MatrixLike;
}

export class SingleGraphLoader extends Loader {
  readonly stepsPerEpoch = 1;
  private readonly batch: Batch;

  constructor(dataset: Dataset | readonly Graph[], options: SingleGraphOptions = {}) {
    super(dataset, options.epochs);
    const { sampleWeights } = checkOptions('SingleGraphLoader', options, ['epochs', 'sampleWeights']);
    const { name, graphs } = this.dataset;
    if (graphs.length > 1) throw new InputError(name, `has ${graphs.length} graphs; use MultipleGraphLoader`);
    const { x, a, e, i, y } = graphs[0]!;
    const inputs = { x, a, e, ...(i && { i }) };
    const weights = sampleWeights && withRows(sampleWeights, a.nodeCount, 'node', 'sampleWeights');
    this.batch = weights ? [inputs, y, weights] : y ? [inputs, y] : [inputs];
  }

  epoch(): Batch[] {
    return [this.batch];
  }
}

export interface MultipleGraphOptions {
  /** Whether `y` has a row for each node (the default). If not, each graph's target is repeated for its nodes. */
  nodeLevel?: boolean;
  /** Default: 1. */
  batchSize?: number;
  epochs?: number;
  /** Default: true. */
  shuffle?: boolean;
  /** Of the shuffle. Default: drawn from Math.random, which `seedAll` fixes. */
  seed?: number;
}

function disjointUnion(graphs: readonly Graph[]): Required<Pick<Inputs, 'i'>> & Inputs {
  const a = Adjacency.union(graphs.map((graph) => graph.a));
  const i = graphIndexOf(graphs);
  const [x, e] = (['x', 'e'] as const).map((key) =>
    stacked(
      graphs.map((graph) => graph[key]),
      key,
    ),
  );
  return { x, a, e, i };
}

export class MultipleGraphLoader extends Loader {
  readonly batchSize: number;
  private readonly nodeLevel: boolean;
  private readonly random?: () => number;

  constructor(dataset: Dataset | readonly Graph[], options: MultipleGraphOptions = {}) {
    super(dataset, options.epochs);
    checkOptions('MultipleGraphLoader', options, ['nodeLevel', 'batchSize', 'epochs', 'shuffle', 'seed']);
    this.batchSize = checkCount('batchSize', options.batchSize ?? 1, 1);
    this.nodeLevel = options.nodeLevel ?? true;
    if (options.shuffle ?? true) this.random = randomSource(options.seed);
  }

  get stepsPerEpoch(): number {
    return Math.ceil(this.dataset.length / this.batchSize);
  }

  private targetsOf({ y, nodeCount }: Graph): Matrix | undefined {
    if (!y || this.nodeLevel) return y && withRows(y, nodeCount, 'node', 'y (with nodeLevel on)');
    return new Matrix(y.data, 1, y.data.length, y.dtype).take(new Int32Array(nodeCount));
  }

  *epoch(): Generator<Batch, void> {
    const order = range(this.dataset.length);
    if (this.random) shuffle(order, this.random);
    for (let first = 0; first < order.length; first += this.batchSize) {
      const graphs = Array.from(order.subarray(first, first + this.batchSize), (index) => this.dataset.graphs[index]!);
      const y = stacked(
        graphs.map((graph) => this.targetsOf(graph)),
        'y',
      );
      yield y ? [disjointUnion(graphs), y] : [disjointUnion(graphs)];
    }
  }
}
