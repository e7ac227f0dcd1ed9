"""megatron-core's GPT model, on as many tensor-parallel ranks as the environment says: preset_megatron.py MODEL/PRESET…

It loads what mg-convert wrote strictly, and compares the logits with transformers'. Then it saves weights of its own.
Transformer Engine needs a GPU. For `megatron-te`, Megatron's own layer spec for it is filled with plain layers.
"""

import contextlib
import os
import sys
import types

os.environ.update(GLOO_SOCKET_IFNAME="lo", TORCHDYNAMO_DISABLE="1")

import numpy as np  # noqa: E402
import torch  # noqa: E402
import torch.nn.functional as F  # noqa: E402
from megatron.core import parallel_state, tensor_parallel  # noqa: E402
from megatron.core.models.backends import LocalSpecProvider  # noqa: E402
from megatron.core.models.gpt import GPTModel, gpt_layer_specs  # noqa: E402
from megatron.core.tensor_parallel import ColumnParallelLinear, RowParallelLinear  # noqa: E402
from megatron.core.transformer import MLATransformerConfig, TransformerConfig  # noqa: E402
from megatron.core.transformer.dot_product_attention import DotProductAttention  # noqa: E402
from megatron.core.transformer.moe import moe_utils  # noqa: E402
from preset_files import TOKENS, config_of, error, random_weights, report  # noqa: E402

RANK, RANKS = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))


def pretend_cuda():
    def on_cpu(create):
        return lambda *args, **kwargs: create(*args, **{**kwargs, "device": "cpu"})

    for name in ("tensor", "zeros", "ones", "empty"):
        setattr(torch, name, on_cpu(getattr(torch, name)))
    torch.Tensor.cuda = lambda tensor, *_, **__: tensor
    torch.cuda.current_device = lambda: "cpu"
    moe_utils.te_general_gemm = None  # it is left undefined without Transformer Engine
    torch.cuda.Stream = torch.cuda.current_stream = lambda: None
    tensor_parallel.get_cuda_rng_tracker = lambda: types.SimpleNamespace(fork=contextlib.nullcontext)


def normed(x, weight, config):
    return F.rms_norm(x, weight.shape, weight + config.layernorm_zero_centered_gamma, config.layernorm_epsilon)


class Norm(torch.nn.Module):
    def __init__(self, config, hidden_size, **_):
        super().__init__()
        self.config, self.weight = config, torch.nn.Parameter(torch.ones(hidden_size))

    def forward(self, x):
        return normed(x, self.weight, self.config)


class NormThenLinear(ColumnParallelLinear):
    def __init__(self, inputs, *args, **kwargs):
        super().__init__(inputs, *args, **kwargs)
        self.layer_norm_weight = torch.nn.Parameter(torch.ones(inputs))

    def forward(self, x):
        return super().forward(normed(x, self.layer_norm_weight, self.config))


class LinearThenNorm(RowParallelLinear):
    """As Megatron Bridge builds Gemma 2 and 3."""

    def __init__(self, inputs, outputs, **kwargs):
        super().__init__(inputs, outputs, **kwargs)
        self.post_layernorm = Norm(self.config, outputs)

    def forward(self, x):
        output, bias = super().forward(x)
        return self.post_layernorm(output), bias


class WholeLinear(torch.nn.Linear):
    def __init__(self, inputs, outputs, **_):
        super().__init__(inputs, outputs, bias=False)

    def forward(self, x):
        return super().forward(x), None


class Attention(DotProductAttention):
    """Megatron's own does not take the head sizes of latent attention."""

    def __init__(self, *args, k_channels=None, v_channels=None, **kwargs):
        super().__init__(*args, **kwargs)
        if v_channels:
            self.hidden_size_per_partition = v_channels * self.num_attention_heads_per_partition


def provider(engine, output_norms):
    class Provider(LocalSpecProvider):
        def core_attention(self):
            return Attention

    class EngineProvider(Provider):
        def fuse_layernorm_and_linear(self):
            return True

        def column_parallel_layer_norm_linear(self):
            return NormThenLinear

        def row_parallel_linear(self):
            return LinearThenNorm if output_norms else RowParallelLinear

        def linear(self):
            return WholeLinear

        def layer_norm(self, **_):
            return Norm

    return EngineProvider if engine else Provider


