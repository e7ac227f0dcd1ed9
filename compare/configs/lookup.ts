// Looks settings up in a config, and remembers which of its keys have been accounted for.
import type { Config, Value } from '../../src/configs/config';

/** Sections that say nothing of training. */
const PASSED_OVER = /^(eval_\w+|processor|generation\w*)\./;

export class Lookup {
  readonly used = new Set<string>();
  /** The keys that the setting being read has come from. */
  trail: string[] = [];
  /** Whether it depends on a value that a script takes from elsewhere. */
  unknown = false;
  private readonly keys: string[];

  constructor(readonly config: Config) {
    const isModel = (key: string): number => Number(/model_config\./.test(key));
    this.keys = [...config.values.keys()]
      .filter((key) => !PASSED_OVER.test(key))
      .sort((x, y) => isModel(y) - isModel(x));
  }

  /** The first of some keys that is set. Each may be the end of a longer path. */
  get(...names: string[]): Value | undefined {
    for (const name of names) {
      this.unknown ||= this.config.unknown.has(name);
      const found = this.keys.filter((key) => key === name || key.endsWith(`.${name}`));
      for (const key of found) this.used.add(key);
      const key = found.find((one) => this.config.values.get(one) !== null);
      if (key) return (this.trail.push(key), this.config.values.get(key));
    }
    return undefined;
  }

  number(...names: string[]): number | undefined {
    const value = this.get(...names);
    return typeof value === 'number' ? value : undefined;
  }

  flag(...names: string[]): boolean | undefined {
    const value = this.get(...names);
    return value === undefined ? undefined : Boolean(value);
  }

  /** In lower case, without the name of a module before it. */
  word(...names: string[]): string | undefined {
    const value = this.get(...names);
    return typeof value === 'string' ? value.toLowerCase().replace(/^.*\./, '') : undefined;
  }

  unused(): string[] {
    return this.keys.filter((key) => !this.used.has(key));
  }
}

/**
 * How one framework states a setting: "key|other key=default", where a key after "!" says the opposite, or a function.
 * `undefined` means that it is not known.
 */
export type Reader = string | ((config: Lookup) => Value | undefined);

export interface Setting {
  name: string;
  megatron?: Reader;
  mindformers?: Reader;
  huggingface?: Reader;
  /** A difference in it changes speed, memory or files, and the numbers only by rounding. */
  harmless?: boolean;
  /** It counts only if this other setting is on, or has this value, on both sides. */
  needs?: string | [setting: string, value: Value];
}

export function read(reader: Reader, config: Lookup): Value | undefined {
  if (typeof reader === 'function') return reader(config);
  const [keys = '', fallback] = reader.split('=');
  for (const key of keys.split('|').filter(Boolean)) {
    const value = config.get(key.replace('!', ''));
    if (value !== undefined) return key.startsWith('!') ? !value : value;
  }
  return fallback === undefined
    ? undefined
    : /^(true|false|null|[\d.e-]+)$/.test(fallback)
      ? (JSON.parse(fallback) as Value)
      : fallback;
}

/** A table's line: the setting, then how Megatron, MindFormers and Hugging Face state it. */
export type Line = [name: string, megatron?: Reader, mindformers?: Reader, huggingface?: Reader];

export const section = (shared: Pick<Setting, 'harmless' | 'needs'>, lines: Line[]): Setting[] =>
  lines.map(([name, megatron, mindformers, huggingface]) => ({ name, megatron, mindformers, huggingface, ...shared }));

export const ratio = (x: number | undefined, y: number | undefined): number | undefined =>
  x === undefined || !y ? undefined : x / y;
