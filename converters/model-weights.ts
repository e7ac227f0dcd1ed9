// Picks a model's weights out of a checkpoint: without the optimizer's state, and without the prefixes of wrappers.
import type { Checkpoint } from '../src/formats/checkpoint';
import { elementCount } from '../src/tensor/dtype';
import { Derived, type Entries } from './derived';
import type { Issues } from './issues';
import type { ConventionName } from './layers';

// MindSpore saves an optimizer's state in the same flat list as the weights.
const SLOT =
  /^(\w+\.)??(?:moment[12]?|moments|adam_[mv]|vhat|accum|stat|mean_square|mean_grad|exp_avg(?:_sq)?|max_exp_avg_sq|accu_grads)\.(.+)$/;
const SCALAR =
  /^(\w+\.)?(global_step|learning_rate(_group_\d+)?|beta[12]_power|momentum|scale_sense|loss_scale|current_iterator_step|last_overflow_iterator_step|epoch_num|step_num|state_step|global_batch_size)$/;

const WRAPPERS: Record<ConventionName, RegExp> = {
  pytorch: /^((module|_orig_mod)\.)+/,
  mindspore: /^(optimizer\.)?((network|_backbone)\.)+/,
  tfjs: /^(?!)/,
};

function isOptimizerState(name: string, { tensors }: Checkpoint): boolean {
  const [, prefix = '', owner] = SLOT.exec(name) ?? [];
  if (owner !== undefined) return [owner, prefix + owner, `network.${owner}`].some((other) => tensors.has(other));
  const outermost = !name.includes('.') || /^(optimizer|network)\./.test(name);
  return (
    outermost && SCALAR.test(name) && (name.includes('learning_rate') || elementCount(tensors.get(name)!.shape) === 1)
  );
}

/** `rename` gives each tensor the name that its Derived refers to it by. */
export function modelWeights(
  checkpoint: Checkpoint,
  convention: ConventionName,
  issues: Issues,
  keepState = false,
  rename = (name: string): string => name,
): Entries {
  for (const name of checkpoint.leftOut) issues.add('left-out', 'not in the state dict', name);
  for (const [name, reason] of checkpoint.unreadable) issues.add('missing', `cannot be read: ${reason}`, name);
  const kept = [...checkpoint.tensors].filter(([name]) => {
    const isState = convention === 'mindspore' && !keepState && isOptimizerState(name, checkpoint);
    if (isState) issues.add('left-out', "the optimizer's state", name);
    return !isState;
  });
  const prefix = WRAPPERS[convention].exec(kept[0]?.[0] ?? '')?.[0] ?? '';
  const strips = prefix !== '' && kept.every(([name]) => name.startsWith(prefix));
  if (strips) issues.add('note', `the prefix "${prefix}" of a training wrapper is removed`);
  return new Map(
    kept.map(([name, tensor]) => [strips ? name.slice(prefix.length) : name, Derived.of(rename(name), tensor)]),
  );
}
