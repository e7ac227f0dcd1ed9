// Decides where steps begin and end, from the events that hooks.ts reports.
//
// Whether a script trains is not known until its first backward pass. Until then each call of a model is written as a
// step of inference; the first backward pass takes those steps back and starts again from 1.
import { messageOf, systemCode } from '../../src/errors';
import { ITERATIONS } from '../../src/run/metrics';
import type { GraphData, ReplayedGraph } from '../../src/runtime/observer';
import { selects, type Config } from '../config';
import { allCalls, CallRecorder, type CallOptions } from './calls';
import { gradientList } from './gradients';
import { Isolator } from './isolation';
import { Replay } from './replay';
import { Run } from './run';
import { isLastStep, reportFiles } from './stopping';
import { Step } from './step';
import type { Core, Engine, Layer, NamedGradients, Optimizer, Tensor, Variable } from './types';
import { isReadable, tensorsIn, valueOf, type Value } from './values';
import { warn } from './warn';

/** The data that `fit` is about to train on. */
interface Batch {
  /** Absent if the model reports its own call. */
  model?: Layer;
  inputs: Tensor[];
  targets: Tensor[];
}

type Gradients = ReturnType<Engine['gradients']>;

function namedWeights(model: Layer, { piece }: CallOptions): Map<string, Variable> {
  if (piece?.names)
    return new Map(
      [...piece.names].map(([variable, name]) => [name.replace(/\.(?=[^.]*$)/, '/'), variable as Variable]),
    );
  // A graph layer's `weights` lack those of its parts, which are all that a Network has.
  const { variables } = model as { variables?: unknown };
  if (variables instanceof Map) return variables as Map<string, Variable>;
  return new Map(model.weights.map((weight) => [weight.originalName, weight.read()]));
}

/** Whether gradients flow through these tensors, or may: they were made after a variable was used in this pass. */
function mayBeTrained(tf: Core, tensors: Tensor[]): boolean {
  const used = (tf.engine().state.activeTape ?? []).flatMap(({ inputs }) => Object.values(inputs));
  return [...tensors, ...used].some((tensor) => tensor instanceof tf.Variable);
}

/** Runs `run`, and `action` between the building of the layer and its computation, which `apply` does in one go. */
function afterBuilding<T>(layer: Layer, action: () => void, run: () => T): T {
  const { call } = layer;
  const isOwn = Object.hasOwn(layer, 'call');
  layer.call = (inputs, kwargs) => {
    action();
    return call.call(layer, inputs, kwargs);
  };
  try {
    return run();
  } finally {
    if (isOwn) layer.call = call;
    else Reflect.deleteProperty(layer, 'call');
  }
}

export class Session {
  live = true;
  private readonly run: Run;
  private readonly calls: CallRecorder;
  private readonly replay?: Replay;
  private readonly isolator?: Isolator;
  private step: Step;
  private training = false;
  private byHand = false;
  private inForward = false;
  private depth = 0;
  private hidden = 0;
  private batch?: Batch;
  private hasOptimizer = false;
  private movesAfterOptimizer = false;
  private applying: Variable[] = [];
  /** The Network that took the running pass's graph: how many rows it returned, and the labels that they have met. */
  private network?: { model: Layer; rows?: number; labels: Value[] };
  /** During a model's first call in a replay of inference: loads the weights that it has made by now. */
  private loadNewWeights?: () => void;

  constructor(private readonly config: Config) {
    this.run = new Run(config);
    this.calls = new CallRecorder(config.include);
    this.step = this.newStep(1);
    if (config.steering) this.replay = new Replay(config.steering, (code, message) => this.run.note(code, message));
    if (config.steering?.run ?? config.steering?.batches)
      Object.assign(this.run, { replay: this.replay?.entry, replaced: this.replay?.replaced });
    if (config.steering?.isolate)
      this.isolator = new Isolator(config.steering.run!, this.replay!.partners, (action) => this.guard(action));
  }

  private newStep(number: number): Step {
    // Batches are kept only with the rows of their step.
    const keepsBatch = this.config.level === 'replay' && Boolean(this.config.stop_after);
    return new Step(number, keepsBatch || selects(this.config, number));
  }

