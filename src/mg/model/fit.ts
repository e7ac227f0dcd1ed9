// The loop over epochs, with callbacks as TF.js has them.
import { setImmediate } from 'node:timers/promises';
import { checkCount } from '../../errors';
import { checkOptions } from '../../suggest';
import type { CompilerConfig } from '../config';
import { Average, Feed, type Data } from './feed';
import type { Logs, Trainer } from './trainer';

/** Each may be asynchronous. TF.js's own, such as `tf.callbacks.earlyStopping()`, work too. */
export interface Callback {
  onTrainBegin?(logs: object): unknown;
  onTrainEnd?(logs: object): unknown;
  onEpochBegin?(epoch: number, logs: object): unknown;
  onEpochEnd?(epoch: number, logs: Logs): unknown;
  onBatchBegin?(batch: number, logs: object): unknown;
  onBatchEnd?(batch: number, logs: Logs): unknown;
}

export interface FitOptions {
  /** Default: 1. */
  epochs?: number;
  /** Default: the loader's, or all the batches. */
  stepsPerEpoch?: number;
  /** Evaluated after each epoch; its logs begin with "val_". */
  validationData?: Data;
  validationSteps?: number;
  callbacks?: Callback | readonly Callback[];
  /** Print a line for each epoch. */
  verbose?: boolean | number;
}

export interface History {
  epoch: number[];
  history: Record<string, number[]>;
}

export function evaluate(trainer: Trainer, feed: Feed): Logs {
  const average = new Average();
  for (const batch of feed.pass()) average.add(trainer.test(feed.ready(batch)), feed.ready(batch));
  return average.logs;
}

export async function fit(
  model: { config: CompilerConfig; stopTraining: boolean },
  trainer: Trainer,
  data: Data,
  options: FitOptions,
): Promise<History> {
  checkOptions('fit', options, [
    'epochs',
    'stepsPerEpoch',
    'validationData',
    'validationSteps',
    'callbacks',
    'verbose',
  ]);
  const epochs = checkCount('epochs', options.epochs ?? 1);
  const feed = new Feed(data, model.config, options.stepsPerEpoch);
  const validation = options.validationData && new Feed(options.validationData, model.config, options.validationSteps);
  const callbacks = [options.callbacks ?? []].flat();
  for (const callback of callbacks) if ('model' in callback) callback.model = model;
  const tell = async (send: (callback: Callback) => unknown): Promise<void> => {
    for (const callback of callbacks) await send(callback);
  };
  const result: History = { epoch: [], history: {} };
  model.stopTraining = false;
  try {
    await tell((callback) => callback.onTrainBegin?.({}));
    for (let epoch = 0; epoch < epochs && !model.stopTraining; epoch++) {
      await tell((callback) => callback.onEpochBegin?.(epoch, {}));
      const average = new Average();
      let step = 0;
      for (const batch of feed.pass()) {
        await tell((callback) => callback.onBatchBegin?.(step, {}));
        const logs = trainer.train(feed.ready(batch));
        average.add(logs, feed.ready(batch));
        await tell((callback) => callback.onBatchEnd?.(step, logs));
        await setImmediate(); // Lets timers and signal handlers run.
        if ((step++, model.stopTraining)) break;
      }
      const { logs } = average;
      for (const [name, value] of Object.entries(validation ? evaluate(trainer, validation) : {}))
        logs[`val_${name}`] = value;
      result.epoch.push(epoch);
      for (const [name, value] of Object.entries(logs)) (result.history[name] ??= []).push(value);
      if (options.verbose)
        console.log(
          [
            `Epoch ${epoch + 1}/${epochs}`,
            ...Object.entries(logs).map(([name, value]) => `${name}: ${value.toPrecision(6)}`),
          ].join(' - '),
        );
      await tell((callback) => callback.onEpochEnd?.(epoch, logs));
    }
    await tell((callback) => callback.onTrainEnd?.({}));
    return result;
  } finally {
    feed.dispose();
    validation?.dispose();
  }
}
