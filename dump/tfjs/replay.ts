// Gives a TF.js script the weights and batches of another run.
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import { andMore } from '../../src/collections';
import { parseNpy } from '../../src/formats/npy';
import type { ReplayEntry } from '../../src/run/manifest';
import type { ReplayPlan, ReplayRequest } from '../../src/run/replay';
import { elementCount } from '../../src/tensor/dtype';
import type { Steering } from '../replay-options';
import type { Core, Tensor, Variable } from './types';

/** A run's rows have dots where TF.js's names have slashes. */
const dotted = (name: string): string => name.replaceAll('/', '.');

export class Replay {
  private readonly plans = new Map<object, ReplayPlan>();
  /** What was and was not replayed so far, for the manifest. */
  readonly entry: ReplayEntry = { loaded: [], not_loaded: [], guessed: [], derived: [], fed: [], not_fed: [] };

  constructor(
    private readonly steering: Steering,
    private readonly note: (code: string, message: string) => void,
  ) {
    const { isolate, gradients, zero_lr: zeroLr, dropout } = steering;
    if (isolate || gradients || zeroLr || !dropout)
      note('replay', 'a TF.js script can only be given weights and batches; the other options have no effect');
  }

  private list(key: keyof ReplayEntry, names: string[]): void {
    this.entry[key] = [...new Set([...this.entry[key], ...names.map(dotted)])];
  }

  /** After a model's call. One that makes its weights in its first call could not be given any before it. */
  noteUnloaded(model: object, names: string[]): void {
    if (this.steering.run && this.steering.mode === 'inference' && !this.plans.has(model) && names.length > 0) {
      this.list('not_loaded', names);
      this.note('replay-weights', `the model made ${andMore(names)} in its first call, too late to load them for it`);
    }
  }

  /** Only `fit` lets its data be exchanged. */
  noteOwnInputs(): void {
    if (this.steering.batches) this.list('not_fed', ['input']);
  }

  loadWeights(tf: Core, model: object, weights: Map<string, Variable>): void {
    const { run, map, planner, scratch } = this.steering;
    if (!run || weights.size === 0) return;
    if (!this.plans.has(model)) {
      // TF.js has no buffers but running statistics, so all of its weights are loaded.
      const state = [...weights].map(([name, { shape }]) => ({ name, shape, trained: true }));
      const folder = fs.mkdtempSync(path.join(scratch, 'plan-'));
      const request: ReplayRequest = {
        run,
        rank: 0,
        model: this.plans.size,
        framework: 'tfjs',
        state,
        layers: [],
        map,
        gradients: false,
        isolate: false,
        folder,
      };
      const { status, stderr } = spawnSync(planner[0]!, planner.slice(1), {
        input: JSON.stringify(request),
        encoding: 'utf8',
        env: {},
      });
      if (status !== 0) throw new Error(stderr.trim());
      this.plans.set(model, JSON.parse(fs.readFileSync(path.join(folder, 'plan.json'), 'utf8')) as ReplayPlan);
    }
    const plan = this.plans.get(model)!;
    const lacking = [...weights.keys()].filter((name) => !Object.hasOwn(plan.weights, name));
    this.list(
      'loaded',
      Object.keys(plan.weights).filter((name) => !this.entry.not_loaded.includes(dotted(name))),
    );
    this.list('not_loaded', lacking);
    this.list('guessed', plan.guessed);
    if (lacking.length > 0)
      this.note('replay-weights', `the replayed run has no weight for ${andMore(lacking)}; pair it with --map`);
    for (const [name, file] of Object.entries(plan.weights)) {
      const variable = weights.get(name)!;
      tf.tidy(() => variable.assign(tf.tensor(parseNpy(file).values, variable.shape)));
    }
  }

  /** undefined when the batches have run out. */
  batch(tf: Core, step: number, data: Tensor[], inputs: number): Tensor[] | undefined {
    const folder = path.join(this.steering.batches!, `step_${step}`, 'rank_0');
    if (!fs.existsSync(folder)) return undefined;
    const names = fs
      .readdirSync(folder)
      .filter((name) => name.endsWith('.npy'))
      .sort();
    const arrays = names.map((name) => ({ isTarget: /target|label/.test(name), ...parseNpy(path.join(folder, name)) }));
    return data.map((own, index) => {
      if (!own) return own;
      const isTarget = index >= inputs;
      const isClasses = (shape: number[]): boolean =>
        isTarget && own.shape.length === 2 && elementCount(shape) === own.shape[0];
      const found = arrays.find(
        (one) => one.isTarget === isTarget && (one.values.length === elementCount(own.shape) || isClasses(one.shape)),
      );
      this.list(found ? 'fed' : 'not_fed', [isTarget ? 'target' : String(index)]);
      if (!found)
        return (
          this.note(
            'replay-batch',
            `the replayed batch has nothing of the shape [${own.shape.join(', ')}], which is left as it is`,
          ),
          own
        );
      arrays.splice(arrays.indexOf(found), 1);
      const { values, shape } = found;
      if (values.length !== elementCount(own.shape))
        return tf.tensor(
          Float32Array.from({ length: elementCount(own.shape) }, (_, at) =>
            Number(values[Math.floor(at / own.shape[1]!)] === at % own.shape[1]!),
          ),
          own.shape,
        );
      // Images are recorded with their channels first.
      const last = [0, ...shape.map((_, axis) => axis).slice(2), 1];
      const turns =
        shape.length > 2 &&
        String(last.map((axis) => shape[axis])) === String(own.shape) &&
        (shape.length > 3 || String(shape) !== String(own.shape));
      return tf.cast(turns ? tf.transpose(tf.tensor(values, shape), last) : tf.tensor(values, own.shape), own.dtype);
    });
  }
}
