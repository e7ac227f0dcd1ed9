// Finds the state dict in what torch.save was given, which is often a training checkpoint around it.
import { InputError } from '../../errors';
import { MAX_TENSORS } from '../checkpoint';
import { Instance, type Dict, type Pickled } from '../pickle';

const MAX_DEPTH = 64;
const USUAL_KEYS = [
  'state_dict',
  'model_state_dict',
  'model',
  'module',
  'model_state',
  'net',
  'network',
  'weights',
  'params',
];

export const isTensor = (value: Pickled): value is Instance =>
  value instanceof Instance && /^torch\.\S*_rebuild_(?!device$)/.test(value.callable);

export function dictOf(value: Pickled | undefined): Dict | undefined {
  if (!(value instanceof Instance)) return value instanceof Map ? value : undefined;
  if (value.items.size > 0) return value.items;
  // Python 2 passed an OrderedDict its items as a list of pairs.
  const [pairs] = value.args;
  const listed =
    value.callable === 'collections.OrderedDict' && Array.isArray(pairs) && pairs.every((pair) => Array.isArray(pair));
  return listed ? new Map(pairs as [Pickled, Pickled][]) : value.state instanceof Map ? value.state : undefined;
}

/** What a value holds, by name. Of a whole pickled nn.Module, that is what its state_dict() would have. */
function entriesOf(value: Pickled): [string, Pickled][] {
  if (Array.isArray(value)) return value.map((item, index) => [String(index), item]);
  const dict = isTensor(value) ? undefined : dictOf(value);
  const named = (one: Dict | undefined): [string, Pickled][] =>
    [...(one ?? [])].map(([key, item], index) => [typeof key === 'object' ? `#${index}` : String(key), item]);
  if (!dict?.has('_modules') || !dict.has('_parameters')) return named(dict);
  const hidden = dict.get('_non_persistent_buffers_set');
  const transient = [hidden instanceof Instance ? hidden.args[0] : hidden].flat();
  return ['_parameters', '_buffers', '_modules']
    .flatMap((key) => named(dictOf(dict.get(key))))
    .filter(([name]) => !transient.includes(name));
}

class Search {
  private visits = 0;

  constructor(private readonly label: string) {}

  /** The tensors in a value, under their dotted paths. */
  tensorsIn(
    value: Pickled,
    path: string[] = [],
    inside: Pickled[] = [],
    found: [string, Instance][] = [],
  ): [string, Instance][] {
    if (isTensor(value)) found.push([path.join('.') || 'tensor', value]);
    if (typeof value !== 'object' || inside.includes(value)) return found;
    if (path.length > MAX_DEPTH) throw new InputError(this.label, `is nested more than ${MAX_DEPTH} deep`);
    for (const [name, item] of entriesOf(value)) {
      // A pickle can name one list many times over, so its size does not bound this walk.
      if (++this.visits > 8 * MAX_TENSORS)
        throw new InputError(this.label, `holds more than ${8 * MAX_TENSORS} values`);
      if (typeof item === 'object') this.tensorsIn(item, [...path, name], [...inside, value], found);
    }
    return found;
  }

  /** The key of the one entry that is the state dict; undefined if it is the value itself. */
  choose(value: Pickled, prefix: string): string | undefined {
    const isOptimizer = (item: Pickled): boolean => dictOf(item)?.has('param_groups') ?? false;
    const entries = entriesOf(value);
    if (Array.isArray(value) || dictOf(value)?.has('_modules')) return undefined;
    const holders = entries.filter(
      ([name, item]) =>
        !isTensor(item) &&
        !isOptimizer(item) &&
        !/^optim|^rng|scheduler|^scaler|^callbacks/.test(name) &&
        this.tensorsIn(item).length > 0,
    );
    const usual = USUAL_KEYS.find((key) => holders.some(([name]) => name === key));
    const weights = entries.filter(([name, item]) => isTensor(item) && /\.|^(weight|bias)$/.test(name));
    if (weights.length > 0 || holders.length === 0) return undefined;
    if (usual ?? holders.length === 1) return usual ?? holders[0]![0];
    const keys = holders
      .slice(0, 8)
      .map(([name]) => prefix + name)
      .join(', ');
    throw new InputError(
      this.label,
      `holds several sets of tensors (${keys}); choose one with --key, or all with --key .`,
    );
  }
}

/** `key` is a dotted path to the state dict, or "." for everything. */
export function findStateDict(
  root: Pickled,
  key: string | undefined,
  label: string,
): { tensors: [string, Instance][]; leftOut: string[] } {
  const search = new Search(label);
  const leftOut: string[] = [];
  let [value, prefix] = [root, ''];
  const descend = (name: string): void => {
    const entries = entriesOf(value);
    for (const [other] of entries) if (other !== name) leftOut.push(prefix + other);
    value = entries.find(([other]) => other === name)![1];
    prefix += `${name}.`;
  };
  if (key === undefined) {
    // Only the outer wrapping is searched, and then one more level for the usual {"model": {"state_dict": …}}.
    const outer = search.choose(value, prefix);
    if (outer !== undefined) descend(outer);
    const inner =
      outer === undefined
        ? undefined
        : entriesOf(value).find(([name, item]) => name.endsWith('state_dict') && !isTensor(item));
    if (inner) descend(inner[0]);
  }
  for (let rest = key === undefined || key === '.' ? '' : `${key}.`; rest; rest = `${key}.`.slice(prefix.length)) {
    const names = entriesOf(value).map(([name]) => name);
    const next = names.find((name) => rest.startsWith(`${name}.`));
    if (next === undefined)
      throw new InputError(
        label,
        `has no key "${key}"; ${prefix.slice(0, -1) || 'it'} holds ${names.slice(0, 12).join(', ') || 'none'}`,
      );
    descend(next);
  }
  for (const [name, item] of entriesOf(value))
    if (search.tensorsIn(item).length === 0 && !(item instanceof Instance && item.callable.startsWith('torch.nn.')))
      leftOut.push(prefix + name);
  return { tensors: search.tensorsIn(value), leftOut };
}
