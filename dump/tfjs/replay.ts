// Gives a TF.js script the weights, batches and gradients of another run.
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import { andMore } from '../../src/collections';
import { parseNpy } from '../../src/formats/npy';
import { layerOf } from '../../src/frameworks/names';
import type { Manifest, Replacement, ReplayEntry } from '../../src/run/manifest';
import { manifestIn } from '../../src/run/reader';
import type { ReplayPlan, ReplayRequest } from '../../src/run/replay';
import type { Steering } from '../replay-options';
import { fits, readBatch, tensorLike } from './batch-files';
import { GraphFeeder } from './graph-feeder';
import { MOST_BATCH_TENSORS, replacement } from './replaced';
import type { Core, Tensor, Variable } from './types';

/** A run's rows have dots where TF.js's names have slashes. */
const dotted = (name: string): string => name.replaceAll('/', '.');

/** Undefined for a model that has no layer graph, or cannot give it. */
function topologyOf(model: { outputs?: unknown; toJSON?: (unused: null, asText: false) => unknown }): unknown {
  try {
    return model.outputs ? JSON.parse(JSON.stringify(model.toJSON!(null, false))) : undefined;
  } catch {
    return undefined;
  }
}

export class Replay {
  readonly graphs?: GraphFeeder;
  /** By model: its number, and the plan for the `size` weights that it had when it was last loaded. */
  private readonly plans = new Map<object, { index: number; size: number; plan: ReplayPlan }>();
  /** The weights that were computed with before they had the reference's values. */
  private readonly late = new Set<string>();
  /** What was and was not replayed so far, for the manifest. */
  readonly entry: ReplayEntry = { loaded: [], not_loaded: [], guessed: [], derived: [], fed: [], not_fed: [] };
  readonly replaced: NonNullable<Manifest['replaced']> = { weights: [], batches: [] };
  /** With --isolate: for each loaded variable, the reference's layer that its values are from. */
  readonly partners = new Map<Variable, string>();
  /** By variable: the file of its gradient in a step. */
  private readonly gradientFiles = new Map<Variable, (step: number) => string | undefined>();
  private readonly noted = new Set<Variable>();

  constructor(
    private readonly steering: Steering,
    private readonly note: (code: string, message: string) => void,
  ) {
    if (steering.zero_lr) note('replay', '--zero-lr has no effect on a TF.js script');
    if (!steering.batches) return;
    const isForeign = steering.run !== null && manifestIn(steering.run)?.framework?.name !== 'tfjs';
    this.graphs = new GraphFeeder(steering.batches, isForeign, {
      list: (key, names) => this.list(key, names),
      note,
      replace: (own, step) => this.noteReplaced(own, step),
    });
  }

  private noteReplaced(own: Replacement, step: number): void {
    if (this.replaced.batches.length < MOST_BATCH_TENSORS) this.replaced.batches.push({ ...own, step });
  }

  private list(key: keyof ReplayEntry, names: string[]): void {
    this.entry[key] = [...new Set([...this.entry[key], ...names.map(dotted)])];
  }

  /** Only `fit` and Networks let their data be exchanged. */
  noteOwnInputs(): void {
    if (this.steering.batches) this.list('not_fed', ['input']);
  }

  private plan(run: string, index: number, model: object, weights: Map<string, Variable>): ReplayPlan {
    const { map, gradients, isolate, planner, scratch } = this.steering;
    // TF.js has no buffers but running statistics, so all of its weights are loaded.
    const state = [...weights].map(([name, { shape }]) => ({ name, shape, trained: true }));
    const folder = fs.mkdtempSync(path.join(scratch, 'plan-'));
    const request: ReplayRequest = {
      run,
      rank: 0,
      model: index,
      framework: 'tfjs',
      state,
      layers: [...new Set([...weights.keys()].map(layerOf))].map((name) => ({ name, class: '', settings: {} })),
      topology: topologyOf(model),
      map,
      gradients,
      isolate,
      folder,
    };
    const { status, stderr } = spawnSync(planner[0]!, planner.slice(1), {
      input: JSON.stringify(request),
      encoding: 'utf8',
      env: {},
    });
    if (status !== 0) throw new Error(stderr.trim());
    return JSON.parse(fs.readFileSync(path.join(folder, 'plan.json'), 'utf8')) as ReplayPlan;
  }

