// Reports TF.js's layer calls, backward passes and optimizer steps to the session.
import { rememberSite } from './call-site';
import type { Rerun } from './calls';
import { withGradients } from './gradients';
import { noteVariablesOf } from './optimizer-state';
import { observeModels } from './pieces';
import type { Session } from './session';
import type { BatchFunction, Core, Layer, Layers, Model, Optimizer, Tensor } from './types';

type Current = () => Session | undefined;

function hookLosses(tf: Core, current: Current): void {
  // computeWeightedLoss takes losses, and no labels.
  for (const [name, loss] of Object.entries(tf.losses).filter(([one]) => one !== 'computeWeightedLoss'))
    tf.losses[name] = (labels, predictions, ...rest) => {
      const areTensors = labels instanceof tf.Tensor && predictions instanceof tf.Tensor;
      const isWeighted = rest.some((one) => one instanceof tf.Tensor && one.shape.length > 0);
      const given = areTensors ? current()?.labels(tf, labels, predictions, isWeighted) : undefined;
      return loss(given ?? labels, predictions, ...rest);
    };
}

/** An optimizer may be made long before its first step, while another one trains. */
function hookOptimizerMakers(tf: Core): void {
  for (const name of ['adam', 'adamax'] as const) {
    const make = tf.train[name];
    tf.train[name] = (...settings) => {
      const optimizer = make(...settings);
      noteVariablesOf(tf, optimizer);
      return optimizer;
    };
  }
}

export function hookCore(tf: Core, current: Current): void {
  observeModels(tf, current);
  hookLosses(tf, current);
  hookOptimizerMakers(tf);
  const engine = tf.engine();
  const { gradients } = engine;
  engine.gradients = (f, xs, ...rest) => {
    const run = (forward: typeof f): ReturnType<typeof gradients> => gradients.call(engine, forward, xs, ...rest);
    const variables = xs.filter((x) => x instanceof tf.Variable);
    const trains = variables.length === xs.length && engine.state.gradientDepth === 0;
    return (trains ? current()?.backward(tf, variables, f, run) : undefined) ?? run(f);
  };
  for (const exported of Object.values(tf)) {
    const prototype: unknown = typeof exported === 'function' && (exported as { prototype: unknown }).prototype;
    if (!(prototype instanceof tf.Optimizer) || !Object.hasOwn(prototype, 'applyGradients')) continue;
    const { applyGradients } = prototype;
    prototype.applyGradients = function (this: Optimizer, named) {
      const session = current();
      noteVariablesOf(tf, this);
      const replayed = session?.replayedGradients(tf, named);
      const gradients = replayed ? withGradients(named, replayed) : named;
      session?.beforeUpdate(tf, this, gradients);
      applyGradients.call(this, gradients);
      if (replayed) tf.dispose([...replayed.values()]);
      session?.afterUpdate(this);
    };
  }
}

/** A graph layer only shows its inputs, and computes from its scene, whose edges cannot be exchanged. */
function rerunOf(layer: Layer, apply: Layer['apply'], kwargs: unknown): Rerun {
  const { scene } = Object(kwargs) as { scene?: object };
  if (!scene) return { on: (inputs) => apply.call(layer, inputs, kwargs), exchangeable: Infinity };
  const withFeatures = ([x]: Tensor[]): object => ({ ...(kwargs as object), scene: { ...scene, x } });
  return { on: (inputs) => apply.call(layer, inputs, withFeatures(inputs as Tensor[])), exchangeable: 1 };
}

export function hookLayers(library: Layers, tf: Core, current: Current): void {
  const layer = library.layers.Layer.prototype;
  const { apply } = layer;
  layer.apply = function (inputs, kwargs) {
    const run = (): unknown => apply.call(this, inputs, kwargs);
    const session = current();
    if (!session) return run();
    if ([inputs].flat().every((input) => input instanceof tf.Tensor))
      return session.call(tf, this, inputs, run, { kwargs, rerun: rerunOf(this, apply, kwargs) });
    rememberSite(this);
    return run();
  };

  // A model's own methods run its layers without applying the model, so each is reported as a call of it.
  const model = library.LayersModel.prototype;
  const { makeTrainFunction, makeTestFunction, predictLoop, execute } = model;
  const split = (owner: Model, data: Parameters<BatchFunction>[0]): [typeof data, typeof data] => {
    const count = owner.inputs?.length ?? 1;
    return [data.slice(0, count), data.slice(count)];
  };
  model.makeTrainFunction = function () {
    const train = makeTrainFunction.call(this);
    return (own) => {
      const data = current()?.replayed(tf, own, this.inputs?.length ?? 1) ?? own;
      const [inputs, targets] = split(this, data);
      current()?.announceBatch({ model: this, inputs, targets });
      return train(data);
    };
  };
  model.makeTestFunction = function () {
    makeTestFunction.call(this);
    const test = this.testFunction;
    this.testFunction = (data) =>
      current()?.call(tf, this, split(this, data)[0], () => test(data), { indirect: true }) ?? test(data);
  };
  model.predictLoop = function (inputs, ownBatchSize, ...rest) {
    const rows = [inputs].flat()[0]?.shape[0] ?? 1;
    // The reference's inputs are those of the whole call, so an isolated layer takes all rows at once.
    const batchSize = current()?.isolates && rows > 0 ? rows : ownBatchSize;
    const run = (): unknown => predictLoop.call(this, inputs, batchSize, ...rest);
    const batches = Math.ceil(rows / (batchSize ?? 32));
    return current()?.call(tf, this, inputs, run, { batches }) ?? run();
  };
  model.execute = function (inputs, ...rest) {
    const run = (): unknown => execute.call(this, inputs, ...rest);
    return current()?.call(tf, this, inputs, run, {}) ?? run();
  };
}
