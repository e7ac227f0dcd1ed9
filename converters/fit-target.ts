// Fills a target's tensors from the input's layers.
import { sameShape, shapeText, squeezed } from '../src/tensor/dtype';
import type { TensorSource } from '../src/tensor/source';
import { GRU_OBJECTION } from './conventions/tfjs';
import { Derived, type Entries } from './derived';
import type { Issues } from './issues';
import { COUNTER, type Layer, type Member } from './layers';
import type { Target } from './target';

export interface Fitted {
  outputs: Entries;
  /** Counterparts of the wrong shape, by the target's name. They are not among the outputs. */
  misshapen: Entries;
}

/** `source` as the target stores `wanted`. Only axes of size 1 may come or go; a transpose is never guessed. */
function storedAs(source: Derived, { value: wanted, store }: Member): Derived | undefined {
  const fits =
    sameShape(source.shape, wanted.shape) ||
    (source.shape.length !== wanted.shape.length && sameShape(squeezed(source.shape), squeezed(wanted.shape)));
  if (!fits) return undefined;
  const shaped = source.apply({ reshape: [...wanted.shape] });
  return store ? store(shaped) : shaped.apply(...wanted.reverseSteps());
}

/** The tensors of paired layers, by the target's names and in its layout. `toTfjs`: from another framework. */
export function fromLayers(pairs: ReadonlyMap<Layer, Layer>, toTfjs: boolean, issues: Issues): Fitted {
  const fitted: Fitted = { outputs: new Map(), misshapen: new Map() };
  for (const [target, source] of pairs) {
    for (const [role, wanted] of target.members) {
      const given = source.members.get(role);
      const doubt = given && (given.doubt ?? wanted.doubt);
      const guess = given && (given.guess ?? wanted.guess);
      if (guess) issues.add('ambiguous', guess, `${given.name} → ${wanted.name}`);
      if (doubt) issues.refuse(doubt, `${given.name} → ${wanted.name}`);
      const parts = (toTfjs && role === 'bias_ih' ? [role, 'bias_hh'] : [role]).flatMap(
        (one) => source.members.get(one)?.value ?? [],
      );
      if (toTfjs && target.kind === 'gru') issues.add('missing', GRU_OBJECTION, wanted.name);
      else if (parts.length > 0) offer(fitted, wanted, Derived.sum(parts), issues);
    }
  }
  return fitted;
}

function offer(fitted: Fitted, member: Member, value: Derived, issues: Issues): void {
  const { name, value: wanted } = member;
  const stored = storedAs(value, member);
  if (stored) return void fitted.outputs.set(name, stored);
  const hint =
    value.shape.length === 2 && sameShape(value.shape.toReversed(), wanted.shape)
      ? '; if it is stored transposed, say so with --map'
      : '';
  issues.add('shape', `${shapeText(value.shape)} does not fit the target's ${shapeText(wanted.shape)}${hint}`, name);
  fitted.misshapen.set(name, value);
}

/** Puts the tensors that are `named` for the target, and those `found` for it, in its order. Reports what is missing. */
export function fitTarget(named: Entries, found: Fitted, target: Target, issues: Issues): Fitted {
  for (const [name, value] of named) {
    if (target.entries.has(name)) offer(found, { name, value: target.entries.get(name)! }, value, issues);
  }
  const tied = new Map<TensorSource, Derived | undefined>();
  for (const [name, { tensor }] of target.entries) tied.set(tensor, tied.get(tensor) ?? found.outputs.get(name));
  const outputs: Entries = new Map();
  for (const [name, { tensor, shape }] of target.entries) {
    if (found.misshapen.has(name)) continue;
    const value =
      found.outputs.get(name) ??
      tied.get(tensor) ??
      (name.endsWith(COUNTER) ? Derived.zeros(tensor.dtype, shape) : undefined);
    if (value) outputs.set(name, value);
    else if (!target.optional.has(name)) issues.add('missing', 'the input has no counterpart', name);
  }
  return { outputs, misshapen: found.misshapen };
}
