// The settings of a model's structure and precision, as each framework states them.
import type { Value } from '../../src/configs/config';
import { ratio, section, type Lookup, type Setting } from './lookup';

const hidden = (c: Lookup): number | undefined => c.number('hidden_size', 'n_embd');
const heads = (c: Lookup): number | undefined => c.number('num_attention_heads', 'num_heads', 'n_head');
const headSize = (c: Lookup): number | undefined => c.number('kv_channels', 'head_dim') ?? ratio(hidden(c), heads(c));
const groups = (c: Lookup): number | undefined =>
  (c.flag('use_gqa') === false ? undefined : c.number('n_kv_heads', 'num_key_value_heads', 'num_query_groups')) ??
  heads(c);
const ACTIVATIONS: Record<string, string> = {
  swiglu: 'silu',
  swish: 'silu',
  fusedswiglu: 'silu',
  gelu_new: 'tanh gelu',
  gelu_pytorch_tanh: 'tanh gelu',
  relu2: 'squared relu',
};

/** The Llama-like families, whose config leaves out what their code fixes. */
const isLlamaLike = (c: Lookup): boolean =>
  [...c.config.values.keys()].some((key) => key.endsWith('rms_norm_eps')) ||
  /llama|qwen|deepseek|mi[sx]tral/.test(c.word('model_config.type', 'model_type') ?? '');
const ifLlama = (c: Lookup, value: Value): Value | undefined => (isLlamaLike(c) ? value : undefined);

function megatronFfn(c: Lookup): number | undefined {
  const width = hidden(c);
  return (
    c.number('ffn_hidden_size') ?? (width && (c.flag('swiglu') ? Math.floor((4 * width * 2) / 3 / 64) * 64 : 4 * width))
  );
}

function otherFfn(c: Lookup): number | undefined {
  const given = c.number('intermediate_size', 'ffn_hidden_size', 'n_inner');
  const [width, multiple] = given ? [] : [hidden(c), c.number('multiple_of')];
  return (
    given ??
    (width &&
      multiple &&
      multiple *
        Math.ceil(
          Math.floor((2 * Math.floor(((c.number('ffn_dim_multiplier') ?? 0.99) + 0.01) * 4 * width)) / 3) / multiple,
        ))
  );
}

function activation(c: Lookup): Value | undefined {
  const word = c.word('hidden_act', 'activation_function');
  return word === undefined ? ifLlama(c, 'silu') : Object.hasOwn(ACTIVATIONS, word) ? ACTIVATIONS[word] : word;
}

const positions = (c: Lookup): Value | undefined =>
  c.flag('no_position_embedding')
    ? 'none'
    : (c
        .word('position_embedding_type')
        ?.replace(/^(yarn|absolute)$/, (word) => (word === 'yarn' ? 'rope' : 'learned_absolute')) ??
      ifLlama(c, 'rope'));
const dtype = (word: string | undefined): string | undefined =>
  word?.replace(/^fp/, 'float').replace('bf16', 'bfloat16');
const typeOf =
  (...keys: string[]) =>
  (c: Lookup): string | undefined =>
    dtype(c.word(...keys));
const compute = (c: Lookup): string => (c.flag('bf16') ? 'bfloat16' : c.flag('fp16') ? 'float16' : 'float32');
const experts = (c: Lookup): number => {
  const count = c.number('num_experts', 'expert_num', 'n_routed_experts', 'num_local_experts', 'num_moe_experts') ?? 0;
  return count > 1 ? count : 0;
};
const latent = (c: Lookup): boolean => c.flag('multi_latent_attention') ?? c.number('kv_lora_rank') !== undefined;
const scoring = (c: Lookup): string =>
  c.word('moe_router_score_function', 'scoring_func') ?? (c.flag('use_gating_sigmoid') ? 'sigmoid' : 'softmax');

/** Which layers have experts, as a string of 0 and 1. Megatron's may be a Python expression over lists. */
function expertLayers(c: Lookup): Value | undefined {
  const [given = 1, count = 0, dense = 0] = [
    c.get('moe_layer_freq'),
    c.number('num_layers', 'num_hidden_layers'),
    c.number('first_k_dense_replace'),
  ];
  if (typeof given === 'number')
    return count > 0 && count < 1e4
      ? Array.from({ length: count }, (_, layer) => Number(layer >= dense && layer % given === 0)).join('')
      : given;
  return String(given)
    .replace(/\[?([01])\]?\s*\*\s*(\d{1,4})/g, (_, bit: string, times: string) => bit.repeat(Number(times)))
    .replace(/[^01]/g, '');
}

