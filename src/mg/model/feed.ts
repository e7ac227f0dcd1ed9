// Hands out the batches of a loader, a list or a generator, one pass at a time.
import { checkCount, InputError } from '../../errors';
import { Graph } from '../../graph/graph';
import { Loader } from '../../graph/loaders';
import tf from '../../runtime/tf';
import type { CompilerConfig } from '../config';
import { ready, type Logs, type Ready, type TrainingBatch } from './trainer';

/** A loader, what its `load()` gives, any other batches, or one graph. */
export type Data = Loader | Graph | Iterable<TrainingBatch | Graph>;

const batchOf = (item: TrainingBatch | Graph): TrainingBatch => (item instanceof Graph ? [item, item.y] : item);

export class Feed {
  private readonly steps?: number;
  private iterator?: Iterator<TrainingBatch | Graph>;
  /** A single graph comes again in every epoch, so the last batch's tensors are kept. */
  private held?: { batch: TrainingBatch; ready: Ready; tensors: tf.Tensor[] };

  constructor(
    private readonly data: Data,
    private readonly config: CompilerConfig,
    steps?: number,
  ) {
    if (!(data instanceof Loader || data instanceof Graph || Symbol.iterator in Object(data)))
      throw new InputError('data', 'must be a loader, its load(), a Graph, or a list of batches');
    this.steps =
      steps === undefined ? (data as { stepsPerEpoch?: number }).stepsPerEpoch : checkCount('steps', steps, 1);
  }

  private restart(): Iterator<TrainingBatch | Graph> {
    const { data } = this;
    return (data instanceof Loader ? data.epoch() : data instanceof Graph ? [data] : data)[Symbol.iterator]();
  }

  /** It goes on where the last pass stopped, and starts again if the data allows. */
  *pass(): Generator<TrainingBatch, void> {
    for (let step = 0; step < (this.steps ?? Infinity); step++) {
      let next = this.iterator?.next();
      if (!next || (next.done && (step === 0 || this.steps))) next = (this.iterator = this.restart()).next();
      if (next.done && step === 0)
        throw new InputError('data', "has run out of batches; leave the loader's epochs unset");
      if (next.done) return;
      yield batchOf(next.value);
    }
  }

  ready(batch: TrainingBatch): Ready {
    if (this.held?.batch.length === batch.length && this.held.batch.every((part, k) => part === batch[k]))
      return this.held.ready;
    this.dispose();
    tf.tidy(() => {
      const made = ready(batch, this.config);
      const { id } = tf.engine().state.activeScope;
      const tensors = [made.x, made.frame.e, made.targets.y, made.targets.factors].flatMap((one) =>
        one?.scopeId === id ? tf.keep(one) : [],
      );
      this.held = { batch, ready: made, tensors };
    });
    return this.held!.ready;
  }

  dispose(): void {
    tf.dispose(this.held?.tensors);
    this.held = undefined;
  }
}

/** The mean of some batches' logs, each weighted by the nodes that count in it. */
export class Average {
  private readonly totals = new Map<string, number>();
  private count = 0;

  add(logs: Logs, { targets }: Ready): void {
    const [nodes] = targets.y.shape;
    for (const [name, value] of Object.entries(logs))
      this.totals.set(name, (this.totals.get(name) ?? 0) + value * nodes);
    this.count += nodes;
  }

  get logs(): Logs {
    return Object.fromEntries([...this.totals].map(([name, total]) => [name, total / this.count])) as Logs;
  }
}
