// What mg-align needs to know about one framework, as plain data and small functions. Code elsewhere asks a profile,
// and does not test a framework's name. Reading and writing a framework's files is not here, but in src/formats.
import type { KindName } from './layer-kinds';
import type { Windows } from './windows';

export type FrameworkName = 'pytorch' | 'mindspore' | 'tfjs';

/** How a suggested fix is written in the framework's own API. */
export interface Spelling {
  /** `form` is "exact", "tanh" or "sigmoid". `layer` is absent if the code calls a function, whose API is not known. */
  gelu(form: string, layer?: Record<string, unknown>): string;
  slope(value: string, layer?: Record<string, unknown>): string;
  mode(training: boolean): string;
  /** A named argument of a layer. */
  argument(name: string, value: unknown): string;
  /** `layer` has the recorded settings of the layer to change, which show the API that it belongs to. */
  bias(present: boolean, layer: Record<string, unknown>): string;
  padding(wanted: Windows, now: Windows, layer: Record<string, unknown>): string;
  window(setting: 'size' | 'stride' | 'dilation', values: number[], kind: KindName): string;
  /** `convention` is in PyTorch's words, if PyTorch has it. */
  resize(convention: string): string;
  meanOverRanks(ranks: number): string;
  /** Makes a BatchNorm use the batch's statistics in every mode. */
  batchStatistics: string;
  /** A common mistake in giving the dropout rate, if there is one. */
  dropoutPitfall?: string;
}

export interface FrameworkProfile {
  /** Undefined for a run that names no framework, or one that we do not know. */
  name?: FrameworkName;
  /** As its makers write it. */
  title: string;
  /** By kind of layer, and then by PyTorch's name: the parameters and buffers that have another name here. */
  parameterNames: Partial<Record<KindName, Readonly<Record<string, string>>>>;
  /** Whether a norm layer with these settings gives `momentum` as the weight of the old value, not of the new batch. */
  momentumWeighsOldValue(settings: Record<string, unknown>): boolean;
  /** Whether BatchNorm averages the biased variance of a batch. */
  biasedRunningVariance: boolean;
  /** Whether its GRU applies the reset gate before the recurrent product. */
  gruResetsFirst: boolean;
  /** Whether its losses take probabilities, where the others take logits. */
  lossesTakeProbabilities: boolean;
  /** Parameters that its optimizers do not decay unless a group says so. */
  undecayedByDefault?: { names: RegExp; hint: string };
  /** From this |x| on, its CPU kernel for tanh returns exactly ±1. */
  tanhSaturatesFrom?: number;
  /** Whether mg-dump can record it with `--level ops`. */
  recordsOperations: boolean;
  /** Whether mg-dump can run it with `--float64`. */
  runsInFloat64: boolean;
  spelling: Spelling;
}
