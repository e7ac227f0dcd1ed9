// A training configuration as a flat table of the keys that its own framework uses.
import { InputError } from '../errors';
import { isObject, type JsonObject } from '../formats/python-json';
import { readScript, UNKNOWN } from './shell';

const MAX_KEYS = 100_000;
const MAX_DEPTH = 32;

export type Value = string | number | boolean | null | Value[];
export type ConfigKind = 'megatron' | 'mindformers' | 'huggingface';

export interface Config {
  kind: ConfigKind;
  /** By dotted path, with underscores for dashes. */
  values: Map<string, Value>;
  /** Keys whose value a script takes from elsewhere. */
  unknown: Set<string>;
  /** It lists every setting, as Megatron's argument block does. */
  complete?: boolean;
  notes: string[];
}

const WORDS = new Map<string, Value>([
  ['true', true],
  ['false', false],
  ['none', null],
  ['null', null],
]);

function valueOf(given: unknown): Value {
  if (Array.isArray(given)) return given.map(valueOf);
  if (typeof given !== 'string')
    return typeof given === 'object' && given ? JSON.stringify(given) : ((given ?? null) as Value);
  const text = given.trim();
  if (/^[[(].*[\])]$/.test(text) && text.length < 1000)
    return text
      .slice(1, -1)
      .split(',')
      .filter((part) => part.trim())
      .map((part) => valueOf(part.replace(/['"[\]()]/g, '')));
  return WORDS.has(text.toLowerCase())
    ? WORDS.get(text.toLowerCase())!
    : text !== '' && Number.isFinite(Number(text))
      ? Number(text)
      : text;
}

const keyOf = (name: string): string => name.replaceAll('-', '_');

export function fromArguments(block: ReadonlyMap<string, string>): Config {
  return {
    kind: 'megatron',
    values: new Map([...block].map(([name, text]) => [name, valueOf(text)])),
    unknown: new Set(),
    complete: true,
    notes: [],
  };
}

export function fromScript(text: string, file: string): Config | undefined {
  const { flags, conditional } = readScript(text, file);
  const config: Config = { kind: 'megatron', values: new Map(), unknown: new Set(), notes: [] };
  for (const [flag, words] of flags) {
    if (words.some((word) => word.includes(UNKNOWN))) config.unknown.add(keyOf(flag));
    else config.values.set(keyOf(flag), words.length === 0 ? true : valueOf(words.length === 1 ? words[0] : words));
  }
  if (conditional)
    config.notes.push('the script sets variables under conditions, which are not evaluated; the last setting is taken');
  const telling = [
    'num_layers',
    'hidden_size',
    'num_attention_heads',
    'seq_length',
    'micro_batch_size',
    'global_batch_size',
    'train_iters',
    'tensor_model_parallel_size',
  ];
  return telling.some((key) => config.values.has(key) || config.unknown.has(key)) ? config : undefined;
}

function flatten(content: JsonObject, file: string): Map<string, Value> {
  const values = new Map<string, Value>();
  let work = 0;
  const visit = (node: unknown, path: string, depth: number): void => {
    if (++work > MAX_KEYS || depth > MAX_DEPTH)
      throw new InputError(file, `has more than ${MAX_KEYS} keys, or nests more than ${MAX_DEPTH} deep`);
    // A list of callbacks goes by their types.
    const nested = Array.isArray(node) && node.some((item) => typeof item === 'object' && item);
    const entries = nested
      ? node.map((item, index) => [String(valueOf((Object(item) as JsonObject).type) ?? index), item] as const)
      : isObject(node)
        ? Object.entries(node)
        : undefined;
    if (!entries) values.set(path, valueOf(node));
    for (const [key, value] of entries ?? []) visit(value, path ? `${path}.${keyOf(key)}` : keyOf(key), depth + 1);
  };
  visit(content, '', 0);
  return values;
}

/** MindFormers' YAML or Hugging Face's config.json, if it is either. */
export function fromDocument(content: unknown, file: string): Config | undefined {
  if (!isObject(content)) return undefined;
  const sections = [
    'runner_config',
    'parallel_config',
    'lr_schedule',
    'runner_wrapper',
    'model_config',
    'train_dataset',
    'moe_config',
  ];
  const isMindFormers =
    sections.some((key) => isObject(content[key])) || (isObject(content.model) && isObject(content.model.model_config));
  const isHuggingFace = ['model_type', 'architectures', 'num_hidden_layers', 'hidden_size', 'n_layer'].some(
    (key) => key in content,
  );
  if (!isMindFormers && !isHuggingFace) return undefined;
  return {
    kind: isMindFormers ? 'mindformers' : 'huggingface',
    values: flatten(content, file),
    unknown: new Set(),
    notes: [],
  };
}
