// mg-align/mg: the mG language, its compiler and its models. Importing it loads TF.js.
export * from '../graph/index';
export { currentBackend, useBackend, type BackendName } from '../runtime/backend';
export { seedAll } from '../runtime/seed';
export {
  gather,
  segmentMax,
  segmentMean,
  segmentMin,
  segmentSoftmax,
  segmentSum,
  type Indices,
} from '../runtime/segments';
export { MGCompiler, type CompileOptions, type CompilerOptions } from './compiler/compiler';
export { CompilerConfig, EdgeConfig, NodeConfig, type ConfigOptions, type ElementType, type Tolerance } from './config';
export type { DrawOptions } from './draw/draw';
export { printGraph, printLabels, printLayer } from './draw/print';
export { MGExplainer, type Explanation } from './explainer';
export { isTraining } from './functions/callable';
export { Phi, Sigma } from './functions/images';
export {
  Constant,
  makeBOperator,
  makeKOperator,
  makeUOperator,
  Pi,
  PsiGlobal,
  PsiLocal,
  PsiNonLocal,
} from './functions/psi';
export { standardPhi, standardPsi, standardSigma } from './functions/standard';
export type { Tables } from './functions/table';
export type { Label, LabelType } from './labels';
export type { Expression } from './language/ast';
export { MGError } from './language/errors';
export { normalize } from './language/normalize';
export { parse } from './language/parse';
export { print } from './language/print';
export type { Data } from './model/feed';
export type { Callback, FitOptions, History } from './model/fit';
export type { ModelInputs } from './model/inputs';
export type { LayerInfo, MGModel } from './model/model';
export type { Objective } from './model/objectives';
export type { Logs, TrainingOptions } from './model/trainer';
export { runProgram, type ProgramOptions } from './run-program';
export type { Spread, Uncertainty } from './verifier/region';
export type { Interval, IntervalRules } from './verifier/user-rules';
export { MGVerifier, type Bounds, type Classification, type VerifierOptions } from './verifier/verifier';
export * as tf from './tfjs';
