// Finds the state dicts of optimizers in what torch.save was given.
import type { TensorSource } from '../../tensor/source';
import type { SavedOptimizer, SavedParameter } from '../checkpoint';
import type { Instance, Pickled } from '../pickle';
import { dictOf, isTensor } from './state-dict';

/** Lightning keeps them in a list under one key, and nothing nests them deeper than a trainer's state around that. */
const MAX_DEPTH = 3;

type TensorReader = (name: string, call: Instance) => TensorSource | undefined;

const listOf = (value: Pickled | undefined): Pickled[] => (Array.isArray(value) ? value : []);

function stateOf(entry: Pickled | undefined, read: TensorReader): SavedParameter['state'] {
  const state: SavedParameter['state'] = new Map();
  for (const [key, value] of dictOf(entry) ?? []) {
    if (typeof key !== 'string') continue;
    const known = isTensor(value) ? read(key, value) : value;
    if (typeof known === 'number') state.set(key, known);
    else if (isTensor(value) && known) state.set(key, known as TensorSource);
  }
  return state;
}

export function findOptimizers(value: Pickled, read: TensorReader, depth = 0): SavedOptimizer[] {
  const dict = isTensor(value) ? undefined : dictOf(value);
  const states = dictOf(dict?.get('state'));
  if (!states || !dict?.has('param_groups')) {
    const items = depth < MAX_DEPTH ? new Set(dict?.values() ?? listOf(value)) : [];
    return [...items].flatMap((item) => findOptimizers(item, read, depth + 1));
  }
  const groups = listOf(dict.get('param_groups')).map(dictOf);
  const parameters = groups.flatMap((settings, group) =>
    listOf(settings?.get('params')).map((key, index): SavedParameter => {
      const name = listOf(settings?.get('param_names'))[index] ?? key;
      return { name: typeof name === 'string' ? name : undefined, group, state: stateOf(states.get(key), read) };
    }),
  );
  return [{ parameters, betas: groups.map((settings) => settings?.get('betas')) }];
}
