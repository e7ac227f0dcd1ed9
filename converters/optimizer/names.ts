// Tells an optimizer's state from the weights, where a checkpoint holds both in one flat list, as MindSpore's and TF.js's do.
import { elementCount } from '../../src/tensor/dtype';
import type { TensorSource } from '../../src/tensor/source';
import type { ConventionName } from '../layers';

type Tensors = ReadonlyMap<string, TensorSource>;

/** A slot is a tensor that the optimizer keeps for each weight. MindSpore puts one of these before the weight's name. */
const SLOTS = [
  ...['moment.', 'moment1.', 'moment2.', 'moments.', 'momentum_buf.', 'accum.', 'accum_update.', 'stat.', 'vhat.'],
  ...['adam_m.', 'adam_v.', 'lamb_m.', 'lamb_v.', 'muon_m.', 'mean_square.', 'mean_grad.', 'accu_grads.'],
  ...['exp_avg.', 'exp_avg_sq.', 'max_exp_avg_sq.', 'exp_inf.', 'exp_avg_sq_row_', 'exp_avg_sq_col_', 'exp_avg_sq_'],
];
/** A layer could have one of these names. Each counts only beside the other slot or the counter of its optimizer. */
const ORDINARY_WORDS: Record<string, string[]> = {
  'linear.': ['moments.'],
  'prev.': ['step_size.'],
  'step_size.': ['prev.'],
  'ax_.': ['eta_'],
  mu_: ['eta_'],
  eta_: ['mu_'],
  'ax.': ['step_t'],
  'fp32.': ['adam_m.', 'exp_avg.'],
};
const SCALAR =
  /^(\w+\.)?(global_step|learning_rate(_group_\d+)?|beta[12]_power|momentum|scale_sense|loss_scale|current_iterator_step|last_overflow_iterator_step|epoch_num|step_num|state_step|step_t|afactor_step|global_batch_size)$/;
const TFJS_SLOT = /^(.+)\/(m|v|momentum|accumulator|accum_grad|accum_var|rms|mg)$/;

export const STATE_LEFT_OUT = "the optimizer's state";

export interface Slot {
  /** As in "moment1.". */
  slot: string;
  /** The name of its weight. */
  owner: string;
}

/** The whole name may stand behind that of the cell which holds the optimizer. */
export function slotOf(name: string, tensors: Tensors): Slot | undefined {
  for (const holder of ['', /^\w+\./.exec(name)?.[0] ?? '']) {
    for (const slot of [...SLOTS, ...Object.keys(ORDINARY_WORDS)]) {
      if (!name.startsWith(holder + slot)) continue;
      const rest = name.slice((holder + slot).length);
      const owner = [rest, holder + rest, `network.${rest}`].find((one) => tensors.has(one));
      const beside = ORDINARY_WORDS[slot]?.some((one) => tensors.has(holder + one + rest) || tensors.has(holder + one));
      if (owner !== undefined && beside !== false) return { slot, owner };
    }
  }
  return undefined;
}

function isScalar(name: string, tensor: TensorSource): boolean {
  const isOutermost = !name.includes('.') || /^(optimizer|network)\./.test(name);
  return isOutermost && SCALAR.test(name) && (name.includes('learning_rate') || elementCount(tensor.shape) === 1);
}

/** `model.save` with `includeOptimizer` puts the count of steps after the weights, and the slots after that. */
function tfjsState(tensors: Tensors): string[] {
  const names = [...tensors.keys()];
  return tensors.has('iter')
    ? ['iter', ...names.slice(names.indexOf('iter')).filter((one) => TFJS_SLOT.test(one))]
    : [];
}

export function optimizerStateIn(tensors: Tensors, convention: ConventionName): Set<string> {
  if (convention === 'tfjs') return new Set(tfjsState(tensors));
  const names = [...tensors.keys()];
  const slots = new Set(names.filter((name) => slotOf(name, tensors)));
  const scalars = new Set(names.filter((name) => isScalar(name, tensors.get(name)!)));
  // MindFormers and the mint layers name their weights as PyTorch does, so only the state shows where a file is from.
  const hasOwnSlots = [...slots].some((name) => /(^|\.)(adam_m|lamb_m|muon_m|moment1|exp_avg)\./.test(name));
  const isMindSpore = convention === 'mindspore' || hasOwnSlots || (slots.size > 0 && scalars.size > 0);
  return new Set(isMindSpore ? names.filter((name) => slots.has(name) || scalars.has(name)) : []);
}
