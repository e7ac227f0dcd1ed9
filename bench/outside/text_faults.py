"""Porters' mistakes to plant in the architectures of text_models.py, each with its right answer.

A mistake in a module's own code is rightly placed at that module, or at the next layer that gets the wrong value.
"""

import numpy as np
import text_planting as plant
from family import Expected
from mindspore import mint, ops
from text_batches import IGNORED, PAD
from text_planting import at, in_attention, in_loss, named

LAYER_0, LAYER_1 = "model.layers.0", "model.layers.1"


def rotate_neighbours(right, x):
    """Pairs dimension 0 with 1, as Meta's code does, where transformers pairs the two halves."""
    return ops.stack([-x[..., 1::2], x[..., 0::2]], -1).reshape(x.shape)


def tile_heads(right, heads, times):
    """Repeats the key-value heads as 0 1 0 1, where the queries expect 0 0 1 1."""
    return heads.tile((1, times, 1, 1))


def activate_up_projection(mlp, right, x):
    return mlp.down_proj(mlp.gate_proj(x) * mlp.act_fn(mlp.up_proj(x)))


def attend_to_everything(right, module, query, key, value, attention_mask, **options):
    return right(module, query, key, value, None, **options)


def discard_mlp(layer, right, hidden, **options):
    hidden = hidden + layer.self_attn(layer.input_layernorm(hidden), **options)[0]
    layer.mlp(layer.post_attention_layernorm(hidden))
    return hidden


LLAMA = [
    (
        "rotary-base",
        plant.rotary_base("model.rotary_emb", 10_000),
        at("forward", "model.rotary_emb", cause="rope-base"),
    ),
    ("rotary-pairing", plant.function("rotate_half", rotate_neighbours), in_attention(LAYER_0, "rope-layout")),
    ("tiled-key-value-heads", plant.function("repeat_kv", tile_heads), in_attention(LAYER_0, "head-grouping")),
    ("no-causal-mask", plant.function("eager_attention_forward", attend_to_everything), in_attention(LAYER_0, "mask")),
    (
        "norm-epsilon",
        plant.setting("*norm", variance_epsilon=1e-6),
        at("forward", f"{LAYER_0}.input_layernorm", cause="norm-epsilon"),
    ),
    (
        "activation-on-up",
        plant.method("*.mlp", activate_up_projection),
        at("forward", f"{LAYER_0}.mlp", f"{LAYER_0}.mlp.act_fn", cause="wiring"),
    ),
    ("discarded-mlp", plant.method(LAYER_1, discard_mlp), at("forward", LAYER_1, "model.norm", cause="wiring")),
    (
        "transposed-output",
        plant.converted(f"{LAYER_1}.self_attn.o_proj.weight", np.transpose),
        at("weights", f"{LAYER_1}.self_attn.o_proj.weight", cause="transposed"),
    ),
    ("unshifted-labels", plant.next_token_loss(plant.mean_of_tokens, shift=False), in_loss("label-shift")),
    ("loss-over-padding", plant.next_token_loss(lambda losses, labels: losses.mean()), in_loss("loss-reduction")),
]


def gain_without_one(norm, right, x):
    return norm._norm(x) * norm.weight


GEMMA2 = [
    ("wider-window", plant.setting(LAYER_0, sliding_window=5), in_attention(LAYER_0, "mask")),
    ("no-attention-cap", plant.setting("*.self_attn", attn_logit_softcapping=None), in_attention(LAYER_0, "soft-cap")),
    ("scale-by-head-size", plant.setting("*.self_attn", scaling=16**-0.5), in_attention(LAYER_0, "attention-scale")),
    (
        "no-final-cap",
        plant.configured(final_logit_softcapping=None),
        at("forward", "lm_head", "Gemma2ForCausalLM", cause="soft-cap"),
    ),
    ("gain-without-one", plant.method("model.norm", gain_without_one), at("forward", "model.norm", cause="norm-gain")),
    (
        "unscaled-embedding",
        plant.configured(hidden_size=1),  # After building, the width is read only to scale the embedding.
        at("forward", LAYER_0, f"{LAYER_0}.input_layernorm", cause="scaled"),
    ),
]


def unnormalised_routing(block, right, hidden):
    """Weights the chosen experts by their probabilities, without making those sum to 1."""
    mixed, router_logits = right(hidden)
    chosen, _ = mint.topk(mint.softmax(router_logits, dim=1), block.top_k)
    return mixed * chosen.sum(-1).reshape(*mixed.shape[:2], 1), router_logits


def balance_padding_too(right, router_logits, experts, top_k, attention_mask):
    return right(router_logits, experts, top_k, None)


MOE_0, MOE_1 = f"{LAYER_0}.block_sparse_moe", f"{LAYER_1}.block_sparse_moe"
MIXTRAL = [
    ("unnormalised-routing", plant.method("*_moe", unnormalised_routing), at("forward", MOE_0, cause="routing")),
    ("no-auxiliary-loss", plant.setting("", router_aux_loss_coef=0.0), in_loss("auxiliary-loss")),
    ("balanced-padding", plant.function("load_balancing_loss_func", balance_padding_too), in_loss("auxiliary-loss")),
    (
        "swapped-gate-and-up",
        plant.swapped(f"{MOE_1}.experts.2.w1.weight", f"{MOE_1}.experts.2.w3.weight"),
        at("weights", f"{MOE_1}.experts.2.w1.weight", f"{MOE_1}.experts.2.w3.weight", cause="swapped-tensors"),
    ),
]

