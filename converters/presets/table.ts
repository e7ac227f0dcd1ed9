// How each code base names and lays out the weights of Llama and Qwen. Hugging Face's form is the common one.
import { InputError } from '../../src/errors';
import type { FormatName } from '../../src/formats/checkpoint';

/** "grouped": for each key-value head, its query heads, its key head, its value head. "blocks": all of Q, K, then V. */
export type QkvLayout = 'grouped' | 'blocks';
/** "halves": all gate rows, then all up rows. "alternating": one of each in turn. */
export type GateUpLayout = 'halves' | 'alternating';

export interface Preset {
  /** What stands before a block's number. */
  blocks: string;
  /** The whole names of the tensors outside the blocks, by Hugging Face's. */
  outer: Record<string, string>;
  /**
   * The layers inside a block, by Hugging Face's names; "qkv" and "gate_up" are the fused ones. ".weight" or ".bias"
   * follows, without the dot if the name ends in "_". A layer that is not listed has no place.
   */
  inner: Record<string, string>;
  qkv?: QkvLayout;
  gateUp?: GateUpLayout;
  /** Rotary embeddings pair neighbouring dimensions, rather than j with j + d/2. */
  rotatesPairs?: boolean;
  /** The vocabulary is padded to a multiple of this times the tensor-parallel size. */
  vocabularyMultiple?: number;
}

export const [EMBEDDING, HEAD] = ['model.embed_tokens.weight', 'lm_head.weight'];
export const QKV = ['self_attn.q_proj', 'self_attn.k_proj', 'self_attn.v_proj'] as const;
export const GATE_UP = ['mlp.gate_proj', 'mlp.up_proj'] as const;
const [OUTPUT, DOWN, Q_NORM, K_NORM] = ['self_attn.o_proj', 'mlp.down_proj', 'self_attn.q_norm', 'self_attn.k_norm'];
const [FIRST_NORM, SECOND_NORM, FINAL_NORM] = ['input_layernorm', 'post_attention_layernorm', 'model.norm.weight'];

const table = (keys: readonly string[], values: string[]): Record<string, string> =>
  Object.fromEntries(keys.map((key, index) => [key, values[index]!]));
const outer = (...names: string[]): Record<string, string> => table([EMBEDDING, FINAL_NORM, HEAD], names);
const ALL_INNER = [...QKV, OUTPUT, Q_NORM, K_NORM, ...GATE_UP, DOWN, FIRST_NORM, SECOND_NORM];

const META_SHARED = table(
  [OUTPUT, DOWN, FIRST_NORM, SECOND_NORM],
  ['attention.wo', 'feed_forward.w2', 'attention_norm', 'ffn_norm'],
);
const META_INNER = {
  ...META_SHARED,
  ...table(
    [...QKV, ...GATE_UP],
    ['attention.wq', 'attention.wk', 'attention.wv', 'feed_forward.w1', 'feed_forward.w3'],
  ),
};
const LEGACY = {
  blocks: 'model.layers.',
  outer: outer('model.tok_embeddings.embedding_weight', 'model.norm_out.weight', HEAD),
};

const CORE = {
  blocks: 'decoder.layers.',
  outer: outer('embedding.word_embeddings.weight', 'decoder.final_layernorm.weight', 'output_layer.weight'),
};
const CORE_SHARED = table(
  [OUTPUT, Q_NORM, K_NORM, DOWN, FIRST_NORM, SECOND_NORM],
  [
    'self_attention.linear_proj',
    'self_attention.q_layernorm',
    'self_attention.k_layernorm',
    'mlp.linear_fc2',
    FIRST_NORM,
    'pre_mlp_layernorm',
  ],
);
const CORE_INNER = { ...CORE_SHARED, qkv: 'self_attention.linear_qkv', gate_up: 'mlp.linear_fc1' };
const MEGATRON = { ...CORE, inner: CORE_INNER, qkv: 'grouped', gateUp: 'halves', vocabularyMultiple: 128 } as const;

