// Tokens and their ids, numbered as MindSpore's Vocab numbers them.
import { checkCount, InputError } from '../errors';
import { refuseExisting, writeWhole } from '../files';
import { readText } from '../formats/text';
import { checkChoice, checkOptions } from '../suggest';
import { columnsOf } from './describe';

/** Far more than the largest vocabularies, of about a million tokens, take. */
const MAX_FILE_BYTES = 256 << 20;
/** Ids are int32. */
const MAX_ID = 2 ** 31 - 1;

export interface SpecialTokens {
  /** Such as "<pad>" and "<unk>". */
  specialTokens?: readonly string[];
  /** Whether they get the first ids, or the last. Default: the first. */
  specialFirst?: boolean;
}

export interface VocabularyOptions extends SpecialTokens {
  /** Default: all. */
  columns?: readonly string[];
  /** Cuts a text into tokens. Without it, each text is one token. */
  tokenize?: (text: string) => Iterable<string>;
  /** How often a token must occur, and how often it may. */
  minCount?: number;
  maxCount?: number;
  /** Of those, keep only so many of the most frequent. */
  topK?: number;
}

const SPECIAL = ['specialTokens', 'specialFirst'] as const;

function* textsIn(value: unknown, column: string): Generator<string, void> {
  if (typeof value === 'string') yield value;
  else if (Array.isArray(value)) for (const entry of value) yield* textsIn(entry, column);
  else throw new InputError(column, 'does not hold text; choose the columns that do with the option columns');
}

function countTokens(samples: Iterable<unknown>, { columns, tokenize }: VocabularyOptions): Map<string, number> {
  const counts = new Map<string, number>();
  for (const sample of samples) {
    const row = columnsOf(sample);
    for (const column of columns ?? Object.keys(row))
      for (const text of textsIn(row[checkChoice('column', column, Object.keys(row))], column))
        for (const token of tokenize?.(text) ?? [text]) counts.set(token, (counts.get(token) ?? 0) + 1);
  }
  return counts;
}

export class Vocabulary {
  readonly #ids = new Map<string, number>();
  readonly #tokens = new Map<number, string>();

