// Reads the state of Adam or SGD from a checkpoint of either framework, into one form.
import { append } from '../../src/collections';
import { InputError } from '../../src/errors';
import type { Checkpoint, SavedOptimizer, SavedParameter } from '../../src/formats/checkpoint';
import { elementCount, isFloat, sameShape, shapeText } from '../../src/tensor/dtype';
import { readValues, type TensorSource } from '../../src/tensor/source';
import type { Issues } from '../issues';
import { WRAPPERS } from '../model-weights';
import { slotOf } from './names';

/** PyTorch's names for the slots. */
export type SlotName = 'exp_avg' | 'exp_avg_sq' | 'max_exp_avg_sq' | 'momentum_buffer';
export type Slots = Partial<Record<SlotName, TensorSource>>;

export interface OptimizerState {
  family: 'Adam' | 'SGD';
  /** By the input's name for the weight. */
  slots: Map<string, Slots>;
  /** How many updates have been made, if the checkpoint says. */
  steps?: number;
  /** Each of Adam's betas to the power of `steps`, if they are known. */
  betaPowers?: [number, number];
}

const ADAM = ['exp_avg', 'exp_avg_sq', 'max_exp_avg_sq', 'step'];
const MINDSPORE_SLOTS: Record<string, SlotName> = {
  ...{ 'moment1.': 'exp_avg', 'adam_m.': 'exp_avg', 'exp_avg.': 'exp_avg' },
  ...{ 'moment2.': 'exp_avg_sq', 'adam_v.': 'exp_avg_sq', 'exp_avg_sq.': 'exp_avg_sq' },
  ...{ 'vhat.': 'max_exp_avg_sq', 'max_exp_avg_sq.': 'max_exp_avg_sq' },
  ...{ 'accum.': 'momentum_buffer', 'moments.': 'momentum_buffer', 'momentum_buf.': 'momentum_buffer' },
};
/** These slots hold nothing that another optimizer could use. */
const BOOKKEEPING = ['stat.', 'fp32.', 'accu_grads.'];
const RUNNING_STATISTIC = /(^|\.)running_(mean|var)$/;

const neither = (file: string, holds: string[]): InputError =>
  new InputError(file, `holds the state of an optimizer that is neither Adam nor SGD (${holds.join(', ')})`);

async function numberIn(value: TensorSource | number | undefined): Promise<number | undefined> {
  if (typeof value !== 'object') return value;
  return elementCount(value.shape) === 1 ? (await readValues(value))[0] : undefined;
}

const slotsOf = ({ state }: SavedParameter): Slots =>
  Object.fromEntries([...state].filter(([key, value]) => key !== 'step' && typeof value === 'object'));

/**
 * PyTorch numbers the parameters group by group, and keeps no names unless it was given them. Within one group they are in
 * the model's order, so those of one shape can be named if they are all in one group and none is left out.
 */
function namedByOrder(parameters: SavedParameter[], { tensors }: Checkpoint, file: string, issues: Issues): string[] {
  const [weights, saved] = [new Map<string, string[]>(), new Map<string, SavedParameter[]>()];
  const seen = new Set<TensorSource>();
  for (const [name, tensor] of tensors) {
    if (isFloat(tensor.dtype) && !RUNNING_STATISTIC.test(name) && !seen.has(tensor))
      append(weights, shapeText(tensor.shape), name);
    seen.add(tensor);
  }
  const shapeOf = (one: SavedParameter): string => shapeText(Object.values(slotsOf(one))[0]!.shape);
  for (const one of parameters) append(saved, shapeOf(one), one);
  return parameters.map((one) => {
    const [alike, names = []] = [saved.get(shapeOf(one))!, weights.get(shapeOf(one))];
    if (alike.length !== names.length || alike.some(({ group }) => group !== one.group))
      throw new InputError(
        file,
        `does not say which weights of shape ${shapeOf(one)} the optimizer's state belongs to; build the optimizer from model.named_parameters(), load this state into it, and save again`,
      );
    const name = names[alike.indexOf(one)]!;
    if (names.length > 1) issues.add('ambiguous', "the optimizer's state is taken to be in the model's order", name);
    return name;
  });
}