OPT_0 = "model.decoder.layers.0"
OPT = [
    (
        "position-offset",
        plant.setting("*.embed_positions", offset=1),
        at("forward", "model.decoder.embed_positions", cause="position-offset"),
    ),
    (
        "post-norm",
        plant.setting("model.decoder.layers.?", do_layer_norm_before=False),
        at(
            "forward",
            OPT_0,
            *(f"{OPT_0}.{name}" for name in ("self_attn_layer_norm", "self_attn", "self_attn.q_proj")),
            cause="norm-order",
        ),
    ),
    (
        "lost-tie",
        plant.untied("lm_head", "model.decoder.embed_tokens.weight"),
        at("backward", "lm_head.weight", "model.decoder.embed_tokens.weight", cause="lost-tie"),
    ),
]


def ignore_mask(cell, right, hidden, attention_mask, *args):
    return right(hidden, None, *args)


def drop_residual(output, right, hidden, residual):
    return right(hidden, 0)


BERT_0, BERT_1 = "bert.encoder.layer.0", "bert.encoder.layer.1"
BERT = [
    (
        "no-padding-mask",
        plant.method("*.attention.self", ignore_mask),
        at("forward", f"{BERT_0}.attention.self", f"{BERT_0}.attention.self.dropout", cause="mask"),
    ),
    (
        "tanh-gelu",
        plant.activation("*.intermediate", "intermediate_act_fn", "gelu_pytorch_tanh"),
        at("forward", f"{BERT_0}.intermediate", f"{BERT_0}.intermediate.intermediate_act_fn", cause="gelu-variant"),
    ),
    (
        "no-residual",
        plant.method(f"{BERT_1}.output", drop_residual),
        at("forward", f"{BERT_1}.output", f"{BERT_1}.output.LayerNorm", cause="wiring"),
    ),
    (
        "unloaded-token-types",
        plant.unloaded("bert.embeddings.token_type_embeddings.weight"),
        at("weights", "bert.embeddings.token_type_embeddings.weight", cause="weights-not-loaded"),
    ),
]


def label_padding(batch):
    return {**batch, "labels": np.where(batch["labels"] == IGNORED, PAD, batch["labels"])}


def two_way_buckets(attention, right, distances, bidirectional, **options):
    return right(distances, bidirectional=True, **options)


T5_ENCODER, T5_DECODER = "encoder.block.0.layer.0.SelfAttention", "decoder.block.0.layer.0.SelfAttention"
T5 = [
    (
        "bucket-distance",
        plant.setting("*.SelfAttention", relative_attention_max_distance=128),
        at("forward", T5_ENCODER, f"{T5_ENCODER}.relative_attention_bias", cause="position-buckets"),
    ),
    (
        "two-way-decoder-buckets",
        plant.method(T5_DECODER, two_way_buckets, "_relative_position_bucket"),
        at("forward", T5_DECODER, f"{T5_DECODER}.relative_attention_bias", cause="position-buckets"),
    ),
    (
        "unscaled-output",
        plant.setting("", model_dim=1),
        at("forward", "lm_head", "T5ForConditionalGeneration", cause="scaled"),
    ),
    (
        "detached-position-bias",
        plant.method(T5_ENCODER, lambda cell, right, *a, **k: plant.detached(right(*a, **k)), "compute_bias"),
        at(
            "backward",
            *(T5_ENCODER + name for name in ("", ".relative_attention_bias", ".relative_attention_bias.weight")),
            cause="stop-gradient",
        ),
    ),
    ("labelled-padding", plant.training(batch=label_padding), Expected("data", "", cause="ignored-tokens")),
]

WHISPER = [
    (
        "flipped-kernel",
        plant.converted("model.encoder.conv2.weight", lambda kernel: kernel[..., ::-1]),
        at("weights", "model.encoder.conv2.weight", cause="permuted"),
    ),
]

VIT = [
    (
        "transposed-patch-grid",
        plant.method(
            "*.patch_embeddings", lambda cell, right, x, **_: cell.projection(x).permute(0, 3, 2, 1).flatten(1, 2)
        ),
        at("forward", "vit.embeddings.patch_embeddings", cause="permuted"),
    ),
    (
        "frozen-class-token",
        plant.training(frozen="vit.embeddings.cls_token"),
        # The port differentiates only what its optimizer holds, so the gradient is the first thing missing.
        at("backward", "vit.embeddings.cls_token", cause="frozen-parameter"),
    ),
]

DISTILGPT2 = [
    (
        "exact-gelu",
        plant.activation("*.mlp", "act", "gelu"),
        at("forward", "transformer.h.0.mlp.act", cause="gelu-variant"),
    ),
    (
        "transposed-projection",
        plant.converted("transformer.h.3.attn.c_proj.weight", np.transpose),
        at("weights", "transformer.h.3.attn.c_proj.weight", cause="transposed"),
    ),
]


# A change to the optimizer touches every parameter, so any of them is the right place.
LLAMA += [
    ("second-beta", plant.training(betas=(0.9, 0.95)), Expected("optimizer", "", 2, "optimizer-formula"), "adamw"),
    ("lost-moments", plant.training(restart_optimizer_at=4), Expected("optimizer", "", 4, "optimizer-state"), "adamw"),
]
BERT += [
    (
        "uncorrected-adam",
        plant.training(uncorrected=True),
        Expected("optimizer", "", cause="optimizer-formula"),
        "adamw",
    ),
    (
        "decayed-norms",
        plant.training(decay_all=True),
        Expected("optimizer", r"(LayerNorm\.weight|bias)$", cause="weight-decay"),
        "adamw",
    ),
]

FAULTS = [
    *named("hf-llama", LLAMA),
    *named("hf-gemma2", GEMMA2),
    *named("hf-mixtral", MIXTRAL),
    *named("hf-opt", OPT),
    *named("hf-bert", BERT),
    *named("hf-t5", T5),
    *named("hf-whisper", WHISPER),
    *named("hf-vit", VIT),
    *named("hf-distilgpt2", DISTILGPT2),
]
