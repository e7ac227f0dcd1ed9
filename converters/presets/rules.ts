// What each code base calls the tensors of a block, and which weights each holds.
import type { ModelConfig } from './config';
import { ALTERNATING, BLOCKS, GROUPED, stacked, type Packing } from './layouts';
import type { Role } from './weights';

export interface Rule {
  /** After the block's number. "*" stands for "weight" or "bias", and "#" for the number of an expert. */
  name: string;
  holds: Role[];
  /** Default: BLOCKS. */
  packing?: Packing;
  /** It holds the weights of all experts. */
  allExperts?: boolean;
  /** Every tensor-parallel rank has all of it. */
  whole?: boolean;
  /** It is read anywhere, but written only in layers without experts. */
  denseOnly?: boolean;
}

// Where several rules hold a weight, all are read and the first is written.
const named = (names: Partial<Record<Role, string>>, rest: Partial<Rule> = {}): Rule[] =>
  Object.entries(names).map(([role, name]) => ({ name, holds: [role as Role], ...rest }));
const preferring = (isFirst: boolean, one: Rule[], other: Rule[]): Rule[] =>
  isFirst ? [...one, ...other] : [...other, ...one];

const QKV: Role[] = ['q', 'k', 'v'];
const EXPERT_GATE_UP: Role[] = ['expertGate', 'expertUp'];

function stackedExperts(gateUp: string, down: string, form?: Parameters<typeof stacked>[1]): Rule[] {
  return [
    { name: gateUp, holds: EXPERT_GATE_UP, packing: stacked(2, form), allExperts: true },
    { name: down, holds: ['expertDown'], packing: stacked(1, form), allExperts: true },
  ];
}

/** `fused`: experts as transformers 5 holds them in memory. */
export function huggingFace({ family, latent, qkNorm }: ModelConfig, fused: boolean): Rule[] {
  const norms = family?.outputNorms
    ? named({
        attentionOutputNorm: 'post_attention_layernorm.weight',
        mlpNorm: 'pre_feedforward_layernorm.weight',
        mlpOutputNorm: 'post_feedforward_layernorm.weight',
      })
    : named({ mlpNorm: 'post_attention_layernorm.weight' });
  const router = named({ router: 'mlp.gate.weight', routerBias: 'mlp.gate.e_score_correction_bias' });
  const separate = named({
    expertGate: 'mlp.experts.#.gate_proj.weight',
    expertUp: 'mlp.experts.#.up_proj.weight',
    expertDown: 'mlp.experts.#.down_proj.weight',
  });
  const sparseBlock = named({
    router: 'block_sparse_moe.gate.weight',
    expertGate: 'block_sparse_moe.experts.#.w1.weight',
    expertUp: 'block_sparse_moe.experts.#.w3.weight',
    expertDown: 'block_sparse_moe.experts.#.w2.weight',
  });
  // Of the families with experts, Mixtral is the one with plain attention.
  const isMixtral = family ? family.sparseBlock === true : !latent && qkNorm === false;
  return [
    ...norms,
    ...named(latent ? { latentQ: 'self_attn.q_proj.weight' } : { q: 'self_attn.q_proj.*' }),
    ...named({
      attentionNorm: 'input_layernorm.weight',
      k: 'self_attn.k_proj.*',
      v: 'self_attn.v_proj.*',
      o: 'self_attn.o_proj.*',
      qNorm: 'self_attn.q_norm.weight',
      kNorm: 'self_attn.k_norm.weight',
      qDownNorm: 'self_attn.q_a_layernorm.weight',
      qUp: 'self_attn.q_b_proj.weight',
      kvDownNorm: 'self_attn.kv_a_layernorm.weight',
      kvUp: 'self_attn.kv_b_proj.weight',
      gate: 'mlp.gate_proj.*',
      up: 'mlp.up_proj.*',
      down: 'mlp.down_proj.*',
      sharedGate: 'mlp.shared_experts.gate_proj.weight',
      sharedUp: 'mlp.shared_experts.up_proj.weight',
      sharedDown: 'mlp.shared_experts.down_proj.weight',
    }),
    ...named({ qDown: 'self_attn.q_a_proj.weight', kvDown: 'self_attn.kv_a_proj_with_mqa.weight' }, { whole: true }),
    ...preferring(
      fused,
      [...router, ...stackedExperts('mlp.experts.gate_up_proj', 'mlp.experts.down_proj')],
      preferring(isMixtral, sparseBlock, [...router, ...separate]),
    ),
  ];
}

const META_SHARED = named({
  attentionNorm: 'attention_norm.weight',
  mlpNorm: 'ffn_norm.weight',
  o: 'attention.wo.*',
  down: 'feed_forward.w2.*',
});
/** MindFormers' legacy models took Meta's names. */
export const META = [
  ...META_SHARED,
  ...named({
    q: 'attention.wq.*',
    k: 'attention.wk.*',
    v: 'attention.wv.*',
    gate: 'feed_forward.w1.*',
    up: 'feed_forward.w3.*',
  }),
];
export const LEGACY_FUSED: Rule[] = [
  ...META_SHARED,
  { name: 'attention.w_qkv.*', holds: QKV, packing: GROUPED },
  { name: 'feed_forward.w_gate_hidden.*', holds: ['gate', 'up'], packing: ALTERNATING },
];

