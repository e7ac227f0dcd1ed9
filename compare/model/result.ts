// The plain object that a comparison yields. Reports are views of it; docs/mg-compare.md describes its JSON form.
import type { LayerEntry } from '../../src/run/manifest';
import type { RowKind } from '../../src/run/row';
import type { DType } from '../../src/tensor/dtype';
import type { Detail } from './exact';

export const STAGES = ['config', 'data', 'weights', 'forward', 'loss', 'backward', 'optimizer'] as const;
export type Stage = (typeof STAGES)[number];

export type Verdict = 'aligned' | 'diverged' | 'inconclusive';

/**
 * - ok: within its limit.
 * - diverged: error was made here.
 * - inherited: it carries error that was made earlier.
 * - harmless: it differs, but nothing that follows does (another layout, a mask in another form).
 * - doubtful: beyond rounding, but within what something that was not recorded could explain.
 */
export type Status = 'ok' | 'diverged' | 'inherited' | 'harmless' | 'doubtful';

export interface TensorInfo {
  /** The class of the layer that it belongs to. */
  class: string;
  dtype: DType;
  shape: readonly number[];
  l2: number;
  min: number;
  max: number;
  mean: number;
  nan: number;
  inf: number;
  /** "file:line" of the layer's call. */
  source: string;
}

/** One comparison of a tensor or a number. */
export interface Check {
  step: number;
  rank: number;
  stage: Stage;
  /** The layer path, parameter, metric or key, as each side names it. */
  a: string;
  b: string;
  kind: RowKind | 'metric' | 'setting';
  /** Which input, output or buffer of the layer. */
  slot: string;
  /** ‖a − b‖ / ‖a‖; null when there is a `mismatch`. */
  error: number | null;
  /** How much error rounding and the error in the inputs can explain. */
  limit: number;
  /** What the limit allows for, in a few words. */
  limitReason?: string;
  /** The error in the inputs; null for a tensor that has none. */
  inputError: number | null;
  status: Status;
  /**
   * Why it is doubtful, if not for want of a recording: the model may magnify rounding that much, or what follows hides
   * whether it matters.
   */
  doubt?: 'noise' | 'hidden';
  /** Why no error could be measured. "missing": one side lacks the tensor. */
  mismatch?: 'shape' | 'non-finite' | 'missing';
  /**
   * What `error` is, if not the relative L2 error: the change in the norm, the worst element over the largest, or the
   * difference in the statistics of tensors whose elements are in different orders. For a curve, "gap" is the mean
   * difference over a stretch of steps.
   */
  measure?: 'norm' | 'peak' | 'statistics' | 'gap';
  tensorA?: TensorInfo;
  tensorB?: TensorInfo;
  /** For a single number, both values. */
  values?: [number, number];
  /** In a data set: which sample, counted from 0, and which element of it. An image's channels are last. */
  sample?: number;
  element?: number[];
  /** For a setting or such an element, both values as text. */
  settings?: [string, string];
  /** With full tensors only. */
  detail?: Detail;
  /** Present when the error was made by code between two layers. Names are A's; null is the start or end of `parent`. */
  between?: {
    after: string | null;
    before: string | null;
    parent: string | null;
    /** B's layers in `parent` that A has no counterpart for. */
    onlyB?: string[];
  };
}

export interface Cause {
  id: string;
  message: string;
  fix: string;
  /** "file:line" in B's script. */
  source?: string;
}

/** Something worth knowing that does not by itself decide the verdict. */
export interface Finding {
  id: string;
  message: string;
}

export interface Coverage {
  /** Layers, parameters and named tensors, each counted once. */
  paired: number;
  onlyA: number;
  onlyB: number;
  unpairedA: string[];
  unpairedB: string[];
}

