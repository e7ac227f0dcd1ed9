"""The architectures of transformers and mindone that are kept from whoever tunes mg-compare, with their faults."""

import numpy as np
import text_batches as batches
import text_planting as plant
from family import Expected
from text_build import architecture, builder
from text_models import DECODER, ENCODER, ENCODER_DECODER, NO_DROPOUT
from text_planting import at, in_attention, in_loss, named

qwen3 = builder("qwen3", "Qwen3ForCausalLM", **DECODER, head_dim=16, rope_theta=1e6, tie_word_embeddings=True)
qwen2_moe = builder(
    "qwen2_moe",
    "Qwen2MoeForCausalLM",
    **DECODER,
    num_experts=4,
    num_experts_per_tok=2,
    moe_intermediate_size=24,
    shared_expert_intermediate_size=48,
    output_router_logits=True,
)
bart = builder(
    "bart", "BartForConditionalGeneration", **ENCODER_DECODER, max_position_embeddings=32, scale_embedding=True
)
albert = builder("albert", "AlbertForMaskedLM", **ENCODER, **NO_DROPOUT, embedding_size=16)

ARCHITECTURES = {
    "hf-qwen3": architecture(qwen3, batches.next_token, unseen=True),
    "hf-qwen2-moe": architecture(qwen2_moe, batches.next_token, unseen=True),
    "hf-bart": architecture(bart, batches.translation, unseen=True),
    "hf-albert": architecture(albert, batches.masked_tokens, unseen=True),
}

LAYER_0, LAYER_1 = "model.layers.0", "model.layers.1"


def halve_positions(rotary, right, x, position_ids):
    """Linear rotary scaling, left on from a long-context config."""
    return right(x, position_ids.float() / 2)


def rotate_backwards(right, x):
    return -right(x)


def residual_from_norm(layer, right, hidden, **options):
    """Adds the MLP's result to its normalised input, in place of the input itself."""
    hidden = hidden + layer.self_attn(layer.input_layernorm(hidden), **options)[0]
    hidden = layer.post_attention_layernorm(hidden)
    return (hidden + layer.mlp(hidden),)


def mean_of_sentences(losses, labels):
    return (losses.sum(1) / (labels != batches.IGNORED).float().sum(1)).mean()


def interleave_head_halves(weight):
    """The order of rows in Meta's checkpoints, whose code rotates neighbouring dimensions."""
    return weight.reshape(-1, 2, 8, weight.shape[1]).swapaxes(1, 2).reshape(weight.shape)


QWEN3 = [
    (
        "rotary-scaling",
        plant.method("model.rotary_emb", halve_positions),
        at("forward", "model.rotary_emb", cause="rope-scaling"),
    ),
    ("rotary-direction", plant.function("rotate_half", rotate_backwards), in_attention(LAYER_0, "rope-layout")),
    (
        "scale-by-width",
        plant.setting("*.self_attn", scaling=(32 / 4) ** -0.5),
        in_attention(LAYER_0, "attention-scale"),
    ),
    (
        "residual-from-norm",
        plant.method(LAYER_0, residual_from_norm),
        at("forward", LAYER_0, LAYER_1, f"{LAYER_1}.input_layernorm", cause="wiring"),
    ),
    (
        "swapped-head-norms",
        plant.swapped(f"{LAYER_1}.self_attn.q_norm.weight", f"{LAYER_1}.self_attn.k_norm.weight"),
        at("weights", *(f"{LAYER_1}.self_attn.{x}_norm.weight" for x in "qk"), cause="swapped-tensors"),
    ),
    (
        "interleaved-keys",
        plant.converted(f"{LAYER_0}.self_attn.k_proj.weight", interleave_head_halves),
        at("weights", f"{LAYER_0}.self_attn.k_proj.weight", cause="rope-layout"),
    ),
    ("mean-of-sentences", plant.next_token_loss(mean_of_sentences), in_loss("loss-reduction")),
    ("smoothing", plant.next_token_loss(plant.mean_of_tokens, label_smoothing=0.1), in_loss("label-smoothing")),
]


def detach_balance(right, *args):
    return plant.detached(right(*args))


MOE_0, MOE_1 = f"{LAYER_0}.mlp", f"{LAYER_1}.mlp"
QWEN2_MOE = [
    ("normalised-routing", plant.setting("*.mlp", norm_topk_prob=True), at("forward", MOE_0, cause="routing")),
    (
        "detached-shared-gate",
        plant.result(f"{MOE_1}.shared_expert_gate", plant.detached),
        at("backward", MOE_1, *(f"{MOE_1}.shared_expert_gate{x}" for x in ("", ".weight")), cause="stop-gradient"),
    ),
    (
        "detached-auxiliary-loss",
        plant.function("load_balancing_loss_func", detach_balance),
        # The router's logits are also an output of each module around it.
        at("backward", "model", LAYER_1, MOE_1, f"{MOE_1}.gate", f"{MOE_1}.gate.weight", cause="stop-gradient"),
    ),
    (
        "unloaded-query-bias",
        plant.unloaded(f"{LAYER_0}.self_attn.q_proj.bias"),
        at("weights", f"{LAYER_0}.self_attn.q_proj.bias", cause="weights-not-loaded"),
    ),
    ("nesterov", plant.training(nesterov=True), Expected("optimizer", "", cause="optimizer-formula"), "sgd"),
]


def ignore_mask(attention, right, **arguments):
    return right(**{**arguments, "attention_mask": None})


def start_with_end_token(right, labels, pad_token_id, start_token_id):
    return right(labels, pad_token_id, ENCODER_DECODER["eos_token_id"])


CROSS = "model.decoder.layers.0.encoder_attn"
BART = [
    (
        "no-position-offset",
        plant.setting("model.decoder.embed_positions", offset=0),
        at("forward", "model.decoder.embed_positions", cause="position-offset"),
    ),
    (
        "unscaled-embedding",
        plant.setting("model.decoder.embed_tokens", embed_scale=1.0),
        at("forward", "model.decoder.embed_tokens", cause="scaled"),
    ),
    (
        "no-cross-mask",
        plant.method("*.encoder_attn", ignore_mask),
        at("forward", CROSS, f"{CROSS}.out_proj", cause="mask"),
    ),
    (
        "start-token",
        plant.function("shift_tokens_right", start_with_end_token),
        at("forward", "model", "model.decoder", "model.decoder.embed_tokens", cause="label-shift"),
    ),
    (
        "lost-tie",
        plant.untied("lm_head", "model.shared.weight"),
        at("backward", "lm_head.weight", "model.shared.weight", cause="lost-tie"),
    ),
]


def one_token_type(batch):
    return {**batch, "token_type_ids": np.zeros_like(batch["token_type_ids"])}


SHARED = "albert.encoder.albert_layer_groups.0.albert_layers.0"
ALBERT = [
    (
        "quick-gelu",
        plant.activation(SHARED, "activation", "quick_gelu"),
        at("forward", f"{SHARED}.activation", cause="gelu-variant"),
    ),
    (
        "transposed-value",
        plant.converted(f"{SHARED}.attention.value.weight", np.transpose),
        at("weights", f"{SHARED}.attention.value.weight", cause="transposed"),
    ),
    ("no-token-types", plant.training(batch=one_token_type), Expected("data", "", cause="preprocessing")),
    ("adam-epsilon", plant.training(epsilon=1e-6), Expected("optimizer", "", cause="optimizer-formula"), "adamw"),
]

FAULTS = [
    *named("hf-qwen3", QWEN3),
    *named("hf-qwen2-moe", QWEN2_MOE),
    *named("hf-bart", BART),
    *named("hf-albert", ALBERT),
]
