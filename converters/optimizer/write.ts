// Gives each converted weight its optimizer's state, rearranged as the weight was, under the names that an optimizer loads.
import { InputError } from '../../src/errors';
import { isFloat } from '../../src/tensor/dtype';
import { tensorFrom, type TensorSource } from '../../src/tensor/source';
import { Derived, place, type Entries } from '../derived';
import type { Issues } from '../issues';
import type { OptimizerState, SlotName } from './read';

interface MindSporeOptimizer {
  family: OptimizerState['family'];
  /** What stands before a weight's name in each slot. */
  slots: Partial<Record<SlotName, string>>;
  /** Slots that the optimizer has in any case, and that are zero unless the input has them. */
  zeros?: string[];
  /** Its count of steps. */
  counter?: [name: string, dtype: 'int32' | 'float32', shape: number[]];
  keepsBetaPowers?: boolean;
  caution?: string;
}

const GLOBAL_STEP: MindSporeOptimizer['counter'] = ['global_step', 'int32', [1]];
const TORCH_LIKE = { exp_avg: 'exp_avg.', exp_avg_sq: 'exp_avg_sq.', max_exp_avg_sq: 'max_exp_avg_sq.' };
const OPTIM_ADAM: MindSporeOptimizer = {
  family: 'Adam',
  slots: TORCH_LIKE,
  zeros: ['max_exp_avg_sq.'],
  counter: ['state_step', 'int32', []],
};
const MINT_ADAM: MindSporeOptimizer = { family: 'Adam', slots: TORCH_LIKE, counter: ['state_step', 'float32', [1]] };
/** `stat` is 1 before the first step, in which the momentum is overwritten. */
const SGD: MindSporeOptimizer = { family: 'SGD', slots: { momentum_buffer: 'accum.' }, zeros: ['stat.'] };

/** `optim` is mindspore.experimental.optim, and `mint` is mindspore.mint.optim. */
const MINDSPORE_OPTIMIZERS = {
  'nn.Adam': {
    family: 'Adam',
    slots: { exp_avg: 'moment1.', exp_avg_sq: 'moment2.', max_exp_avg_sq: 'vhat.' },
    counter: GLOBAL_STEP,
    keepsBetaPowers: true,
  },
  'nn.AdamWeightDecay': {
    family: 'Adam',
    slots: { exp_avg: 'adam_m.', exp_avg_sq: 'adam_v.' },
    counter: GLOBAL_STEP,
    caution:
      "nn.AdamWeightDecay does not correct the bias of its moments, so its updates differ from other Adams' in the first thousands of steps",
  },
  'nn.SGD': { ...SGD, counter: GLOBAL_STEP },
  'nn.Momentum': { family: 'SGD', slots: { momentum_buffer: 'moments.' }, counter: GLOBAL_STEP },
  'optim.Adam': OPTIM_ADAM,
  'optim.AdamW': OPTIM_ADAM,
  'optim.SGD': SGD,
  'mint.Adam': MINT_ADAM,
  'mint.AdamW': MINT_ADAM,
  'mint.SGD': { family: 'SGD', slots: { momentum_buffer: 'momentum_buf.' }, counter: ['step_t', 'int32', []] },
} satisfies Record<string, MindSporeOptimizer>;

/** The optimizer that will load the state. All of PyTorch's Adams and its SGD take the same form. */
export type OptimizerName = 'pytorch' | keyof typeof MINDSPORE_OPTIMIZERS;
export const OPTIMIZER_NAMES = ['pytorch', ...Object.keys(MINDSPORE_OPTIMIZERS)] as OptimizerName[];

/** In a PyTorch output, a tensor of the state is called this, then its weight's name, a dot and its slot. */
export const TORCH_STATE_PREFIX = 'optimizer.';

function scalar(value: number, dtype: 'int32' | 'float32', shape: number[] = []): Derived {
  const tensor = tensorFrom(dtype === 'int32' ? Int32Array.of(value) : Float32Array.of(value), dtype, shape);
  return Derived.of("the optimizer's counters", tensor);
}