def settings_of(hf):
    kind = hf["model_type"]
    gemma = kind.startswith("gemma")
    settings = {
        "num_layers": hf["num_hidden_layers"],
        "hidden_size": hf["hidden_size"],
        "ffn_hidden_size": hf["intermediate_size"],
        "num_attention_heads": hf["num_attention_heads"],
        "num_query_groups": hf["num_key_value_heads"],
        "kv_channels": hf.get("head_dim"),
        "normalization": "RMSNorm",
        "layernorm_epsilon": hf["rms_norm_eps"],
        "layernorm_zero_centered_gamma": gemma,
        "gated_linear_unit": True,
        "activation_func": (lambda x: F.gelu(x, approximate="tanh")) if gemma else F.silu,
        "add_bias_linear": hf.get("mlp_bias", False),
        "rotary_interleaved": hf.get("rotary_interleaved", False),
        "add_qkv_bias": kind == "qwen2",
        "qk_layernorm": kind in ("qwen3", "qwen3_moe", "gemma3_text", "deepseek_v3"),
        "num_moe_experts": hf.get("num_local_experts") or hf.get("num_experts") or hf.get("n_routed_experts"),
        "moe_ffn_hidden_size": hf.get("moe_intermediate_size"),
        "tensor_model_parallel_size": RANKS,
        "use_cpu_initialization": True,
    }
    if kind != "deepseek_v3":
        return TransformerConfig(**settings)
    return MLATransformerConfig(
        **settings,
        **{key: hf[key] for key in ("q_lora_rank", "kv_lora_rank", "v_head_dim")},
        qk_head_dim=hf["qk_nope_head_dim"],
        qk_pos_emb_head_dim=hf["qk_rope_head_dim"],
        rope_type="rope",
        rotary_scaling_factor=1,
        moe_layer_freq=[0, 1],
        moe_shared_expert_intermediate_size=hf["n_shared_experts"] * hf["moe_intermediate_size"],
        moe_router_score_function="sigmoid",
        moe_router_enable_expert_bias=True,
        moe_router_topk_scaling_factor=hf["routed_scaling_factor"],
    )


def build(hf, engine):
    config, kind = settings_of(hf), hf["model_type"]
    layers = provider(engine, kind in ("gemma2", "gemma3_text"))
    vars(gpt_layer_specs).update(TESpecProvider=layers, LocalSpecProvider=layers, TENorm=Norm)
    sys.modules["megatron.core.transformer.multi_latent_attention"].TELinear = WholeLinear
    spec = gpt_layer_specs.get_gpt_decoder_block_spec(config, engine, normalization="RMSNorm")
    tied = hf.get("tie_word_embeddings", True)
    model = GPTModel(
        config,
        spec,
        128 * RANKS,
        len(TOKENS[0]),
        position_embedding_type="rope",
        share_embeddings_and_output_weights=tied,
        parallel_output=False,
    )
    if kind.startswith("gemma"):
        model.embedding.register_forward_hook(lambda _, __, output: output * config.hidden_size**0.5)
    return model.eval()


def logits_of(model):
    length = len(TOKENS[0])
    future = torch.ones(1, 1, length, length, dtype=torch.bool).triu(1)
    with torch.no_grad():
        return model(torch.tensor(TOKENS), torch.arange(length)[None], future).numpy()


def check(name):
    folder, preset = name.split("/")
    model = build(config_of(folder), preset == "megatron-te")
    model.load_state_dict(torch.load(f"{name}-{RANKS}.in/{RANK}.pt"))
    distance = error(logits_of(model), f"{folder}/hf.npy")

    tensors = {key: value for key, value in model.state_dict(keep_vars=True).items() if torch.is_tensor(value)}
    shapes = {key: value.shape for key, value in tensors.items()}
    common, own = random_weights(shapes, 1), random_weights(shapes, 2 + RANK)
    for key, value in tensors.items():
        value.data.copy_(torch.tensor((own if getattr(value, "tensor_model_parallel", False) else common)[key]))
    torch.save({"model": model.state_dict(), "iteration": 1}, f"{name}-{RANKS}.{RANK}.out")
    logits = logits_of(model)
    if RANK == 0:
        np.save(f"{name}-{RANKS}.npy", logits)
    return distance


torch.distributed.init_process_group("gloo", f"file://{os.getcwd()}/store-{RANKS}", rank=RANK, world_size=RANKS)
pretend_cuda()
parallel_state.initialize_model_parallel(tensor_model_parallel_size=RANKS)
report({name: check(name) for name in sys.argv[1:]})
torch.distributed.destroy_process_group()
