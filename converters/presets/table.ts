// The presets: each is the way in which one code base stores a language model. Also tells them by their names.
import { InputError } from '../../src/errors';
import type { FormatName } from '../../src/formats/checkpoint';
import type { ModelConfig } from './config';
import * as rules from './rules';

/** Megatron's default for `make_vocab_size_divisible_by`. */
const MEGATRON_VOCABULARY_MULTIPLE = 128;

export interface Preset {
  framework: 'pytorch' | 'mindspore';
  /** What stands before a block's number. */
  blocks: string;
  /** The whole names of the tensors outside the blocks. */
  outer: { embedding: string; finalNorm: string; head: string };
  inner: (config: ModelConfig) => rules.Rule[];
  /** Rotary embeddings pair neighbouring dimensions, rather than j with j + d/2. */
  rotatesPairs?: (config: ModelConfig) => boolean;
  /** The vocabulary is padded to a multiple of this times the tensor-parallel size. */
  vocabularyMultiple?: (config: ModelConfig) => number;
  /** Its norms can store their scale less 1. */
  zeroCentred?: boolean;
  /** It has a head of its own even where that is the embedding. */
  alwaysHead?: boolean;
}

/** Megatron and MindFormers both have this switch. It speaks only for the one whose config it is in. */
const isInterleaved = (config: ModelConfig): boolean => config.option('rotary_interleaved') === true;

const HF = {
  framework: 'pytorch',
  blocks: 'model.layers.',
  outer: { embedding: 'model.embed_tokens.weight', finalNorm: 'model.norm.weight', head: 'lm_head.weight' },
  zeroCentred: true,
} as const;
const LEGACY = {
  framework: 'mindspore',
  blocks: 'model.layers.',
  outer: {
    embedding: 'model.tok_embeddings.embedding_weight',
    finalNorm: 'model.norm_out.weight',
    head: 'lm_head.weight',
  },
} as const;
const CORE = {
  framework: 'mindspore',
  blocks: 'decoder.layers.',
  outer: {
    embedding: 'embedding.word_embeddings.weight',
    finalNorm: 'decoder.final_layernorm.weight',
    head: 'output_layer.weight',
  },
  rotatesPairs: (config: ModelConfig) => config.kind === 'mindformers' && isInterleaved(config),
} as const;
const MEGATRON = {
  ...CORE,
  framework: 'pytorch',
  rotatesPairs: (config: ModelConfig) => config.kind !== 'mindformers' && isInterleaved(config),
  vocabularyMultiple: (config: ModelConfig) =>
    Number(config.option('make_vocab_size_divisible_by')) || MEGATRON_VOCABULARY_MULTIPLE,
} as const;

const TABLE = {
  hf: { ...HF, inner: (config) => rules.huggingFace(config, false) },
  'hf-fused': { ...HF, inner: (config) => rules.huggingFace(config, true) },
  meta: {
    framework: 'pytorch',
    blocks: 'layers.',
    outer: { embedding: 'tok_embeddings.weight', finalNorm: 'norm.weight', head: 'output.weight' },
    inner: () => rules.META,
    rotatesPairs: () => true,
    alwaysHead: true,
  },
  'mindformers-legacy': { ...LEGACY, inner: () => rules.META },
  'mindformers-legacy-fused': { ...LEGACY, inner: () => rules.LEGACY_FUSED },
  'mindformers-mcore': { ...CORE, inner: (config) => rules.mindFormers(config, false) },
  'mindformers-mcore-inference': { ...CORE, inner: rules.mindFormersInference },
  'mindformers-mcore-unfused': { ...CORE, inner: () => rules.MINDFORMERS_UNFUSED },
  'mindformers-pynative': { ...CORE, inner: (config) => rules.mindFormers(config, true) },
  megatron: { ...MEGATRON, inner: (config) => rules.megatron(config, false) },
  'megatron-te': { ...MEGATRON, inner: (config) => rules.megatron(config, true), zeroCentred: true },
} satisfies Record<string, Preset>;

export type PresetName = keyof typeof TABLE;
export const PRESETS: Record<PresetName, Preset> = TABLE;

export const isPreset = (name: string | undefined): name is PresetName =>
  name !== undefined && Object.hasOwn(PRESETS, name);

/** The first that any name fits decides. */
const MARKS: [RegExp, PresetName][] = [
  [/^model\.layers\.\d+\.mlp\.experts\.gate_up_proj$/, 'hf-fused'],
  [/^model\.layers\.\d+\.self_attn\.(q_proj|kv_b_proj)\./, 'hf'],
  [/^layers\.\d+\.feed_forward\.w3\./, 'meta'],
  [/^model\.layers\.\d+\.attention\.wq\./, 'mindformers-legacy'],
  [/^model\.layers\.\d+\.attention\.w_qkv\./, 'mindformers-legacy-fused'],
  [/^decoder\.layers\.\d+\.self_attention\.linear_q\./, 'mindformers-mcore-unfused'],
  [/^decoder\.layers\.\d+\.self_attention\.linear_(qkv|kv_up_proj)\.layer_norm_/, 'megatron-te'],
  [/^decoder\.layers\.\d+\.mlp\.experts\.local_experts\./, 'megatron'],
  [/^decoder\.layers\.\d+\.mlp\.(expert_bias|tokens_per_expert)$/, 'mindformers-pynative'],
];
const CORE_MARK = /^decoder\.layers\.\d+\.self_attention\.linear_(qkv|kv_up_proj)\./;

/** The preset that names follow. Megatron and MindFormers share theirs but not the layout, so the framework decides. */
export function presetOf(
  names: readonly string[],
  format: FormatName | undefined,
): PresetName | 'undecided' | undefined {
  const marked = MARKS.find(([mark]) => names.some((name) => mark.test(name)))?.[1];
  if (marked || !names.some((name) => CORE_MARK.test(name))) return marked;
  return format === 'torch' ? 'megatron' : format === 'mindspore' ? 'mindformers-mcore' : 'undecided';
}

export function decided(preset: ReturnType<typeof presetOf>, file: string, flag: string): PresetName {
  if (preset === 'undecided')
    throw new InputError(
      file,
      `could be megatron or mindformers-mcore, which order gate and up rows differently; say which with ${flag}`,
    );
  if (!preset) throw new InputError(file, 'does not have the names of a Llama or its relatives in any known preset');
  return preset;
}
