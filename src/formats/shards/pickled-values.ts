// Reads the plain values that describe shards out of a pickle.
import { isShape } from '../checkpoint';
import { Instance, type Pickled } from '../pickle';
import { dictOf } from '../torch/state-dict';

/** An entry of a dict, or an attribute of an object. */
export const field = (value: Pickled | undefined, name: string): Pickled | undefined => dictOf(value)?.get(name);

export const listOf = (value: Pickled | undefined): Pickled[] => (Array.isArray(value) ? value : []);

/** The entries of a dict that have text as their keys. */
export const namedIn = (value: Pickled | undefined): [string, Pickled][] =>
  [...(dictOf(value) ?? [])].filter((entry): entry is [string, Pickled] => typeof entry[0] === 'string');

/** A torch.Size or a tuple of sizes. */
export function sizesIn(value: Pickled | undefined): number[] | undefined {
  const sizes = value instanceof Instance ? value.args[0] : value;
  return isShape(sizes) ? sizes : undefined;
}
