// What is known of one step, from its first layer call to its weight update.
import { norm } from '../../src/collections';
import { allCalls, plainSettings, type Call } from './calls';
import { isHeldByOptimizer } from './optimizer-state';
import type { Layer, Optimizer, Tensor, Variable } from './types';
import { add, isReadable, subtract, valueOf, type Value } from './values';

/** One micro-batch. */
export interface Pass {
  calls: Call[];
  targets: Value[];
  loss?: Value;
}

export type WeightRows = { param: Value } & Partial<Record<'grad' | 'applied_grad' | 'update', Value>>;

export class Step {
  passes: Pass[] = [];
  readonly weights = new Map<Variable, WeightRows>();
  /** Each optimizer that has stepped, with its variables. */
  readonly optimizers = new Map<Optimizer, Variable[]>();
  /** The variables whose optimizer got the reference's gradient. */
  readonly givenGradients = new Set<Variable>();
  readonly called = new Set<Layer>();
  named: [string, Value][] = [];
  givenNames = new Set<string>();
  givenMetrics = new Map<string, number>();
  backwards = 0;
  /** Whether the weights have been updated. */
  complete = false;
  unsaved = false;
  private loss?: number;
  private readonly gradients = new Map<Variable, Value>();
  /** Assigning to a variable gives it a new dataId. */
  private readonly versions = new Map<Variable, unknown>();

  constructor(
    readonly number: number,
    readonly detailed: boolean,
  ) {}

  addBackward(pass: Required<Pass>, variables: Variable[], gradients: (Tensor | null)[]): void {
    this.backwards++;
    this.unsaved = true;
    this.loss = (this.loss ?? 0) + pass.loss.data[0]!;
    variables.forEach((variable, index) => {
      const gradient = gradients[index];
      if (gradient) this.gradients.set(variable, add(valueOf(gradient), this.gradients.get(variable)));
      this.versions.set(variable, variable.dataId);
    });
    if (!this.detailed) return;
    this.passes.push(pass);
    this.takeWeights(variables);
    for (const [variable, rows] of this.weights) rows.grad = this.gradients.get(variable);
  }

  /** Captures the parameters that are not captured yet: the called layers', then `others`. */
  takeWeights(others: Variable[]): void {
    const owned = this.passes.flatMap((pass) => allCalls(pass.calls)).flatMap((call) => [...call.parameters.values()]);
    for (const variable of [...owned, ...others]) {
      if (!this.weights.has(variable) && isReadable(variable)) this.weights.set(variable, { param: valueOf(variable) });
    }
  }

  takeUpdates(): void {
    for (const [variable, rows] of this.weights) {
      if (isHeldByOptimizer(variable) && !rows.grad) this.weights.delete(variable);
      else if (this.versions.has(variable) && !variable.isDisposed)
        rows.update = subtract(valueOf(variable), rows.param);
    }
    for (const variable of this.versions.keys()) this.versions.set(variable, variable.dataId);
    this.unsaved = true;
  }

  /** Whether a variable has been assigned to since its gradient, or its update, was taken. */
  weightsMoved(): boolean {
    return [...this.versions].some(([variable, version]) => variable.dataId !== version);
  }

  metrics(): Map<string, number | undefined> {
    const optimised = new Set([...this.optimizers.values()].flat());
    const norms = [...this.gradients].filter(([variable]) => optimised.size === 0 || optimised.has(variable));
    const globalNorm = norms.length ? norm(Float64Array.from(norms, ([, { data }]) => norm(data))) : undefined;
    const rates = [...this.optimizers.keys()].map((optimizer) => Number(plainSettings(optimizer).learningRate));
    return new Map([
      ['loss', this.loss],
      ['global_norm', globalNorm],
      ['lr', rates.length ? Math.max(...rates) : undefined],
      ['overflow', globalNorm === undefined ? undefined : Number(!Number.isFinite(globalNorm))],
      ...this.givenMetrics,
    ]);
  }
}