// MindFormers' mcore models took Megatron's names.
const CORE_SHARED = named({
  attentionNorm: 'input_layernorm.weight',
  mlpNorm: 'pre_mlp_layernorm.weight',
  o: 'self_attention.linear_proj.*',
  down: 'mlp.linear_fc2.*',
});
const QK_NORMS = named({ qNorm: 'self_attention.q_layernorm.weight', kNorm: 'self_attention.k_layernorm.weight' });

const coreDense = ({ latent }: ModelConfig, qkv: Packing, gateUp: Packing): Rule[] => [
  ...CORE_SHARED,
  ...(latent ? [] : [{ name: 'self_attention.linear_qkv.*', holds: QKV, packing: qkv }, ...QK_NORMS]),
  { name: 'mlp.linear_fc1.*', holds: ['gate', 'up'], packing: gateUp },
];

const coreLatent = (wholeDown: boolean): Rule[] => [
  ...named({
    latentQ: 'self_attention.linear_q_proj.weight',
    qDownNorm: 'self_attention.q_layernorm.weight',
    qUp: 'self_attention.linear_q_up_proj.weight',
    kvDownNorm: 'self_attention.kv_layernorm.weight',
    kvUp: 'self_attention.linear_kv_up_proj.weight',
  }),
  ...named(
    { qDown: 'self_attention.linear_q_down_proj.weight', kvDown: 'self_attention.linear_kv_down_proj.weight' },
    { whole: wholeDown },
  ),
];

const coreSparse = (gateUp: Packing): Rule[] => [
  { name: 'mlp.shared_experts.linear_fc1.weight', holds: ['sharedGate', 'sharedUp'], packing: gateUp },
  ...named({
    sharedDown: 'mlp.shared_experts.linear_fc2.weight',
    router: 'mlp.router.weight',
    routerBias: 'mlp.router.expert_bias',
  }),
];

/** Transformer Engine keeps a norm inside the linear layer that follows it. */
function engineNorms({ latent }: ModelConfig): Rule[] {
  return [
    ...named(
      latent
        ? {
            qDownNorm: 'self_attention.linear_q_up_proj.layer_norm_weight',
            kvDownNorm: 'self_attention.linear_kv_up_proj.layer_norm_weight',
          }
        : { attentionNorm: 'self_attention.linear_qkv.layer_norm_weight' },
    ),
    ...named({ mlpNorm: 'mlp.linear_fc1.layer_norm_weight' }, { denseOnly: true }),
    // These two are of the Gemma in NeMo and Megatron Bridge.
    ...named({
      attentionOutputNorm: 'self_attention.linear_proj.post_layernorm.weight',
      mlpOutputNorm: 'mlp.linear_fc2.post_layernorm.weight',
    }),
  ];
}

export function megatron(config: ModelConfig, engine: boolean): Rule[] {
  const experts = (name: (layer: string) => string): Rule[] => [
    { name: name('linear_fc1'), holds: EXPERT_GATE_UP },
    { name: name('linear_fc2'), holds: ['expertDown'] },
  ];
  const local = [
    ...coreDense(config, GROUPED, BLOCKS),
    ...(config.latent ? coreLatent(engine) : []),
    ...coreSparse(BLOCKS),
    ...preferring(
      engine && config.option('moe_grouped_gemm') === true,
      experts((layer) => `mlp.experts.${layer}.weight#`),
      experts((layer) => `mlp.experts.local_experts.#.${layer}.weight`),
    ),
  ];
  return preferring(engine, engineNorms(config), local);
}

/** `pyNative`: the models of MindFormers' PyNative trainer, which have no switches for their layout. */
export function mindFormers(config: ModelConfig, pyNative: boolean): Rule[] {
  const option = (name: string): unknown => (pyNative ? undefined : config.option(name));
  const qkv = option('use_contiguous_weight_layout_attention') === true ? BLOCKS : GROUPED;
  const gateUp = option('use_interleaved_weight_layout_mlp') === false ? BLOCKS : ALTERNATING;
  const query = config.latent?.queryRank ? 'qDown' : 'latentQ';
  const joinedLatent: Rule[] = [
    { name: 'self_attention.linear_qkv.weight', holds: [query, 'kvDown'], whole: true },
    ...named({
      qUp: 'self_attention.linear_qb.weight',
      kvUp: 'self_attention.linear_kvb.weight',
      kvDownNorm: 'self_attention.k_layernorm.weight',
    }),
  ];
  return [
    ...coreDense(config, qkv, gateUp),
    ...(config.latent ? preferring(option('mla_qkv_concat') !== false, joinedLatent, coreLatent(true)) : []),
    ...preferring(pyNative, named({ routerBias: 'mlp.expert_bias' }), coreSparse(gateUp)),
    ...stackedExperts('mlp.experts.weight1', 'mlp.experts.weight2', { transposed: true, flat: !pyNative }),
  ];
}

export const mindFormersInference = (config: ModelConfig): Rule[] => coreDense(config, BLOCKS, BLOCKS);

export const MINDFORMERS_UNFUSED = [
  ...CORE_SHARED,
  ...QK_NORMS,
  ...named({
    q: 'self_attention.linear_q.*',
    k: 'self_attention.linear_k.*',
    v: 'self_attention.linear_v.*',
    gate: 'mlp.gating.*',
    up: 'mlp.hidden.*',
  }),
];