  /** Runs probe code. If it fails, recording ends and the script goes on. */
  private guard<T>(action: () => T): T | undefined {
    if (!this.live) return undefined;
    try {
      return action();
    } catch (error) {
      this.live = false;
      try {
        if (systemCode(error) === 'EEXIST')
          warn(`${this.config.output} is recorded by another process, so this one is not`);
        else
          this.run.note(
            'probe-fault',
            `recording stopped in step ${this.step.number}; training goes on: ${messageOf(error)}`,
          );
      } catch {
        // The warning is out; the fault may be that the manifest cannot be written.
      }
      return undefined;
    }
  }

  private get watching(): boolean {
    return this.hidden === 0 && (this.inForward || !this.training);
  }

  /** Whether the calls that are made now are recorded. */
  get detailed(): boolean {
    return this.watching && this.step.detailed;
  }

  /** Whether the layers that are called now get the reference's inputs. */
  get isolates(): boolean {
    return this.isolator !== undefined && this.watching && this.isReplayedPass;
  }

  /** A script that trains also calls its model for other ends, which the reference has not recorded. */
  private get isReplayedPass(): boolean {
    return this.inForward || this.config.steering?.mode === 'inference';
  }

  unseen<T>(run: () => T): T {
    this.hidden++;
    try {
      return run();
    } finally {
      this.hidden--;
    }
  }

  countIterations(name: string, rounds: number): void {
    if (this.watching) this.step.givenMetrics.set(ITERATIONS + name, rounds);
  }

  /** For the dropout of graph layers and of mG, which is no layer of TF.js's. */
  skipsDropout(rate: number): boolean {
    if (this.config.steering?.dropout !== false) return false;
    this.run.dropoutRates.add(rate);
    return true;
  }

  private turnDropoutOff(layer: Layer): void {
    const own = layer as Layer & { rate?: number };
    if (!own.rate || !/Dropout/.test(layer.constructor.name)) return;
    this.run.dropoutRates.add(own.rate);
    own.rate = 0;
  }

  call<T>(tf: Core, layer: Layer, inputs: unknown, run: () => T, options: CallOptions): T {
    if (this.config.steering?.dropout === false) this.turnDropoutOff(layer);
    if (!this.watching || this.calls.isOpen(layer)) return run();
    const top = this.depth === 0 && !this.training;
    const isStart = this.depth === 0 && this.step.number === 1 && this.step.backwards === 0;
    if (isStart) this.guard(() => this.loadWeights(tf, layer, options));
    if (top) this.guard(() => this.countInference(tf, layer));
    const counts = this.isReplayedPass;
    const isFed = (this.inForward && options.indirect) || this.network?.model === layer;
    if (this.depth === 0 && counts && !isFed) this.replay?.noteOwnInputs();
    const frame = this.step.detailed ? this.guard(() => this.calls.enter(tf, layer, inputs, options.piece)) : undefined;
    const { rerun } = options;
    const place = { step: this.step.number, pass: this.step.backwards + 1 };
    const compute =
      frame && rerun && this.isolates ? () => this.isolator!.call(tf, frame, place, inputs, rerun) as T : run;
    this.depth++;
    try {
      const output =
        this.loadNewWeights && !layer.built ? afterBuilding(layer, this.loadNewWeights, compute) : compute();
      if (this.network?.model === layer) this.network.rows = tensorsIn(tf, output)[0]?.[1].shape[0];
      if (frame) this.guard(() => this.calls.leave(tf, frame, output, options));
      if (isStart && counts) this.guard(() => this.replay?.noteUnloaded());
      if (frame && top) this.guard(() => this.keepInference());
      return output;
    } finally {
      this.depth--;
      if (isStart) this.loadNewWeights = undefined;
      if (frame) this.calls.close(frame);
    }
  }

