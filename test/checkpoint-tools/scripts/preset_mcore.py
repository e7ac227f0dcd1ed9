"""MindFormers 2's mcore models, for graph mode and for PyNative: preset_mcore.py MODEL/PRESET…

They need an Ascend device to run. So each loads what mg-convert wrote strictly, and is held parameter for parameter
against what MindFormers' own converters make of transformers' tensors. Then it is saved as MindFormers saves it.
"""

import copy
import importlib.abc
import importlib.machinery
import re
import sys

import mindspore as ms
import numpy as np
from preset_files import config_of, report
from safetensors.numpy import load_file


class Absent(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Stands in for the packages that MindFormers imports for data sets and for clusters."""

    def find_spec(self, name, *_):
        if name.split(".")[0] in ("hyper_parallel", "datasets"):
            return importlib.machinery.ModuleSpec(name, self, is_package=True)
        return None

    def exec_module(self, module):
        module.__file__, module.__version__ = module.__name__, "0"
        module.__getattr__ = lambda name: type(name, (), {"__init__": lambda *_, **__: None})


sys.meta_path.append(Absent())

from mindformers.checkpoint.converter.convert_op import ConcatConvertOp, ExpertsConvertOp, RenameConvertOp  # noqa: E402
from mindformers.models.deepseek3 import modeling_deepseek_v3 as deepseek  # noqa: E402
from mindformers.models.qwen3 import modeling_qwen3 as qwen3  # noqa: E402
from mindformers.models.qwen3_moe import modeling_qwen3_moe as qwen3_moe  # noqa: E402
from mindformers.parallel_core.training_graph.transformer import utils  # noqa: E402

utils.is_legacy_model = lambda: False  # as `use_legacy: False` in a YAML

MODELS = {
    ("qwen3", "mindformers-mcore"): qwen3.TrainingQwen3ForCausalLM,
    ("qwen3", "mindformers-pynative"): qwen3.PyNativeQwen3ForCausalLM,
    ("qwen3_moe", "mindformers-mcore"): qwen3_moe.TrainingQwen3MoeForCausalLM,
    ("deepseek_v3", "mindformers-mcore"): deepseek.TrainingDeepseekV3ForCausalLM,
    ("deepseek_v3", "mindformers-pynative"): deepseek.PyNativeDeepseekV3ForCausalLM,
}
# transformers adds these to a config, and MindFormers refuses some of them.
DERIVED_KEYS = ("dtype", "layer_types", "rope_interleave", "qk_head_dim")
COUNTERS = ("expert_load", "fi_accu", "tokens_per_expert")


def deepseek_converters(hf, preset):
    """MindFormers has none for DeepSeek-V3. These are its operators, in the order in which its layers split tensors."""

    def operator(kind, sources, target, **options):
        names = [f"model.layers.{{}}.{source}.weight" for source in sources.split()]
        return kind(hf_names=names, mf_names=f"decoder.layers.{{}}.{target}", **options)

    query = "self_attn.q_a_proj" if hf["q_lora_rank"] else "self_attn.q_proj"
    shared = "mlp.shared_experts"
    renamed = {
        "self_attn.q_a_layernorm": "self_attention.q_layernorm",
        "self_attn.q_b_proj": "self_attention.linear_qb",
        "self_attn.kv_a_layernorm": "self_attention.k_layernorm",
        "self_attn.kv_b_proj": "self_attention.linear_kvb",
        f"{shared}.down_proj": f"{shared}.linear_fc2",
    }
    if not hf.get("mla_qkv_concat", True):
        mapping = deepseek.TrainingDeepseekV3ForCausalLM.weight_mapping
        renamed |= {source.strip("."): target.strip(".") for source, target in mapping if "self_attn" in source}
    bias = "mlp.expert_bias" if preset.endswith("pynative") else "mlp.router.expert_bias"
    latent = f"{query} self_attn.kv_a_proj_with_mqa"
    return [
        *(operator(RenameConvertOp, source, f"{target}.weight") for source, target in renamed.items()),
        operator(ConcatConvertOp, latent, "self_attention.linear_qkv.weight", interleaved=False),
        operator(ConcatConvertOp, f"{shared}.gate_proj {shared}.up_proj", f"{shared}.linear_fc1.weight"),
        RenameConvertOp("model.layers.{}.mlp.gate.e_score_correction_bias", f"decoder.layers.{{}}.{bias}"),
        *qwen3.TrainingQwen3ForCausalLM.weight_converters,
        *qwen3_moe.TrainingQwen3MoeForCausalLM.weight_converters,
    ]


def by_mindformers(name, converters, config, tensors):
    """One parameter, made by the first converter that has its name."""
    layer = re.findall(r"\d+(?=\.)", name)[:1]
    converter = copy.copy(next(one for one in converters if one.mf_names[0].format(*layer, "") == name))
    if hasattr(converter, "set_model_config"):
        converter.set_model_config(config)
    converter.optimizer_parallel_size = 1

    def tensor(source):
        if isinstance(converter, ExpertsConvertOp):
            return np.stack([tensors[source.format(*layer, expert)] for expert in range(config.num_moe_experts)])
        return tensors[source.format(*layer)]

    return converter._hf_to_mf([tensor(source) for source in converter.hf_names])[0]


def check(name):
    folder, preset = name.split("/")
    hf = config_of(folder)
    kind = MODELS[hf["model_type"], preset]
    given = {key: value for key, value in hf.items() if key not in DERIVED_KEYS}
    options = {"params_dtype": "float32", "compute_dtype": "float32", "use_flash_attention": False, "seq_length": 8}
    if hf["model_type"] != "qwen3":
        options |= {"moe_grouped_gemm": True}
    if hf["model_type"] == "deepseek_v3":
        options |= {"num_nextn_predict_layers": 0, "qk_layernorm": True}
    model = kind(kind.config_class(**given | options))
    unloaded, unused = ms.load_param_into_net(model, ms.load_checkpoint(f"{name}-1.in/0.ckpt"), strict_load=True)
    assert not unused and all(one.endswith(COUNTERS) for one in unloaded), (name, unloaded, unused)

    converters = deepseek_converters(hf, preset) if hf["model_type"] == "deepseek_v3" else kind.weight_converters
    config, tensors = model.get_gpt_transformer_config(), load_file(f"{folder}/hf/model.safetensors")
    weights = {one.name: one.asnumpy() for one in model.get_parameters() if not one.name.endswith(COUNTERS)}
    ms.save_checkpoint(model, f"{name}.safetensors", format="safetensors")
    different = [
        key
        for key, value in weights.items()
        if not np.array_equal(value.ravel(), by_mindformers(key, converters, config, tensors).ravel())
    ]
    return {"compared": len(weights), "different": different}


report({name: check(name) for name in sys.argv[1:]})
