// MGCompiler: from a program's text to a model.
import { InputError } from '../../errors';
import { Adjacency } from '../../graph/adjacency';
import { Matrix } from '../../graph/matrix';
import '../../runtime/backend';
import { offTape } from '../../runtime/engine';
import { unseen } from '../../runtime/observer';
import tf from '../../runtime/tf';
import { CompilerConfig, type LabelConfig } from '../config';
import { whileTraining } from '../functions/callable';
import type { Tables } from '../functions/table';
import type { Expression } from '../language/ast';
import { MGError } from '../language/errors';
import { expand } from '../language/expand';
import { normalForm } from '../language/normalize';
import { parse } from '../language/parse';
import { EmptyNeighbourhoods } from '../model/empty-neighbourhoods';
import { compiledOf, MGModel } from '../model/model';
import { Checker } from './check';

export interface CompileOptions {
  /** Print the model's summary. */
  verbose?: boolean;
  /** Compute equal subexpressions of equal inputs once. They then share their weights. */
  memoize?: boolean;
  /** What errors and recordings call the program, such as its file's name. */
  source?: string;
  /** Told of results that are likely to mislead. Default: `process.emitWarning`. */
  onWarning?: (message: string) => void;
}

export const emitWarning = (message: string): void => process.emitWarning(message, 'MGWarning');

export interface CompilerOptions {
  psiFunctions?: Tables['psi'];
  sigmaFunctions?: Tables['sigma'];
  phiFunctions?: Tables['phi'];
  config: CompilerConfig;
}

const APIS = ['call', 'predict', 'predictOnBatch', 'predict_on_batch'] as const;

export class MGCompiler {
  readonly config: CompilerConfig;
  private readonly tables: Tables;

  constructor(options: CompilerOptions);
  constructor(
    psiFunctions: Tables['psi'],
    sigmaFunctions: Tables['sigma'],
    phiFunctions: Tables['phi'],
    config: CompilerConfig,
  );
  constructor(
    first: CompilerOptions | Tables['psi'],
    sigma?: Tables['sigma'],
    phi?: Tables['phi'],
    config?: CompilerConfig,
  ) {
    const options = (
      config ? { psiFunctions: first, sigmaFunctions: sigma, phiFunctions: phi, config } : first
    ) as CompilerOptions;
    if (!(options?.config instanceof CompilerConfig)) throw new InputError('MGCompiler', 'needs a CompilerConfig');
    this.config = options.config;
    this.tables = {
      psi: { ...options.psiFunctions },
      sigma: { ...options.sigmaFunctions },
      phi: { ...options.phiFunctions },
    };
  }

  compile(program: string | Expression, options?: CompileOptions): MGModel;
  compile(program: string | Expression, verbose: boolean, memoize?: boolean): MGModel;
  compile(program: string | Expression, given: CompileOptions | boolean = {}, memoizeToo = false): MGModel {
    const {
      verbose,
      memoize = memoizeToo,
      source,
      onWarning = emitWarning,
    }: CompileOptions = typeof given === 'boolean' ? { verbose: given } : given;
    const tree = typeof program === 'string' ? parse(program, source) : program;
    const term = expand(tree);
    const checker = new Checker(this.tables, this.config, memoize);
    const { weights, functions, lengths } = checker;
    try {
      const root = unseen(() => offTape(() => whileTraining(false, () => checker.program(term))));
      const normal = (): Expression => normalForm(term, ({ key }, inputs) => lengths.get(`${key} ${inputs}`));
      const emptyNeighbourhoods = new EmptyNeighbourhoods(onWarning);
      emptyNeighbourhoods.isMuted = weights.all.size > 0;
      const model = new MGModel({ root, tree, normal, weights, functions, config: this.config, emptyNeighbourhoods });
      if (verbose) console.log(model.summary());
      return model;
    } catch (error) {
      for (const { owned, variable } of weights.all.values()) if (owned) variable.dispose();
      throw error;
    }
  }

  /** Runs the model once on a graph of two nodes, so that the first real run is not slowed by start-up. */
  trace(model: MGModel, api: (typeof APIS)[number] = 'call'): [model: MGModel, seconds: number] {
    if (!APIS.includes(api)) throw new InputError('trace', `"${String(api)}" is none of call, predict, predictOnBatch`);
    const started = performance.now();
    const zeros = ({ size }: LabelConfig, rows: number): Matrix => new Matrix(new Uint8Array(rows * size), rows, size);
    const { nodeConfig, edgeConfig } = model.config;
    const inputs = {
      x: zeros(nodeConfig, 2),
      a: Adjacency.from([[0, 1]]),
      e: edgeConfig ? zeros(edgeConfig, 1) : undefined,
    };
    const { emptyNeighbourhoods } = compiledOf(model);
    const { isMuted } = emptyNeighbourhoods;
    emptyNeighbourhoods.isMuted = true;
    try {
      unseen(() => tf.dispose(model.call(inputs)));
    } catch (error) {
      // That a loop does not settle on made-up labels says nothing of real ones.
      if (!(error instanceof MGError)) throw error;
    } finally {
      emptyNeighbourhoods.isMuted = isMuted;
    }
    return [model, (performance.now() - started) / 1000];
  }
}
