"""MindFormers 1.6's Llama, which also serves for Mistral and Qwen 2: preset_legacy.py MODEL/PRESET…

It loads what mg-convert wrote strictly, and compares the logits with transformers'. Then it saves weights of its own,
with a YAML for them. Two operators that a CPU cannot run are replaced.
"""

import pathlib
import sys

import mindspore as ms
import numpy as np
import yaml
from mindformers import LlamaConfig, LlamaForCausalLM
from mindformers.models.llama import llama_layer
from mindformers.modules.layers import RotaryEmbedding
from preset_files import TOKENS, config_of, error, random_weights, report

TYPES = ("compute_dtype", "layernorm_compute_type", "softmax_compute_type", "rotary_dtype", "param_init_type")

ms.set_context(mode=ms.PYNATIVE_MODE)
llama_layer.check_rmsnorm_big_kernel_valid = lambda: False
RotaryEmbedding.rotate_half = lambda _, x, swap: ms.ops.matmul(x, swap)


def logits_of(model):
    return model(ms.Tensor(TOKENS, ms.int32))[0].asnumpy()


def check(name):
    folder, preset = name.split("/")
    hf = config_of(folder)
    settings = {
        **{key: hf[key] for key in ("vocab_size", "hidden_size", "intermediate_size", "rms_norm_eps")},
        "tie_word_embeddings": hf["tie_word_embeddings"],
        **dict.fromkeys(TYPES, "float32"),
        "seq_length": len(TOKENS[0]),
        "num_layers": hf["num_hidden_layers"],
        "num_heads": hf["num_attention_heads"],
        "n_kv_heads": hf["num_key_value_heads"],
        "qkv_has_bias": hf["model_type"] == "qwen2",
        "qkv_concat": preset.endswith("fused"),
    }
    model = LlamaForCausalLM(LlamaConfig(**settings)).set_train(False)
    troubles = ms.load_param_into_net(model, ms.load_checkpoint(f"{name}-1.in/0.ckpt"), strict_load=True)
    assert not any(troubles), (name, troubles)
    distance = error(logits_of(model), f"{folder}/hf.npy")

    weights = random_weights({one.name: one.shape for one in model.get_parameters()}, 1)
    for parameter in model.get_parameters():
        parameter.set_data(ms.Tensor(weights[parameter.name]))
    ms.save_checkpoint(model, f"{name}.ckpt")
    pathlib.Path(f"{name}.yaml").write_text(yaml.dump({"model": {"model_config": {"type": "LlamaConfig", **settings}}}))
    np.save(f"{name}-1.npy", logits_of(model))
    return distance


report({name: check(name) for name in sys.argv[1:]})
