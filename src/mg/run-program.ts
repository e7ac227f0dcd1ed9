// The library form of mg-run: compiles a program with the standard functions, for a graph whose values give the types.
import { InputError } from '../errors';
import type { Graph } from '../graph/graph';
import { Matrix } from '../graph/matrix';
import tf from '../runtime/tf';
import { MGCompiler, type CompileOptions } from './compiler/compiler';
import { checkType, CompilerConfig, EdgeConfig, NodeConfig, type ConfigOptions, type ElementType } from './config';
import { standardPhi, standardPsi, standardSigma } from './functions/standard';
import type { Tables } from './functions/table';
import type { MGModel } from './model/model';

export interface ProgramOptions extends CompileOptions, ConfigOptions {
  /** Added to the standard functions, or put in their place. */
  functions?: Partial<Tables>;
  /** Of the node labels, in place of the one that their values show. */
  type?: ElementType;
  /** How far a float may still move in a fixpoint that has settled. Default: 0. */
  tolerance?: number;
}

/** Numbers are float32, unless all are whole and float32 would change one. */
function typeShownBy({ data, dtype }: Matrix): ElementType {
  if (dtype === 'bool') return dtype;
  if (dtype === 'float32') return dtype;
  const values = data as Float64Array;
  return values.some((value) => Math.fround(value) !== value) && values.every(Number.isInteger) ? 'int64' : 'float32';
}

export function compileFor(program: string, { x, e, i }: Graph, options: ProgramOptions = {}): MGModel {
  if (!x) throw new InputError('graph', 'has no node labels "x"');
  const { functions = {}, tolerance = 0, narrow, maxIterations, gradient } = options;
  const nodes = new NodeConfig(checkType('type', options.type ?? typeShownBy(x)), x.width || 1);
  const edges = e && new EdgeConfig(typeShownBy(e), e.width || 1);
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

export function resultOf(model: MGModel, graph: Graph): Matrix[] {
  const labels = model.call(graph);
  const result = labels.map((label) => Matrix.from(label));
  tf.dispose(labels);
  return result;
}

/** The result tuple. */
export function runProgram(program: string, graph: Graph, options: ProgramOptions = {}): Matrix[] {
  const model = compileFor(program, graph, options);
  try {
    return resultOf(model, graph);
  } finally {
    model.dispose();
  }
}
