// What a replaying probe and its planner tell each other. dump/python/mg_align/_replay.py has the same in Python.
import path from 'node:path';
import type { Settings } from './manifest';

/** Holds step_N/rank_M/PASS.input.K.npy and PASS.target.K.npy, and from a Python script PASS.names.json. */
export const BATCH_FOLDER = 'batches';

/** The folder of one rank's batch of one step, inside a folder of batches. */
export const batchFolder = (batches: string, step: number, rank: number): string =>
  path.join(batches, `step_${step}`, `rank_${rank}`);

export interface ReplayRequest {
  /** The reference run. */
  run: string;
  rank: number;
  /** Which of the script's models it is, from 0. */
  model: number;
  framework: string;
  state: { name: string; shape: number[]; trained: boolean }[];
  layers: { name: string; class: string; settings: Settings }[];
  /** A TF.js model's layer graph, as a model.json has it. */
  topology?: unknown;
  map: string | null;
  gradients: boolean;
  isolate: boolean;
  /** Where plan.json goes. */
  folder: string;
}

/** A layer of the reference that a layer of the replaying model may turn out to stand for. */
export interface FlowSource {
  name: string;
  /** The last part of its name, and its stride and dilation, each in one spelling for all frameworks. */
  word: string;
  geometry: string;
  /** By PyTorch's name for each of its tensors. */
  files: Record<string, string>;
  /** Of its first call. `tensor` and `output` are the numbers of the rows' tensors. */
  input: { tensor: number; count: number; l2: number | null; max: number | null; min: number | null };
  output: number;
  /** Whether it is a slice of a fused layer, or several layers joined. */
  fused: boolean;
  /** Of a slice: whether the reference's gradients show that it was cut in the right place. */
  proven?: boolean;
  /** What it uses up. Two sources that share a part cannot both be taken. */
  parts: string[];
}

/** The layers whose counterparts the probe chooses when they are first called. */
export interface FlowPlan {
  sources: FlowSource[];
  /** The indices of the sources whose tensors have the same shapes, in the order of their calls. */
  groups: number[][];
  layers: (Pick<FlowSource, 'name' | 'word' | 'geometry'> & {
    /** Its tensors' names, by the keys of a source's `files`. */
    weights: Record<string, string>;
    group: number;
    /** The reference's layer that shapes and order suggest, which it keeps if it is never called. */
    suggested: string | null;
    has_uncalled_partner: boolean;
  })[];
}

/** Tensors are given by their npy files, under the replaying model's names. */
export interface ReplayPlan {
  weights: Record<string, string>;
  /** The buffers that are left as the model made them. */
  derived: string[];
  /** The weights that only their order pairs, where another order is as likely. */
  guessed: string[];
  flow: FlowPlan;
  /** By step, and then by the file of the weight. */
  gradients: Record<string, Record<string, string>>;
  calls: Record<string, { name: string; pass: number; weighted: boolean; layers: string[]; inputs: string[] }[]>;
}
