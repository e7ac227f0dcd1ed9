// What a replaying probe and its planner tell each other. dump/python/mg_align/_replay.py has the same in Python.

/** Holds step_N/rank_M/PASS.input.K.npy and PASS.target.K.npy. */
export const BATCH_FOLDER = 'batches';

export interface ReplayRequest {
  /** The reference run. */
  run: string;
  rank: number;
  /** Which of the script's models it is, from 0. */
  model: number;
  framework: string;
  state: { name: string; shape: number[]; trained: boolean }[];
  layers: { name: string; class: string }[];
  map: string | null;
  gradients: boolean;
  isolate: boolean;
  /** Where plan.json goes. */
  folder: string;
}

/** Tensors are given by their npy files, under the replaying model's names. */
export interface ReplayPlan {
  weights: Record<string, string>;
  /** The trained weights that the reference has nothing for. */
  lacking: string;
  /** By step. */
  gradients: Record<string, Record<string, string>>;
  calls: Record<string, { pass: number; weighted: boolean; layers: string[]; inputs: string[] }[]>;
}
