"""Tiny models of transformers 4 or 5.

preset_transformers.py save MODEL…: writes MODEL/hf, its logits, and its state dict as it is in memory
preset_transformers.py check MODEL/NAME…: loads NAME.hf or NAME.pt strictly, and compares with the logits in NAME.npy
"""

import pathlib
import sys

import numpy as np
import torch
from preset_files import TOKENS, VOCABULARY, error, random_weights, report
from transformers import AutoConfig, AutoModelForCausalLM

SIZES = {
    "vocab_size": VOCABULARY,
    "hidden_size": 16,
    "intermediate_size": 20,
    "num_hidden_layers": 2,
    "num_attention_heads": 8,
    "num_key_value_heads": 4,
    "rms_norm_eps": 1e-6,
    "rope_theta": 10000.0,
    "pad_token_id": 0,
}
WIDE_HEADS = {"head_dim": 6}
GEMMA = WIDE_HEADS | {"query_pre_attn_scalar": 6, "attn_logit_softcapping": None, "final_logit_softcapping": None}
DEEPSEEK = {
    "num_key_value_heads": 8,
    "q_lora_rank": 12,
    "kv_lora_rank": 14,
    "qk_rope_head_dim": 4,
    "qk_nope_head_dim": 6,
    "v_head_dim": 8,
    "n_routed_experts": 4,
    "num_experts_per_tok": 2,
    "moe_intermediate_size": 4,
    "n_shared_experts": 2,
    "n_group": 1,
    "topk_group": 1,
    "first_k_dense_replace": 1,
}
# A model's name is its type, with anything after a dash.
MODELS = {
    "llama": {"num_attention_heads": 4, "num_key_value_heads": 2},
    "llama-tied": {"num_attention_heads": 4, "num_key_value_heads": 2, "tie_word_embeddings": True},
    "llama-biases": WIDE_HEADS | {"attention_bias": True, "mlp_bias": True},
    "mistral": {"num_attention_heads": 4, "num_key_value_heads": 4},
    "qwen2": {"num_attention_heads": 4, "num_key_value_heads": 2},
    "qwen3": WIDE_HEADS,
    "qwen3-tied": WIDE_HEADS | {"tie_word_embeddings": True},
    # transformers ignores the switches of Megatron and MindFormers, and keeps them in its config.json.
    "qwen3-pairs": WIDE_HEADS | {"rotary_interleaved": True},
    "deepseek_v3-apart": DEEPSEEK | {"mla_qkv_concat": False, "use_interleaved_weight_layout_mlp": False},
    "qwen3_moe": WIDE_HEADS
    | {"num_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 4, "norm_topk_prob": True},
    # Its experts are square, so that only the values show a transposition.
    "mixtral": WIDE_HEADS | {"num_local_experts": 4, "intermediate_size": 16},
    "gemma": WIDE_HEADS,
    "gemma2": GEMMA,
    "gemma3_text": GEMMA,
    "deepseek_v3": DEEPSEEK,
    "deepseek_v3-plain-query": DEEPSEEK | {"q_lora_rank": None},
}


def logits_of(model):
    with torch.no_grad():
        return model.eval()(torch.tensor(TOKENS)).logits.numpy()


def save(name):
    config = AutoConfig.for_model(name.split("-")[0], **SIZES | MODELS[name])
    model = AutoModelForCausalLM.from_config(config, attn_implementation="eager")
    weights = random_weights({key: value.shape for key, value in model.state_dict().items()}, 0)
    model.load_state_dict({key: torch.tensor(value) for key, value in weights.items()})
    model.save_pretrained(f"{name}/hf")
    torch.save(model.state_dict(), f"{name}/state_dict.pt")
    np.save(f"{name}/hf.npy", logits_of(model))


def check(name):
    config = AutoConfig.from_pretrained(pathlib.Path(name).parent / "hf")
    if pathlib.Path(f"{name}.pt").exists():
        model = AutoModelForCausalLM.from_config(config, attn_implementation="eager")
        model.load_state_dict(torch.load(f"{name}.pt"))
    else:
        config.save_pretrained(f"{name}.hf")
        model, troubles = AutoModelForCausalLM.from_pretrained(
            f"{name}.hf", attn_implementation="eager", output_loading_info=True, use_kernels=False
        )
        assert not any(troubles.values()), (name, troubles)
    return error(logits_of(model), f"{name}.npy")


report({name: {"save": save, "check": check}[sys.argv[1]](name) for name in sys.argv[2:]})
