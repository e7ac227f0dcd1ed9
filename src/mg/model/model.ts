// MGModel: a compiled program, to run, train, save and load.
import { InputError } from '../../errors';
import type { MatrixLike } from '../../graph/matrix';
import { share } from '../../runtime/kernel';
import { observer, type Piece } from '../../runtime/observer';
import tf from '../../runtime/tf';
import type { Checker } from '../compiler/check';
import { allParts, type Part } from '../compiler/parts';
import type { Weights } from '../compiler/weights';
import type { CompilerConfig } from '../config';
import { whileTraining } from '../functions/callable';
import type { Label, LabelType } from '../labels';
import type { Expression } from '../language/ast';
import { loadWeights, saveWeights } from './checkpoints';
import type { EmptyNeighbourhoods } from './empty-neighbourhoods';
import { Evaluation } from './evaluate';
import { Feed, type Data } from './feed';
import { evaluate, fit, type FitOptions, type History } from './fit';
import { prepare, type ModelInputs, type Prepared } from './inputs';
import { summarize } from './summary';
import { ready, Trainer, type Logs, type TrainingOptions } from './trainer';

/** What the compiler hands over. */
export interface Compiled {
  root: Part;
  tree: Expression;
  normal: () => Expression;
  weights: Weights;
  functions: Checker['functions'];
  config: CompilerConfig;
  emptyNeighbourhoods: EmptyNeighbourhoods;
}

export interface LayerInfo {
  name: string;
  inputs: readonly LabelType[];
  outputs: readonly LabelType[];
}

const internals = new WeakMap<MGModel, Compiled>();

/** For the explainer and the drawings. */
export const compiledOf = (model: MGModel): Compiled => internals.get(model)!;

export class MGModel {
  readonly config: CompilerConfig;
  /** The functions that the program uses, by the names it calls them. */
  readonly functions: Compiled['functions'];
  /** After a run: the round in which each fixpoint settled, by its name. */
  iterations = new Map<string, number>();
  /** A callback may set this to end `fit`. */
  stopTraining = false;
  private readonly piece: Piece;
  private trainer?: Trainer;
  private disposed = false;

  /** Models come from `MGCompiler.compile`. */
  constructor(compiled: Compiled) {
    internals.set(this, compiled);
    ({ config: this.config, functions: this.functions } = compiled);
    const source = compiled.tree.span?.source;
    const names = new Map(
      [...compiled.weights.all].map(([variable, { name }]) => [variable, name.replaceAll('/', '.')]),
    );
    this.piece = {
      name: 'model',
      class: 'MGModel',
      source: source?.label ?? '',
      settings: source ? { program: source.text } : {},
      precision: this.config.precision,
      names,
    };
  }

  /** The program's normal form. */
  get expression(): Expression {
    return compiledOf(this).normal();
  }

  get outputs(): readonly LabelType[] {
    return compiledOf(this).root.outputs;
  }

  /** The subexpressions that compute something, each before those inside it. */
  get layers(): LayerInfo[] {
    return [...allParts(compiledOf(this).root)].flatMap(({ piece, inputs, outputs }) =>
      piece ? { name: piece.name, inputs, outputs } : [],
    );
  }

  get weights(): Map<string, tf.Variable> {
    return new Map([...compiledOf(this).weights.all].map(([variable, { name }]) => [name, variable]));
  }

  get trainableWeights(): tf.Variable[] {
    return [...this.weights.values()].filter(({ trainable }) => trainable);
  }

  summary(): string {
    return summarize(compiledOf(this).root, [...compiledOf(this).weights.all.values()]);
  }

  private forward({ x, frame }: Prepared, training: boolean): Label[] {
    if (this.disposed) throw new InputError('model', 'has been disposed');
    const watcher = observer();
    const evaluation = new Evaluation(this.config, watcher, undefined, compiledOf(this).emptyNeighbourhoods);
    const run = (): Label[] => {
      const labels = whileTraining(training, () => evaluation.start(compiledOf(this).root, x, frame));
      this.iterations = new Map([...evaluation.iterations].map(([{ piece }, rounds]) => [piece!.name, rounds]));
      for (const [name, rounds] of this.iterations) watcher?.count(name, rounds);
      return labels;
    };
    if (!watcher) return run();
    const { sources, targets, count } = frame.a;
    const edges = new Int32Array(2 * count);
    [sources, targets].forEach((ends, row) => edges.set(ends, row * count));
    return watcher.call(this.piece, [x, tf.tensor2d(edges, [2, count], 'int32'), ...(frame.e ? [frame.e] : [])], run);
  }

  /** The result tuple, as tensors that are the caller's to dispose. */
  call(inputs: ModelInputs, { training = false }: { training?: boolean } = {}): Label[] {
    return tf.tidy(() => {
      const labels = this.forward(prepare(inputs, this.config), training);
      const { id } = tf.engine().state.activeScope;
      return labels.map((label, member) =>
        label.scopeId === id && !label.kept && labels.indexOf(label) === member ? label : share(label),
      );
    });
  }

  predictOnBatch(inputs: ModelInputs): Label[] {
    return this.call(inputs);
  }

  /** The results of one pass over the data, or of so many steps, one batch after another. */
  predict(data: Data, { steps }: { steps?: number } = {}): Label[] {
    return tf.tidy(() => {
      const results = Array.from(new Feed(data, this.config, steps).pass(), ([inputs]) => this.call(inputs));
      return results.length === 1
        ? results[0]!
        : this.outputs.map((_, member) => tf.concat(results.map((labels) => labels[member]!)));
    });
  }

  /** Sets the model up for training. */
  compile(options: TrainingOptions): this {
    const trainer = new Trainer(
      (inputs, training) => this.forward(inputs, training),
      compiledOf(this).weights,
      options,
    );
    this.trainer?.dispose();
    this.trainer = trainer;
    return this;
  }

  get optimizer(): tf.Optimizer | undefined {
    return this.trainer?.optimizer;
  }

  private compiled(): Trainer {
    if (this.trainer) return this.trainer;
    throw new InputError('model', 'needs compile({ optimizer, loss }) before it is trained or evaluated');
  }

  trainOnBatch(inputs: ModelInputs, y: MatrixLike, sampleWeights?: MatrixLike): Logs {
    return tf.tidy(() => this.compiled().train(ready([inputs, y, sampleWeights], this.config)));
  }

  async fit(data: Data, options: FitOptions = {}): Promise<History> {
    return fit(this, this.compiled(), data, options);
  }

  evaluate(data: Data, { steps }: { steps?: number } = {}): Logs {
    const feed = new Feed(data, this.config, steps);
    try {
      return evaluate(this.compiled(), feed);
    } finally {
      feed.dispose();
    }
  }

  /** The file's extension picks the format, as for mg-convert. */
  saveWeights(file: string, { overwrite = false }: { overwrite?: boolean } = {}): Promise<void> {
    return saveWeights([...compiledOf(this).weights.all.values()], file, overwrite);
  }

  loadWeights(file: string): Promise<void> {
    return loadWeights([...compiledOf(this).weights.all.values()], file);
  }

  /** Frees the weights that were made for this model. Those of shared functions stay. */
  dispose(): void {
    this.disposed = true;
    this.trainer?.dispose();
    for (const { owned, variable } of compiledOf(this).weights.all.values())
      if (owned && !variable.isDisposed) variable.dispose();
  }
}