/** Makes a weight's recipe again from other tensors. Undefined if one of them is lacking. */
function remade(
  { origin, trail }: Derived,
  tensorFor: (name: string) => TensorSource | undefined,
): Derived | undefined {
  if ('zeros' in origin) return undefined;
  const steps = trail.map(({ step }) => step);
  if (typeof origin.from === 'string') {
    const tensor = tensorFor(origin.from);
    return tensor && Derived.of(origin.from, tensor).apply(...steps);
  }
  const parts = origin.from.map((part) => remade(part, tensorFor));
  if (!('concatenate' in origin) || !parts.every((part) => part !== undefined)) return undefined;
  return Derived.concatenate(parts, origin.concatenate).apply(...steps);
}

interface Request {
  state: OptimizerState;
  /** The input's tensors, in which a tied weight has several names. */
  inputs: ReadonlyMap<string, TensorSource>;
  weights: Entries;
  optimizer: OptimizerName;
  file: string;
  issues: Issues;
}

function slotsByWeight({ state, inputs, weights, file, issues }: Request): Map<string, Map<SlotName, Derived>> {
  const byTensor = new Map([...state.slots].map(([name, slots]) => [inputs.get(name), slots]));
  const slotsOf = (name: string): ReturnType<typeof byTensor.get> => byTensor.get(inputs.get(name));
  const result = new Map<string, Map<SlotName, Derived>>();
  for (const [name, weight] of weights) {
    const kept = Object.keys(weight.sources.map(slotsOf).find(Boolean) ?? {}) as SlotName[];
    const isStatistic = /(^|\.)(running|moving)_(mean|var|variance)$/.test(name) || !isFloat(weight.tensor.dtype);
    if (kept.length === 0 && !isStatistic) issues.add('note', 'the optimizer has no state for it', name);
    const slots = kept.map((slot): [SlotName, Derived] => {
      const value = remade(weight, (source) => slotsOf(source)?.[slot]);
      if (value) return [slot, value];
      throw new InputError(
        file,
        `the optimizer's state cannot be made for ${name}, which is a sum, or has a part without state`,
      );
    });
    if (slots.length > 0) result.set(name, new Map(slots));
  }
  return result;
}

function forTorch(request: Request): Entries {
  const { state, file } = request;
  const entries: Entries = new Map();
  if (state.family === 'Adam' && state.steps === undefined)
    throw new InputError(file, "does not hold Adam's count of steps");
  for (const [name, slots] of slotsByWeight(request)) {
    for (const [slot, value] of slots) place(entries, `${TORCH_STATE_PREFIX}${name}.${slot}`, value);
    if (state.family === 'Adam') place(entries, `${TORCH_STATE_PREFIX}${name}.step`, scalar(state.steps!, 'float32'));
  }
  return entries;
}

function forMindSpore(request: Request, target: MindSporeOptimizer): Entries {
  const { state, optimizer, file, issues } = request;
  if (target.family !== state.family)
    throw new InputError(file, `holds the state of ${state.family}, which ${optimizer} cannot use`);
  const entries: Entries = new Map();
  for (const [name, slots] of slotsByWeight(request)) {
    for (const [slot, value] of slots) {
      if (target.slots[slot]) place(entries, target.slots[slot] + name, value);
      else issues.add('left-out', `${optimizer} has no ${slot}`, name);
    }
    const { tensor, shape } = [...slots.values()][0]!;
    for (const slot of target.zeros ?? [])
      if (!entries.has(slot + name)) place(entries, slot + name, Derived.zeros(tensor.dtype, shape));
  }
  if (target.counter) {
    const [name, dtype, shape] = target.counter;
    if (state.steps === undefined)
      issues.add('note', 'the input does not count its steps, so this is 1; set it if a schedule reads it', name);
    place(entries, name, scalar(state.steps ?? 1, dtype, shape));
  }
  if (target.keepsBetaPowers) {
    if (!state.betaPowers)
      throw new InputError(
        file,
        `does not give the one pair of betas that the state of ${optimizer} needs; choose optim.Adam`,
      );
    state.betaPowers.forEach((power, index) => place(entries, `beta${index + 1}_power`, scalar(power, 'float32')));
  }
  if (target.caution) issues.add('note', target.caution);
  return entries;
}

/** The tensors to write beside `weights`. */
export function optimizerEntries(request: Request): Entries {
  request.issues.add(
    'note',
    "the learning rate and the optimizer's other settings are not written; the script sets them",
  );
  return request.optimizer === 'pytorch'
    ? forTorch(request)
    : forMindSpore(request, MINDSPORE_OPTIMIZERS[request.optimizer]);
}