export const PRESETS = {
  hf: { blocks: 'model.layers.', outer: outer(EMBEDDING, FINAL_NORM, HEAD), inner: table(ALL_INNER, ALL_INNER) },
  meta: {
    blocks: 'layers.',
    outer: outer('tok_embeddings.weight', 'norm.weight', 'output.weight'),
    inner: META_INNER,
    rotatesPairs: true,
  },
  'mindformers-legacy': { ...LEGACY, inner: META_INNER },
  'mindformers-legacy-fused': {
    ...LEGACY,
    inner: { ...META_SHARED, qkv: 'attention.w_qkv', gate_up: 'feed_forward.w_gate_hidden' },
    qkv: 'grouped',
    gateUp: 'alternating',
  },
  'mindformers-mcore': { ...CORE, inner: CORE_INNER, qkv: 'grouped', gateUp: 'alternating' },
  'mindformers-mcore-inference': { ...CORE, inner: CORE_INNER, qkv: 'blocks', gateUp: 'halves' },
  'mindformers-mcore-unfused': {
    ...CORE,
    inner: {
      ...CORE_SHARED,
      ...table(
        [...QKV, ...GATE_UP],
        ['self_attention.linear_q', 'self_attention.linear_k', 'self_attention.linear_v', 'mlp.gating', 'mlp.hidden'],
      ),
    },
  },
  megatron: MEGATRON,
  'megatron-te': {
    ...MEGATRON,
    inner: {
      ...CORE_INNER,
      [FIRST_NORM]: 'self_attention.linear_qkv.layer_norm_',
      [SECOND_NORM]: 'mlp.linear_fc1.layer_norm_',
    },
  },
} as const satisfies Record<string, Preset>;

export type PresetName = keyof typeof PRESETS;

export const isPreset = (name: string | undefined): name is PresetName =>
  name !== undefined && Object.hasOwn(PRESETS, name);

/** The axis that tensor parallelism cuts a tensor along, by Hugging Face's name; undefined if every rank has all of it. */
export function parallelAxis(name: string): number | undefined {
  if (name === EMBEDDING || name === HEAD || [...QKV, ...GATE_UP].some((layer) => name.includes(`.${layer}.`)))
    return 0;
  return [OUTPUT, DOWN].some((layer) => name.endsWith(`.${layer}.weight`)) ? 1 : undefined;
}

const MARKS: [RegExp, PresetName][] = [
  [/^model\.layers\.\d+\.self_attn\.q_proj\./, 'hf'],
  [/^layers\.\d+\.feed_forward\.w3\./, 'meta'],
  [/^model\.layers\.\d+\.attention\.wq\./, 'mindformers-legacy'],
  [/^model\.layers\.\d+\.attention\.w_qkv\./, 'mindformers-legacy-fused'],
  [/^decoder\.layers\.\d+\.self_attention\.linear_q\./, 'mindformers-mcore-unfused'],
  [/^decoder\.layers\.\d+\.self_attention\.linear_qkv\.layer_norm_/, 'megatron-te'],
];

/** The preset that names follow. Megatron and MindFormers share theirs but not the layout, so the framework decides. */
export function presetOf(
  names: readonly string[],
  format: FormatName | undefined,
): PresetName | 'undecided' | undefined {
  const marked = MARKS.find(([mark]) => names.some((name) => mark.test(name)))?.[1];
  if (marked || !names.some((name) => /^decoder\.layers\.\d+\.self_attention\.linear_qkv\./.test(name))) return marked;
  return format === 'torch' ? 'megatron' : format === 'mindspore' ? 'mindformers-mcore' : 'undecided';
}

export function decided(preset: ReturnType<typeof presetOf>, file: string, flag: string): PresetName {
  if (preset === 'undecided')
    throw new InputError(
      file,
      `could be megatron or mindformers-mcore, which order gate and up rows differently; say which with ${flag}`,
    );
  if (!preset) throw new InputError(file, 'does not have the names of a Llama or Qwen model in any known preset');
  return preset;
}