// prettier-ignore
export const MODEL_SETTINGS: Setting[] = [
  ...section({}, [
    ['legacy model', 'use_legacy_models|use_legacy_model|!use_mcore_model|!use_mcore_models=false', 'use_legacy'],
    ['layers', 'num_layers', 'num_layers|num_hidden_layers', 'num_hidden_layers|n_layer'],
    ['hidden size', hidden, hidden, hidden],
    ['feed-forward size', megatronFfn, otherFfn, otherFfn],
    ['attention heads', heads, heads, heads],
    ['head size', headSize, headSize, headSize],
    ['key-value heads', (c) => (c.flag('group_query_attention') ? (c.number('num_query_groups') ?? 1) : (c.get('num_query_groups'), heads(c))), groups, groups],
    ['vocabulary size', 'vocab_size|padded_vocab_size', 'vocab_size', 'vocab_size'],
    ['sequence length', 'seq_length', 'seq_length'],
    ['most positions', 'max_position_embeddings', 'max_position_embeddings|max_position_embedding', 'max_position_embeddings|n_positions'],
    ['position embedding', (c) => (c.flag('use_rotary_position_embeddings') ? 'rope' : c.flag('no_position_embedding') && !c.word('position_embedding_type') ? 'none' : (c.word('position_embedding_type') ?? 'learned_absolute')), positions, positions],
    ['bias in linear layers', '!disable_bias_linear|add_bias_linear=true', 'add_bias_linear', (c) => c.flag('mlp_bias', 'add_bias_linear') ?? ifLlama(c, false)],
    ['bias in query, key and value', (c) => c.flag('add_qkv_bias') || !(c.flag('disable_bias_linear') ?? c.flag('add_bias_linear') === false), (c) => c.flag('add_qkv_bias', 'qkv_has_bias', 'attention_bias') || c.flag('add_bias_linear'), (c) => c.flag('attention_bias', 'qkv_bias') ?? (/^qwen2/.test(c.word('model_type') ?? '') || ifLlama(c, false))],
    ['initial deviation', 'init_method_std=0.02', 'init_method_std|initializer_range', 'initializer_range'],
    ['attention dropout', 'attention_dropout=0.1', 'attention_dropout|attention_dropout_rate', 'attention_dropout|attn_pdrop|attention_probs_dropout_prob=0'],
    ['hidden dropout', 'hidden_dropout=0.1', 'hidden_dropout|hidden_dropout_rate', 'hidden_dropout|resid_pdrop|hidden_dropout_prob=0'],
    ['normalisation', (c) => c.word('normalization') ?? 'layernorm', (c) => c.word('normalization') ?? ifLlama(c, 'rmsnorm'), (c) => ifLlama(c, 'rmsnorm') ?? 'layernorm'],
    ['norm epsilon', 'norm_epsilon|layernorm_epsilon=1e-5', 'rms_norm_eps|layernorm_epsilon|layer_norm_epsilon', 'rms_norm_eps|layer_norm_epsilon|layer_norm_eps'],
    ['1 added to norm weights', 'apply_layernorm_1p=false', '=false'],
    ['residual after the norm', 'apply_residual_connection_post_layernorm=false', 'apply_residual_connection_post_layernorm=false'],
    ['activation', (c) => (c.flag('swiglu') ? 'silu' : c.flag('squared_relu') ? 'squared relu' : c.flag('openai_gelu') ? 'tanh gelu' : 'gelu'), activation, activation],
    ['gated feed-forward', (c) => Boolean(c.flag('swiglu') || c.flag('gated_linear_unit')), (c) => c.flag('gated_linear_unit') ?? (/swiglu/.test(c.word('hidden_act') ?? '') || ifLlama(c, true)), (c) => ifLlama(c, true)],
    ['untied output weights', 'untie_embeddings_and_output_weights=false', 'untie_embeddings_and_output_weights|!tie_word_embeddings', '!tie_word_embeddings'],
    ['norm on query and key', 'qk_layernorm=false', 'qk_layernorm=false'],
    ['latent attention', 'multi_latent_attention=false', latent, latent],
    ['experts', experts, experts, experts],
    ['multi-token layers', 'mtp_num_layers=0', 'mtp_depth|num_nextn_predict_layers=0', 'num_nextn_predict_layers=0'],
    ['compute type', compute, typeOf('compute_dtype')],
    ['softmax type', (c) => (c.flag('attention_softmax_in_fp32') ? 'float32' : undefined), typeOf('softmax_compute_type', 'softmax_compute_dtype')],
    ['norm type', '=float32', typeOf('layernorm_compute_type', 'layernorm_compute_dtype')],
    ['residual in float32', 'fp32_residual_connection=false', 'fp32_residual_connection=false'],
    ['gradients reduced in bfloat16', 'grad_reduce_in_bf16=false', '=false'],
    ['cross entropy in float16', 'fp16_lm_cross_entropy=false', '=false'],
    ['main gradient type', (c) => dtype(c.word('main_grads_dtype')) ?? 'float32', '=float32'],
    ['main weight type', (c) => dtype(c.word('main_params_dtype')) ?? 'float32', typeOf('param_init_type', 'params_dtype')],
  ]),
  ...section({ needs: ['position embedding', 'rope'] }, [
    ['rotary base', 'rotary_base|rope_theta=10000', 'rotary_base|rope_theta|theta=10000', 'rope_theta=10000'],
    ['rotary share', 'rotary_percent=1', 'rotary_percent|partial_rotary_factor=1', 'partial_rotary_factor|rotary_pct=1'],
    ['rotary interleaved', 'rotary_interleaved=false', 'rotary_interleaved=false'],
    ['rotary interpolation', 'rotary_seq_len_interpolation_factor=null', 'rotary_seq_len_interpolation_factor=null'],
    ['rotary scaling factor', (c) => (c.flag('use_rope_scaling') ? (c.number('rope_scaling_factor') ?? 8) : (c.number('rotary_scaling_factor') ?? 1)), (c) => (c.flag('use_rope_scaling') === false && !latent(c) ? 1 : (c.number('scaling_factor', 'scaling_factor.factor') ?? 1)), 'rope_scaling.factor=1'],
  ]),
  ...section({ needs: 'latent attention' }, [
    ['query rank', 'q_lora_rank=null', 'q_lora_rank', 'q_lora_rank=null'],
    ['key-value rank', 'kv_lora_rank=32', 'kv_lora_rank', 'kv_lora_rank'],
    ['query and key head size', 'qk_head_dim=128', 'qk_nope_head_dim', 'qk_nope_head_dim'],
    ['rotary head size', 'qk_pos_emb_head_dim=64', 'qk_rope_head_dim', 'qk_rope_head_dim'],
    ['value head size', 'v_head_dim=128', 'v_head_dim', 'v_head_dim'],
  ]),
  ...section({ needs: 'multi-token layers' }, [['multi-token loss factor', 'mtp_loss_scaling_factor=0.1', 'mtp_loss_factor|mtp_loss_scaling_factor']]),
  ...section({ needs: 'experts' }, [
    ['layers with experts', expertLayers, expertLayers, expertLayers],
    ['expert size', (c) => c.number('moe_ffn_hidden_size') ?? megatronFfn(c), 'moe_intermediate_size', 'moe_intermediate_size|intermediate_size'],
    ['shared expert size', 'moe_shared_expert_intermediate_size=0', (c) => c.number('moe_shared_expert_intermediate_size') ?? (c.number('shared_expert_num', 'n_shared_experts') ?? 0) * (c.number('moe_intermediate_size') ?? 0), (c) => c.number('shared_expert_intermediate_size') ?? (c.number('n_shared_experts') ?? 0) * (c.number('moe_intermediate_size') ?? 0)],
    ['experts per token', 'moe_router_topk=2', 'num_experts_chosen|num_experts_per_tok', 'num_experts_per_tok'],
    ['load balancing', 'moe_router_load_balancing_type=aux_loss', 'moe_router_load_balancing_type'],
    ['router type', typeOf('moe_router_dtype'), typeOf('router_dense_type')],
    ['router score', scoring, scoring, scoring],
    ['softmax before top-k', 'moe_router_pre_softmax=false', 'moe_router_pre_softmax=false'],
    ['expert groups', 'moe_router_num_groups=null', 'n_groups|n_group=null', 'n_group=null'],
    ['groups per token', 'moe_router_group_topk=null', 'topk_group=null', 'topk_group=null'],
    ['router scaling', 'moe_router_topk_scaling_factor=1', 'routed_scaling_factor=1', 'routed_scaling_factor=1'],
    ['expert bias', 'moe_router_enable_expert_bias=false', 'balance_via_topk_bias|moe_router_enable_expert_bias=false'],
    ['auxiliary loss factor', 'moe_aux_loss_coeff=0', 'aux_loss_factor|moe_aux_loss_coeff|aux_loss_factors', 'router_aux_loss_coef|aux_loss_alpha'],
    ['z-loss factor', 'moe_z_loss_coeff=0', 'z_loss_factor=0'],
    ['router jitter', 'moe_input_jitter_eps=0', 'moe_input_jitter_eps=0', 'router_jitter_noise=0'],
    ['capacity factor', 'moe_expert_capacity_factor=dropless', (c) => { const factor = c.number('capacity_factor'); return factor !== undefined && factor < 0 ? 'dropless' : factor; }],
    ['padding to capacity', 'moe_pad_expert_input_to_capacity=false', 'moe_pad_expert_input_to_capacity|enable_sdrop=false'],
    ['token drop policy', 'moe_token_drop_policy=probs', (c) => c.word('moe_token_drop_policy') ?? (c.flag('enable_sdrop') ? 'position' : 'probs')],
  ]),
  ...section({ needs: 'expert bias' }, [['expert bias rate', 'moe_router_bias_update_rate=0.001', 'topk_bias_update_rate|moe_router_bias_update_rate']]),
  ...section({ needs: 'experts', harmless: true }, [
    ['shared expert overlap', 'moe_shared_expert_overlap=false', 'moe_shared_expert_overlap=false'],
    ['grouped GEMM', 'moe_grouped_gemm=false', 'use_gmm|moe_grouped_gemm=false'],
    ['DeepEP', 'moe_enable_deepep=false', 'moe_enable_deepep=false'],
    ['per-layer logging', 'moe_per_layer_logging=false', 'moe_per_layer_logging=false'],
    ['permute fusion', 'moe_permute_fusion=false', 'moe_permute_fusion=false'],
  ]),
];
