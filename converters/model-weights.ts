// Picks a model's weights out of a checkpoint: without the optimizer's state, and without the prefixes of wrappers.
import type { Checkpoint } from '../src/formats/checkpoint';
import { Derived, type Entries } from './derived';
import type { Issues } from './issues';
import type { ConventionName } from './layers';
import { optimizerStateIn, STATE_LEFT_OUT } from './optimizer/names';

export const WRAPPERS: Record<ConventionName, RegExp> = {
  pytorch: /^((module|_orig_mod)\.)+/,
  mindspore: /^(optimizer\.)?((network|_backbone)\.)+/,
  tfjs: /^(?!)/,
};

/** `rename` gives each tensor the name that its Derived refers to it by. */
export function modelWeights(
  checkpoint: Checkpoint,
  convention: ConventionName,
  issues: Issues,
  keepState = false,
  rename = (name: string): string => name,
): Entries {
  for (const note of checkpoint.notes ?? []) issues.add('note', note);
  for (const name of checkpoint.leftOut) issues.add('left-out', 'not in the state dict', name);
  for (const [name, reason] of checkpoint.unreadable) issues.add('missing', `cannot be read: ${reason}`, name);
  const state = keepState ? new Set<string>() : optimizerStateIn(checkpoint.tensors, convention);
  for (const name of state) issues.add('left-out', STATE_LEFT_OUT, name);
  const kept = [...checkpoint.tensors].filter(([name]) => !state.has(name));
  const prefix = WRAPPERS[convention].exec(kept[0]?.[0] ?? '')?.[0] ?? '';
  const strips = prefix !== '' && kept.every(([name]) => name.startsWith(prefix));
  if (strips) issues.add('note', `the prefix "${prefix}" of a training wrapper is removed`);
  return new Map(
    kept.map(([name, tensor]) => [strips ? name.slice(prefix.length) : name, Derived.of(rename(name), tensor)]),
  );
}