  private constructor(entries: Iterable<readonly [string, number]>, label: string) {
    for (const [token, id] of entries) {
      if (typeof token !== 'string') throw new InputError(label, `holds ${String(token)}, which is not text`);
      const shown = JSON.stringify(token.slice(0, 40));
      if (!Number.isInteger(id) || id < 0 || id > MAX_ID)
        throw new InputError(label, `gives ${shown} the id ${id}, not a whole number from 0 to ${MAX_ID}`);
      if (this.#ids.has(token)) throw new InputError(label, `has the token ${shown} twice`);
      if (this.#tokens.has(id)) throw new InputError(label, `gives the id ${id} to two tokens`);
      this.#ids.set(token, id);
      this.#tokens.set(id, token);
    }
  }

  private static numbered(tokens: readonly string[], options: SpecialTokens, label: string): Vocabulary {
    const { specialTokens = [], specialFirst = true } = options;
    const all = specialFirst ? [...specialTokens, ...tokens] : [...tokens, ...specialTokens];
    return new Vocabulary(
      all.map((token, id) => [token, id] as const),
      label,
    );
  }

  static fromList(tokens: readonly string[], options: SpecialTokens = {}): Vocabulary {
    return Vocabulary.numbered(tokens, checkOptions('Vocabulary.fromList', options, SPECIAL), 'tokens');
  }

  /** Each token with its id. */
  static fromIds(ids: Readonly<Record<string, number>>): Vocabulary {
    return new Vocabulary(Object.entries(ids), 'ids');
  }

  /** A token on each line, up to the `delimiter` if one is given. `size` keeps only the first lines. */
  static fromFile(file: string, options: SpecialTokens & { delimiter?: string; size?: number } = {}): Vocabulary {
    const { delimiter, size } = checkOptions('Vocabulary.fromFile', options, ['delimiter', 'size', ...SPECIAL]);
    const all = readText(file, MAX_FILE_BYTES).split(/\r*\n|\r/);
    const lines = all
      .slice(0, all.findLastIndex(Boolean) + 1)
      .slice(0, size === undefined ? size : checkCount('size', size));
    if (all.every((line) => !line)) throw new InputError(file, 'is empty');
    // Counting a blank line, or passing over it, may each shift all later ids.
    if (lines.includes(''))
      throw new InputError(file, `line ${lines.indexOf('') + 1} is blank; remove it, or put a token there`);
    return Vocabulary.numbered(delimiter ? lines.map((line) => line.split(delimiter, 1)[0]!) : lines, options, file);
  }

  /** The most frequent token comes first, and equally frequent ones are in the order of their UTF-8 bytes. */
  static fromSamples(samples: Iterable<unknown>, options: VocabularyOptions = {}): Vocabulary {
    checkOptions('vocabulary', options, ['columns', 'tokenize', 'minCount', 'maxCount', 'topK', ...SPECIAL]);
    const { minCount = 0, maxCount = Number.MAX_SAFE_INTEGER, topK, specialTokens = [] } = options;
    checkCount('maxCount', maxCount, checkCount('minCount', minCount));
    if (topK !== undefined) checkCount('topK', topK, 1);
    const special = new Set(specialTokens);
    const ranked = [...countTokens(samples, options)]
      .filter(([token, count]) => count >= minCount && count <= maxCount && !special.has(token))
      .map(([token, count]) => ({ token, count, bytes: Buffer.from(token) }))
      .sort((one, other) => other.count - one.count || Buffer.compare(one.bytes, other.bytes));
    return Vocabulary.numbered(
      ranked.slice(0, topK).map(({ token }) => token),
      options,
      'specialTokens',
    );
  }

  get size(): number {
    return this.#ids.size;
  }

  has(token: string): boolean {
    return this.#ids.has(token);
  }

  /** A token that it lacks is refused, or gets the id of the token `unknown`. */
  idsOf(tokens: readonly string[], options: { unknown?: string } = {}): Int32Array {
    const { unknown } = checkOptions('idsOf', options, ['unknown']);
    if (typeof tokens === 'string') throw new InputError('tokens', 'must be a list of tokens, not one text');
    if (unknown !== undefined && !this.has(unknown))
      throw new InputError('unknown', `"${unknown}" is not in the vocabulary`);
    return Int32Array.from(tokens, (token) => {
      const id = this.#ids.get(token) ?? (unknown === undefined ? undefined : this.#ids.get(unknown));
      if (id !== undefined) return id;
      throw new InputError(
        'tokens',
        `${JSON.stringify(token)} is not in the vocabulary; the option unknown names a stand-in`,
      );
    });
  }

  tokensOf(ids: ArrayLike<number | bigint>): string[] {
    return Array.from(ids, (id) => {
      const token = this.#tokens.get(Number(id));
      if (token === undefined) throw new InputError('ids', `no token has the id ${id}`);
      return token;
    });
  }

  /** What `fromIds` takes. */
  toJSON(): Record<string, number> {
    return Object.fromEntries(this.#ids);
  }

  /** As `fromFile` and MindSpore's `Vocab.from_file` read it, special tokens included. */
  save(file: string, { overwrite = false }: { overwrite?: boolean } = {}): void {
    const lines = Array.from({ length: this.size }, (_, id) => this.#tokens.get(id) ?? '');
    const odd = lines.findIndex((token) => !token || /[\r\n]/.test(token));
    if (odd >= 0)
      throw new InputError(file, `the token with the id ${odd} is missing or is not one line; use JSON.stringify`);
    if (!overwrite) refuseExisting(file);
    writeWhole(file, lines.map((token) => `${token}\n`).join(''));
  }
}