export interface MetricSummary {
  /** How many steps were compared. */
  steps: number;
  firstDivergentStep: number | null;
  /** The largest relative difference. */
  maxError: number | null;
  /** Of B − A, in the metric's own units: the mean size, the largest size, and the mean with its sign. */
  meanDifference?: number;
  maxDifference?: number;
  signedDifference?: number;
}

/** A metric at the steps that both sides have. */
export interface Curve {
  steps: number[];
  a: number[];
  b: number[];
  baseline?: number[];
}

/** How two curves part; docs/logs.md describes each. */
export type PatternName =
  'forward' | 'backward' | 'optimizer' | 'jump' | 'drift' | 'late-gap' | 'overflow' | 'data' | 'unknown' | 'noise';

type Stated = string | number | boolean | null | Stated[];

/** One setting of two configs. A side is null if it has no counterpart; `stated` is false for a default. */
export interface ConfigRow extends Record<'a' | 'b', { key: string; value: Stated; stated: boolean } | null> {
  setting: string;
  status: 'ok' | 'diverged' | 'harmless' | 'unpaired';
}

export interface Side {
  path: string;
  kind: 'run' | 'tensors' | 'checkpoint' | 'log' | 'config' | 'dump' | 'data';
  framework?: string;
  /** The log's dialect, the dump's tool, or whose config it is. */
  format?: string;
}

/** Commands that would tell more, and what for. */
export interface Advice {
  why: string;
  commands: string[];
}

export type Subject =
  'parameter' | 'buffer' | 'batch tensor' | 'layer' | 'tensor' | 'column' | 'setting' | 'metric' | 'step' | 'rank';

/** Some things of one kind that were not simply checked, with the reason as a sentence. */
export interface AccountEntry {
  subject: Subject;
  names: string[];
  /** How many there are, if not all are named. */
  count?: number;
  message: string;
}

/** Something that was not checked. */
export interface Gap extends AccountEntry {
  /**
   * - none: it was left out on purpose, and the verdict does not cover it.
   * - not aligned: it could hold a fault, so the verdict cannot be "aligned".
   * - no verdict: the sides have too little in common for any verdict.
   */
  effect: 'none' | 'not aligned' | 'no verdict';
  /** What would settle it. */
  next?: Advice;
}

/** What became of everything that could matter. The verdict follows from it. */
export interface Account {
  /** How many of each kind were compared. */
  checked: Partial<Record<Subject, number>>;
  /** What differs, or is on one side only, and was shown not to matter. */
  harmless: AccountEntry[];
  unchecked: Gap[];
}

export interface Comparison {
  schema: 1;
  verdict: Verdict;
  /** Why the verdict is "inconclusive"; otherwise null. */
  reason: string | null;
  first: Check | null;
  causes: Cause[];
  /** With --isolate: every layer that makes error of its own, each with its cause if that is known. */
  faults?: { check: Check; causes: Cause[] }[];
  findings: Finding[];
  account: Account;
  coverage: Coverage;
  metrics: { loss: MetricSummary; globalNorm: MetricSummary; lr: MetricSummary } & Record<string, MetricSummary>;
  /** Present if the curves decide the verdict. */
  pattern?: { id: PatternName; message: string };
  /** Present if both sides have a config. */
  config?: ConfigRow[];
  /** For data sets: how many samples each has, and how many were compared and differ. */
  samples?: Record<'a' | 'b' | 'compared' | 'differing', number>;
  /** The steps compared in detail. */
  steps: number[];
  /** Each stage's outcome in the step where the runs part, or over all steps if they do not. */
  stages: Partial<Record<Stage, Status>>;
  /** The checks around `first`; without one, those that came closest to their limits. */
  context: Check[];
  next: Advice | null;
  a: Side;
  b: Side;
  /** Every check, in the order of the walk. The JSON report leaves them to the CSV one. */
  checks: Check[];
  /** The JSON report leaves these out too. */
  layers?: Record<'a' | 'b', LayerEntry[]>;
  curves?: Partial<Record<'loss' | 'globalNorm' | 'lr', Curve>>;
}
