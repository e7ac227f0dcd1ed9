// The library form of mg-run: compiles a program with the standard functions, for a graph whose values give the types.
import { InputError } from '../errors';
import type { Graph } from '../graph/graph';
import { Matrix } from '../graph/matrix';
import '../runtime/backend';
import tf from '../runtime/tf';
import { emitWarning, MGCompiler, type CompileOptions } from './compiler/compiler';
import { checkType, CompilerConfig, EdgeConfig, NodeConfig, type ConfigOptions, type ElementType } from './config';
import { standardPhi, standardPsi, standardSigma } from './functions/standard';
import type { Tables } from './functions/table';
import type { MGModel } from './model/model';
import { roundingWarning, typesShownBy } from './shown-types';

export interface ProgramOptions extends CompileOptions, ConfigOptions {
  /** Added to the standard functions, or put in their place. */
  functions?: Partial<Tables>;
  /** Of the node labels, in place of the one that their values show. */
  type?: ElementType;
  /** How far a float may still move in a fixpoint that has settled. Default: 0. */
  tolerance?: number;
}

export function compileFor(program: string, { x, e, i }: Graph, options: ProgramOptions = {}): MGModel {
  if (!x) throw new InputError('graph', 'has no node labels "x"');
  const { functions = {}, tolerance = 0, narrow, maxIterations, gradient } = options;
  const types = typesShownBy(x, e, { type: options.type && checkType('type', options.type), narrow });
  const nodes = new NodeConfig(types.nodes, x.width || 1);
  const edges = e && new EdgeConfig(types.edges!, e.width || 1);
  const config = new CompilerConfig(nodes, edges, 'uint8', { float32: tolerance }, i !== undefined, {
    narrow,
    maxIterations,
    gradient,
  });
  return new MGCompiler(
    { ...standardPsi, ...functions.psi },
    { ...standardSigma, ...functions.sigma },
    { ...standardPhi, ...functions.phi },
    config,
  ).compile(program, options);
}

export function resultOf(
  model: MGModel,
  graph: Graph,
  { type, onWarning = emitWarning }: ProgramOptions = {},
): Matrix[] {
  const labels = model.call(graph);
  const result = labels.map((label) => Matrix.from(label));
  tf.dispose(labels);
  const wasGuessed = !type && model.config.nodeConfig.type === 'float32';
  const warning = wasGuessed && roundingWarning(graph.x!, result);
  if (warning) onWarning(warning);
  return result;
}

/** The result tuple. */
export function runProgram(program: string, graph: Graph, options: ProgramOptions = {}): Matrix[] {
  const model = compileFor(program, graph, options);
  try {
    return resultOf(model, graph, options);
  } finally {
    model.dispose();
  }
}