  private loadWeights(tf: Core, model: Layer, options: CallOptions): void {
    const { replay } = this;
    if (!replay) return;
    let earlier = namedWeights(model, options);
    replay.loadWeights(tf, model, earlier);
    // In training, the call that makes the weights comes before the first step. In inference it is the first step.
    if (this.config.steering?.mode !== 'inference') return;
    this.loadNewWeights = () =>
      this.guard(() => {
        const acted = new Set(earlier.values());
        earlier = namedWeights(model, options);
        replay.loadWeights(tf, model, earlier, acted);
      });
  }

  /** The graph that a Network is to take in place of its own. Only the first model of a pass takes the batch. */
  replayedGraph(tf: Core, model: Layer, tensors: Tensor[], own: () => GraphData): ReplayedGraph | undefined {
    const { step } = this;
    if (this.depth > 0 || !this.watching || !this.isReplayedPass) return undefined;
    const isNextStep = !this.inForward && step.called.has(model) && !this.byHand;
    const isLater = this.inForward ? this.network !== undefined : step.called.size > 0 && !isNextStep;
    if (isLater || (this.inForward && mayBeTrained(tf, tensors))) return undefined;
    this.network = { model, labels: [] };
    const graph = this.guard(() =>
      this.replay?.graphs?.graph(step.number + Number(isNextStep), step.backwards + 1, own()),
    );
    if (graph !== 'ended') return graph;
    this.endOfBatches();
    return undefined;
  }

  /** The labels that one of `tf.losses` is to take, after a Network. `isWeighted`: it also takes a weight for each row. */
  labels(tf: Core, own: Tensor, predictions: Tensor, isWeighted: boolean): Tensor | undefined {
    const { network } = this;
    if (!network || !this.inForward || this.depth > 0) return undefined;
    return this.guard(() => {
      if (predictions.shape[0] !== network.rows || isWeighted || own.shape.length === 0) return own;
      const given = this.replay?.graphs?.labels(tf, own, predictions) ?? own;
      if (this.step.detailed && isReadable(given)) network.labels.push(valueOf(given));
      return given;
    });
  }

  private endOfBatches(): void {
    if (this.config.stop_after) this.stopScript();
    this.run.note('replay-end', 'the replayed batches ran out, so the steps after them are not recorded');
    this.finish();
  }

  private stopScript(): never {
    this.finish();
    process.exit(0);
  }

  /** The data that `fit` is to train on, in place of its own. */
  replayed(tf: Core, data: Tensor[], inputs: number): Tensor[] {
    const step = this.training ? this.step.number + Number(this.step.complete) : 1;
    const given = this.config.steering?.batches ? this.guard(() => this.replay!.batch(tf, step, data, inputs)) : data;
    if (given || !this.live) return given ?? data;
    this.endOfBatches();
    return data;
  }

  private countInference(tf: Core, layer: Layer): void {
    this.run.version = tf.version_core;
    if (this.step.called.has(layer) && !this.byHand) this.nextStep();
    this.step.called.add(layer);
    this.step.unsaved = true;
  }

  private keepInference(): void {
    (this.step.passes[0] ??= { calls: [], targets: [] }).calls.push(...this.calls.finished.splice(0));
    this.step.takeWeights([]);
  }

  announceBatch(batch: Batch): void {
    this.batch = batch;
  }

  /** Runs `forward` and its backward pass through `run`. */
  backward(
    tf: Core,
    variables: Variable[],
    forward: () => Tensor,
    run: (forward: () => Tensor) => Gradients,
  ): Gradients {
    const { batch } = this;
    this.batch = this.network = undefined;
    this.guard(() => this.beforeBackward(tf));
    const result = run(() => {
      this.inForward = true;
      try {
        return batch?.model ? this.call(tf, batch.model, batch.inputs, forward, { indirect: true }) : forward();
      } finally {
        this.inForward = false;
      }
    });
    this.guard(() => {
      const calls = this.calls.finished.splice(0);
      for (const call of allCalls(calls)) call.afterBackward?.();
      const targets = this.step.detailed
        ? (batch?.targets.filter((one) => one && isReadable(one)).map(valueOf) ?? this.network?.labels ?? [])
        : [];
      this.replay?.graphs?.endPass();
      this.step.addBackward({ calls, targets, loss: valueOf(result.value) }, variables, result.grads);
    });
    return result;
  }

