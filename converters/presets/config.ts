// The sizes and layout switches of a language model, as its config gives them.
import type { ConfigKind, Value } from '../../src/configs/config';
import { Lookup } from '../../src/configs/lookup';
import { read } from '../../src/configs/setting';
import { SETTINGS } from '../../src/configs/settings/index';
import { InputError } from '../../src/errors';
import { openConfig } from './config-file';
import { FAMILIES, type Family } from './families';

/** Layers times experts. The largest models have a few tens of thousands. */
const MAX_FEED_FORWARDS = 200_000;

/** The sizes of DeepSeek's latent attention. Without a `queryRank`, the query is one matrix. */
export interface Latent {
  queryRank?: number;
  keyValueRank: number;
  plainSize: number;
  rotarySize: number;
  valueSize: number;
}

export interface Experts {
  count: number;
  size: number;
  sharedSize: number;
  routerBias: boolean;
  /** For each layer, whether it has experts. */
  inLayer: boolean[];
}

/** What is undefined, the config leaves open. */
export interface ModelConfig {
  file: string;
  kind: ConfigKind;
  /** In lower case; empty if the config names none. */
  modelType: string;
  family?: Family;
  heads: number;
  keyValueHeads: number;
  headSize: number;
  hiddenSize: number;
  layers?: number;
  feedForward?: number;
  vocabulary?: number;
  /** The head is the embedding. */
  tied?: boolean;
  qkvBias?: boolean;
  qkNorm?: boolean;
  zeroCentred: boolean;
  /** Layers after the last one, which predict further tokens. */
  multiTokenLayers: number;
  latent?: Latent;
  experts?: Experts;
  /** A key of the config, under the name that its tool uses. */
  option: (name: string) => Value | undefined;
}

/** Reads the settings of src/configs by their names. */
class Settings {
  constructor(
    readonly lookup: Lookup,
    readonly file: string,
  ) {}

  value(name: string): Value | undefined {
    return read(
      SETTINGS.find((one) => one.name === name)!,
      this.lookup,
    ).value;
  }

  flag(name: string): boolean | undefined {
    const value = this.value(name);
    return value === undefined ? undefined : Boolean(value);
  }

  size(name: string): number | undefined {
    return positive(this.value(name));
  }

  needed(name: string): number {
    return this.size(name) ?? this.refuse(`gives no whole number for the ${name}`);
  }

  refuse(problem: string): never {
    throw new InputError(this.file, problem);
  }
}

const positive = (value: Value | undefined): number | undefined =>
  typeof value === 'number' && Number.isInteger(value) && value > 0 ? value : undefined;

function latentOf(settings: Settings): Latent | undefined {
  if (!settings.flag('latent attention')) return undefined;
  if (settings.lookup.flag('rope_interleave') === false || settings.lookup.flag('rotary_interleaved'))
    settings.refuse("latent attention is supported only with DeepSeek's own order of the rotary dimensions");
  return {
    queryRank: settings.size('query rank'),
    keyValueRank: settings.needed('key-value rank'),
    plainSize: settings.needed('query and key head size'),
    rotarySize: settings.needed('rotary head size'),
    valueSize: settings.needed('value head size'),
  };
}

function expertsOf(settings: Settings): Experts | undefined {
  const count = settings.size('experts');
  if (!count) return undefined;
  const [layers, pattern] = [settings.needed('layers'), String(settings.value('layers with experts'))];
  if (!/^\[[01]+\]$/.test(pattern) || pattern.length - 2 < layers)
    settings.refuse('does not say which layers have experts');
  return {
    count,
    size: settings.needed('expert size'),
    sharedSize: settings.size('shared expert size') ?? 0,
    routerBias: settings.flag('expert bias') ?? false,
    inLayer: [...pattern.slice(1, -1)].map((bit) => bit === '1'),
  };
}

/** The parts that a model may or may not have. A bare list of sizes leaves them open. */
function partsOf(settings: Settings, family: Family | undefined): Pick<ModelConfig, 'tied' | 'qkvBias' | 'qkNorm'> {
  const { lookup } = settings;
  const isComplete = family !== undefined || lookup.kind === 'megatron';
  const saysTie = ['tie_word_embeddings', 'untie_embeddings_and_output_weights'].some((key) => lookup.entries.has(key));
  const untied = isComplete || saysTie ? settings.flag('untied output weights') : undefined;
  return {
    tied: untied === undefined ? undefined : !untied,
    qkvBias: family?.qkvBias ?? (isComplete ? settings.flag('bias in query, key and value') : undefined),
    qkNorm: family?.qkNorm ?? (isComplete ? settings.flag('norm on query and key') : undefined),
  };
}

export async function readConfig(file: string): Promise<ModelConfig> {
  const opened = await openConfig(file);
  const lookup = new Lookup(opened, opened);
  const settings = new Settings(lookup, file);
  if (lookup.written('pretrained_model_dir') && !lookup.entries.has('num_attention_heads'))
    settings.refuse("takes the model's sizes from pretrained_model_dir; pass the config.json of that folder");
  const [heads, keyValueHeads] = [settings.needed('attention heads'), settings.needed('key-value heads')];
  const [layers, experts, latent] = [settings.size('layers'), expertsOf(settings), latentOf(settings)];
  if (!latent && heads % keyValueHeads) settings.refuse(`${heads} heads cannot share ${keyValueHeads} key-value heads`);
  if ((layers ?? 1) * (experts?.count ?? 1) > MAX_FEED_FORWARDS)
    settings.refuse(`gives more than ${MAX_FEED_FORWARDS} layers times experts`);
  const family = FAMILIES.get(lookup.modelType);
  return {
    file,
    kind: lookup.kind,
    modelType: lookup.modelType,
    family,
    heads,
    keyValueHeads: latent ? heads : keyValueHeads,
    hiddenSize: settings.needed('hidden size'),
    headSize: latent ? latent.plainSize + latent.rotarySize : settings.needed('head size'),
    layers,
    feedForward: settings.size('feed-forward size'),
    vocabulary: positive(lookup.number('vocab_size')) ?? positive(lookup.number('padded_vocab_size')),
    ...partsOf(settings, family),
    zeroCentred: family?.zeroCentred ?? settings.flag('1 added to norm weights') ?? false,
    multiTokenLayers: settings.size('multi-token layers') ?? 0,
    latent,
    experts,
    option: (name) => lookup.get(name),
  };
}