  /**
   * A model may make its weights layer by layer in its first call, and is then planned for again as it grows. `acted`
   * are the weights that this call has computed with. If the new plan has other values for one, those come too late.
   */
  loadWeights(tf: Core, model: object, weights: Map<string, Variable>, acted?: ReadonlySet<Variable>): void {
    const { run } = this.steering;
    if (!run || weights.size === 0) return;
    const known = this.plans.get(model);
    if (known?.size !== weights.size) {
      const index = known?.index ?? this.plans.size;
      this.plans.set(model, { index, size: weights.size, plan: this.plan(run, index, model, weights) });
    } else if (acted) return;
    const { plan } = this.plans.get(model)!;
    const calls = Object.values(plan.calls).flat();
    const partners = new Map(
      calls.flatMap(({ name, weighted, layers }) => (weighted ? layers.map((one) => [one, name]) : [])),
    );
    for (const [name, file] of Object.entries(plan.weights)) {
      const [variable, { values }] = [weights.get(name)!, parseNpy(file)];
      if (acted?.has(variable) && variable.dataSync().some((value, at) => value !== values[at])) this.late.add(name);
      const own = this.noted.has(variable) ? undefined : variable.dataSync().slice();
      tf.tidy(() => variable.assign(tf.tensor(values, variable.shape)));
      if (own) this.replaced.weights.push(replacement(dotted(name), own, variable.dataSync()));
      this.noted.add(variable);
      this.gradientFiles.set(variable, (step) => plan.gradients[step]?.[file]);
      if (partners.has(layerOf(name))) this.partners.set(variable, partners.get(layerOf(name))!);
    }
    const names = [...weights.keys()];
    const lacking = names.filter((name) => !Object.hasOwn(plan.weights, name) || this.late.has(name));
    const renewed = new Set(names.map(dotted));
    for (const key of ['loaded', 'not_loaded', 'guessed'] as const)
      if (known) this.entry[key] = this.entry[key].filter((name) => !renewed.has(name));
    this.list(
      'loaded',
      names.filter((name) => !lacking.includes(name)),
    );
    this.list('not_loaded', lacking);
    this.list('guessed', plan.guessed);
  }

  /** What the reference's optimizer got for this variable in that step, if that was recorded. */
  gradient(tf: Core, step: number, variable: Variable): Tensor | undefined {
    const file = this.gradientFiles.get(variable)?.(step);
    return file === undefined ? undefined : tf.tensor(parseNpy(file).values, variable.shape);
  }

  /** Once a model has all of its weights. */
  noteUnloaded(): void {
    const { not_loaded: lacking } = this.entry;
    if (lacking.length > 0)
      this.note('replay-weights', `the replayed run has no weight for ${andMore(lacking)}; pair it with --map`);
  }

  /** undefined when the batches have run out. */
  batch(tf: Core, step: number, data: Tensor[], inputs: number): Tensor[] | undefined {
    const arrays = readBatch(this.steering.batches!, step, 1);
    if (!arrays) return undefined;
    return data.map((own, index) => {
      if (!own) return own;
      const isTarget = index >= inputs;
      const found = arrays.find((one) => one.isTarget === isTarget && fits(one, own.shape, isTarget));
      this.list(found ? 'fed' : 'not_fed', [isTarget ? 'target' : String(index)]);
      if (found) {
        const given = tensorLike(tf, arrays.splice(arrays.indexOf(found), 1)[0]!, own);
        this.noteReplaced(replacement(isTarget ? 'target' : String(index), own.dataSync(), given.dataSync()), step);
        return given;
      }
      const shape = own.shape.join(', ');
      this.note('replay-batch', `the replayed batch has nothing of the shape [${shape}], which is left as it is`);
      return own;
    });
  }
}