async function fromTorch(
  saved: SavedOptimizer,
  model: Checkpoint,
  file: string,
  issues: Issues,
): Promise<OptimizerState> {
  const parameters = saved.parameters.filter((one) => Object.keys(slotsOf(one)).length > 0);
  const keys = [...new Set(parameters.flatMap(({ state }) => [...state.keys()]))];
  if (keys.length === 0) throw new InputError(file, 'holds an optimizer that keeps no state, or has made no step');
  const family = keys.join() === 'momentum_buffer' ? 'SGD' : 'Adam';
  if (family === 'Adam' && !(keys.includes('exp_avg') && keys.every((key) => ADAM.includes(key))))
    throw neither(file, keys);

  // A wrapper such as DistributedDataParallel may be in the names on either side.
  const bare = (name: string): string => name.replace(WRAPPERS.pytorch, '');
  const byBareName = new Map([...model.tensors.keys()].map((name) => [bare(name), name]));
  const names = parameters.every(({ name }) => name !== undefined)
    ? parameters.map(({ name }) => byBareName.get(bare(name!)) ?? name!)
    : namedByOrder(parameters, model, file, issues);
  const counts = new Set(await Promise.all(parameters.map(({ state }) => numberIn(state.get('step')))));
  const steps = family === 'Adam' ? Math.max(...[...counts].map((count) => count ?? 0)) : undefined;
  if (counts.size > 1)
    issues.add('ambiguous', `the weights have had different numbers of updates; all are given ${steps}`);
  const [betas, ...otherBetas] = saved.betas;
  const isKnown =
    Array.isArray(betas) && betas.every(Number.isFinite) && otherBetas.every((one) => String(one) === String(betas));
  return {
    family,
    slots: new Map(parameters.map((one, index) => [names[index]!, slotsOf(one)])),
    steps,
    betaPowers: isKnown && steps !== undefined ? [betas[0] ** steps, betas[1] ** steps] : undefined,
  };
}

async function fromMindSpore({ tensors }: Checkpoint, file: string): Promise<OptimizerState> {
  const [slots, kinds] = [new Map<string, Slots>(), new Set<string>()];
  for (const [name, tensor] of tensors) {
    const { slot = '', owner } = slotOf(name, tensors) ?? {};
    if (owner === undefined) continue;
    kinds.add(slot);
    if (MINDSPORE_SLOTS[slot]) slots.set(owner, { ...slots.get(owner), [MINDSPORE_SLOTS[slot]]: tensor });
  }
  if (kinds.size === 0) throw new InputError(file, "holds no optimizer's state");
  const scalar = (...names: string[]): Promise<number | undefined> =>
    numberIn(
      names
        .flatMap((name) => [name, `optimizer.${name}`])
        .map((name) => tensors.get(name))
        .find(Boolean),
    );
  const [first, second] = [await scalar('beta1_power'), await scalar('beta2_power')];
  const isOther =
    [...kinds].some((slot) => !MINDSPORE_SLOTS[slot] && !BOOKKEEPING.includes(slot)) ||
    // Adagrad has SGD's `accum` alone, AdaMax has Adam's slots with one power, and NAdam and RAdam count in `step_t`.
    (kinds.has('accum.') && !kinds.has('stat.')) ||
    (kinds.has('moment1.') && second === undefined) ||
    (kinds.has('exp_avg.') && (await scalar('step_t')) !== undefined);
  if (isOther)
    throw neither(
      file,
      [...kinds].map((slot) => `${slot}*`),
    );
  return {
    family: [...slots.values()][0]?.exp_avg ? 'Adam' : 'SGD',
    slots,
    steps: await scalar('state_step', 'step_t', 'global_step'),
    betaPowers: first !== undefined && second !== undefined ? [first, second] : undefined,
  };
}

/** `holder` is the checkpoint with the optimizer, which is the model's own unless it was saved apart. */
export async function readOptimizerState(
  model: Checkpoint,
  holder: Checkpoint,
  file: string,
  issues: Issues,
): Promise<OptimizerState> {
  const [saved, ...others] = holder.optimizers?.() ?? [];
  if (others.length > 0)
    throw new InputError(file, `holds ${others.length + 1} optimizers, and only one can be converted`);
  const both = { ...model, tensors: new Map([...model.tensors, ...holder.tensors]) };
  const state = saved ? await fromTorch(saved, model, file, issues) : await fromMindSpore(both, file);
  for (const [name, slots] of state.slots) {
    const weight = model.tensors.get(name);
    if (!weight) throw new InputError(file, `holds the optimizer's state for ${name}, which the model lacks`);
    const odd = Object.values(slots).find(({ shape }) => !sameShape(shape, weight.shape));
    if (odd)
      throw new InputError(
        file,
        `holds state of shape ${shapeText(odd.shape)} for ${name}, which is ${shapeText(weight.shape)}`,
      );
  }
  return state;
}
