// The few things that we need of TF.js's engine beyond its public interface.
import { layers } from '@tensorflow/tfjs-layers';
import { share } from './kernel';
import tf from './tf';

const isDifferentiating = (): boolean => tf.engine().isTapeOn();

/** Runs `action` where no gradient can see it. */
export function offTape<T>(action: () => T): T {
  const { state } = tf.engine();
  const { gradientDepth, activeTape } = state;
  state.gradientDepth = 0;
  try {
    return action();
  } finally {
    Object.assign(state, { gradientDepth, activeTape });
  }
}

/** The same values, through which no gradient flows. */
export function detach<T extends tf.Tensor>(tensor: T): T {
  return isDifferentiating() ? offTape(() => share(tensor)) : tensor;
}

/** What one `tf.tidy` disposes when it ends. */
export type Lifetime = NonNullable<ReturnType<typeof tf.engine>['state']['activeScope']>;

export const currentLifetime = (): Lifetime => tf.engine().state.activeScope;

/** `tf.tidy`, where the results belong to an enclosing lifetime rather than to the current one. */
export function tidyInto<T extends tf.TensorContainer>(lifetime: Lifetime, action: () => T): T {
  const { state } = tf.engine();
  const before = state.activeScope;
  state.scopeStack.push((state.activeScope = lifetime));
  try {
    return tf.tidy(action);
  } finally {
    state.scopeStack.pop();
    state.activeScope = before;
  }
}

/** Disposes now, and not when the current lifetime ends, those of its tensors that are no longer `needed`. */
export function release(tensors: readonly tf.Tensor[], needed: readonly tf.Tensor[]): void {
  const { id } = currentLifetime();
  for (const tensor of tensors) if (tensor.scopeId === id && !tensor.kept && !needed.includes(tensor)) tensor.dispose();
}

export interface Uses {
  layers: Set<layers.Layer>;
  variables: Set<tf.Variable>;
}

type Spied = Record<string, (...args: unknown[]) => unknown>;

function spying<T>(owner: object, method: string, see: (self: unknown, first: unknown) => void, action: () => T): T {
  const original = (owner as Spied)[method]!;
  (owner as Spied)[method] = function (this: unknown, ...args) {
    see(this, args[0]);
    return original.apply(this, args);
  };
  try {
    return action();
  } finally {
    (owner as Spied)[method] = original;
  }
}

/** Runs `action`, noting each layer and variable that it computes with, wherever it keeps them. */
export function notingUses<T>(uses: Uses, action: () => T): T {
  const seeKernel = (_: unknown, call: unknown): void => {
    for (const input of Object.values((call as { inputs: object }).inputs))
      if (input instanceof tf.Variable) uses.variables.add(input as tf.Variable);
  };
  const seeLayer = (layer: unknown): void => void uses.layers.add(layer as layers.Layer);
  return spying(Object.getPrototypeOf(tf.engine()) as object, 'runKernelFunc', seeKernel, () =>
    spying(layers.Layer.prototype, 'apply', seeLayer, action),
  );
}