  private beforeBackward(tf: Core): void {
    const { step } = this;
    this.run.version = tf.version_core;
    this.calls.finished = [];
    if (!this.training) {
      this.training = true;
      if (!this.byHand) this.run.restart();
      const { named, givenNames, givenMetrics } = step;
      for (const name of givenMetrics.keys()) if (name.startsWith(ITERATIONS)) givenMetrics.delete(name);
      this.step = Object.assign(this.newStep(this.byHand ? step.number : 1), { named, givenNames, givenMetrics });
    } else if (!this.byHand && (step.complete || step.weightsMoved())) {
      if (step.weightsMoved()) {
        this.movesAfterOptimizer = step.complete;
        step.takeUpdates();
      }
      this.nextStep();
    }
  }

  /** The reference's gradients for an optimizer that is about to step, by the names of its variables. */
  replayedGradients(tf: Core, named: NamedGradients): Map<string, Tensor> | undefined {
    if (!this.config.steering?.gradients || this.step.backwards === 0) return undefined;
    return this.guard(() => {
      const given = new Map<string, Tensor>();
      for (const { name } of gradientList(named).filter(({ tensor }) => tensor)) {
        const variable = tf.engine().registeredVariables[name];
        const gradient = variable && this.replay!.gradient(tf, this.step.number, variable);
        if (!gradient) continue;
        given.set(name, gradient);
        this.step.givenGradients.add(variable);
      }
      return given;
    });
  }

  beforeUpdate(tf: Core, optimizer: Optimizer, named: NamedGradients): void {
    this.guard(() => {
      this.hasOptimizer = true;
      this.applying = gradientList(named).flatMap(({ name, tensor }) => {
        const variable = tf.engine().registeredVariables[name];
        const rows = variable && this.step.weights.get(variable);
        if (rows && tensor && !this.step.optimizers.has(optimizer)) rows.applied_grad = valueOf(tensor);
        return variable && tensor ? [variable] : [];
      });
    });
  }

  /** Writes the step at once, so that it survives a kill. It is written again if more is added. */
  afterUpdate(optimizer: Optimizer): void {
    this.guard(() => {
      if (this.step.backwards === 0) return;
      this.step.optimizers.set(optimizer, this.applying);
      this.step.complete = true;
      this.step.takeUpdates();
      this.publish();
    });
  }

  private publish(): void {
    this.run.publish(this.step, this.training ? 'training' : 'inference');
  }

  private nextStep(): void {
    if (this.step.unsaved) this.publish();
    if (isLastStep(this.config, this.step.number, this.training)) this.stopScript();
    this.step = this.newStep(this.step.number + 1);
  }

  finish(): void {
    this.guard(() => {
      const { step } = this;
      const unannounced = step.backwards > 0 && !this.hasOptimizer;
      if (unannounced || (step.complete && this.movesAfterOptimizer)) step.takeUpdates();
      const whole = !this.training || step.complete || unannounced || step.number === 1;
      const leftOver = this.byHand && step.number > 1 && step.givenNames.size === 0;
      if (step.unsaved && whole && !leftOver) this.publish();
      this.run.close();
      reportFiles(this.config);
    });
    this.live = false;
  }

  endStepByHand(): void {
    this.byHand = true;
    this.guard(() => {
      this.step.takeUpdates();
      this.nextStep();
    });
  }

  /** The step that a named value belongs to: the next one, if the finished one has that name already. */
  private given(name: string): Step {
    if (this.step.complete && this.step.givenNames.has(name) && !this.byHand) this.guard(() => this.nextStep());
    this.step.givenNames.add(name);
    this.step.unsaved = true;
    return this.step;
  }

  record(name: string, read: () => Value): void {
    const step = this.given(`tensor ${name}`);
    if (step.detailed) step.named.push([name, read()]);
  }

  metric(name: string, value: number): void {
    this.given(`metric ${name}`).givenMetrics.set(name, value);
  }
}
