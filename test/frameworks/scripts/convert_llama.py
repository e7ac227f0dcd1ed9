"""A tiny Llama with grouped-query attention, and a forward pass for each fused layout: convert_llama.py ACTION

Each pass takes the fused weights as its code base does, by reshaping activations; none rearranges a weight. "save"
writes the Hugging Face model. "check" prints how far each converted model's logits are from the original's.
"""

import json
import pathlib
import sys

import mindspore
import safetensors.torch
import torch
import torch.nn.functional as F

HIDDEN, HEADS, GROUPS, SIZE, INNER, VOCABULARY, BLOCKS = 24, 8, 4, 6, 20, 50, 2
TOKENS = torch.tensor([3, 49, 17, 0, 25, 31, 8])


def norm(x, weight):
    return x * torch.rsqrt(x.square().mean(-1, keepdim=True) + 1e-6) * weight


def linear(x, weights, name):
    return F.linear(x, weights[f"{name}.weight"], weights.get(f"{name}.bias"))


def attend(q, k, v, pairs=False):
    """Each is [tokens, heads × size]."""
    angles = torch.arange(len(q))[:, None, None] * 100.0 ** (-torch.arange(0, SIZE, 2) / SIZE)

    def rotate(x):
        x = x.reshape(len(x), -1, SIZE)
        a, b = (x[..., 0::2], x[..., 1::2]) if pairs else x.chunk(2, -1)
        return torch.cat([a * angles.cos() - b * angles.sin(), a * angles.sin() + b * angles.cos()], -1)

    q, k, v = (part.transpose(0, 1) for part in (rotate(q), rotate(k), v.reshape(len(v), -1, SIZE)))
    return F.scaled_dot_product_attention(q, k, v, is_causal=True, enable_gqa=True).transpose(0, 1).flatten(1)


def grouped(mixed):
    per_group = HEADS // GROUPS * SIZE
    return mixed.reshape(len(mixed), -1, per_group + 2 * SIZE).split([per_group, SIZE, SIZE], -1)


def blocks(mixed):
    unit = mixed.shape[1] // (HEADS + 2 * GROUPS)
    return mixed.split([HEADS * unit, GROUPS * unit, GROUPS * unit], -1)


def halves(mixed):
    return mixed.chunk(2, -1)


def alternating(mixed):
    return mixed[:, 0::2], mixed[:, 1::2]


def layout(names, qkv=None, gate_up=None, pairs=False):
    """`names`: embedding, blocks, first norm, QKV, output, second norm, gate and up, down, final norm, head."""
    embedding, prefix, norm1, qkv_names, out, norm2, up_names, down, final, head = names.split()

    def project(x, weights, at, names, cut):
        parts = [linear(x, weights, at + name) for name in names.split(",")]
        return cut(*parts) if cut else parts

    def forward(ranks):
        """Tensor-parallel ranks each compute their heads and their rows, and their results are summed."""
        x = torch.cat([rank[embedding] for rank in ranks])[TOKENS]
        for block in range(BLOCKS):
            at = f"{prefix}.{block}."
            h = norm(x, ranks[0][at + norm1])
            x = x + sum(linear(attend(*project(h, rank, at, qkv_names, qkv), pairs), rank, at + out) for rank in ranks)
            h = norm(x, ranks[-1][at + norm2])
            gated = [project(h, rank, at, up_names, gate_up) for rank in ranks]
            x = x + sum(linear(F.silu(gate) * up, rank, at + down) for (gate, up), rank in zip(gated, ranks))
        return torch.cat([linear(norm(x, ranks[0][final]), rank, head) for rank in ranks], -1)

    return forward


HF = (
    "model.embed_tokens.weight model.layers input_layernorm.weight self_attn.q_proj,self_attn.k_proj,self_attn.v_proj "
    "self_attn.o_proj post_attention_layernorm.weight mlp.gate_proj,mlp.up_proj mlp.down_proj model.norm.weight lm_head"
)
CORE = (
    "embedding.word_embeddings.weight decoder.layers {} self_attention.linear_qkv self_attention.linear_proj {} "
    "mlp.linear_fc1 mlp.linear_fc2 decoder.final_layernorm.weight output_layer"
)
LOCAL = CORE.format("input_layernorm.weight", "pre_mlp_layernorm.weight")
ENGINE = CORE.format("self_attention.linear_qkv.layer_norm_weight", "mlp.linear_fc1.layer_norm_weight")
BLOCK = "attention_norm.weight {} attention.wo ffn_norm.weight {} feed_forward.w2"
APART = BLOCK.format("attention.wq,attention.wk,attention.wv", "feed_forward.w1,feed_forward.w3")
LEGACY = "model.tok_embeddings.embedding_weight model.layers {} model.norm_out.weight lm_head"
LAYOUTS = {
    "hf": layout(HF),
    "meta": layout(f"tok_embeddings.weight layers {APART} norm.weight output", pairs=True),
    "megatron": layout(LOCAL, grouped, halves),
    "megatron-te": layout(ENGINE, grouped, halves),
    "mindformers-mcore": layout(LOCAL, grouped, alternating),
    "mindformers-mcore-inference": layout(LOCAL, blocks, halves),
    "mindformers-legacy": layout(LEGACY.format(APART)),
    "mindformers-legacy-fused": layout(
        LEGACY.format(BLOCK.format("attention.w_qkv", "feed_forward.w_gate_hidden")), grouped, alternating
    ),
}


def original():
    torch.manual_seed(0)
    shapes = {
        "model.embed_tokens.weight": (VOCABULARY, HIDDEN),
        "model.norm.weight": (HIDDEN,),
        "lm_head.weight": (VOCABULARY, HIDDEN),
    }
    for block in range(BLOCKS):
        own = {"self_attn.o_proj.weight": (HIDDEN, HEADS * SIZE), "mlp.down_proj.weight": (HIDDEN, INNER)}
        own |= {f"mlp.{name}_proj.weight": (INNER, HIDDEN) for name in ("gate", "up")}
        own |= {f"{name}_layernorm.weight": (HIDDEN,) for name in ("input", "post_attention")}
        for name, heads in zip("qkv", (HEADS, GROUPS, GROUPS)):  # with biases, as Qwen has
            own |= {
                f"self_attn.{name}_proj.weight": (heads * SIZE, HIDDEN),
                f"self_attn.{name}_proj.bias": (heads * SIZE,),
            }
        shapes |= {f"model.layers.{block}.{name}": shape for name, shape in own.items()}
    return {name: torch.randn(shape) * 0.3 + ("norm" in name) for name, shape in shapes.items()}


def load(file):
    if file.suffix == ".pt":
        return torch.load(file, weights_only=True)
    return {name: torch.tensor(value.asnumpy()) for name, value in mindspore.load_checkpoint(str(file)).items()}


if sys.argv[1] == "save":
    pathlib.Path("llama").mkdir()
    safetensors.torch.save_file(original(), "llama/model.safetensors", {"format": "pt"})
    config = {"hidden_size": HIDDEN, "num_attention_heads": HEADS, "num_key_value_heads": GROUPS, "head_dim": SIZE}
    pathlib.Path("llama/config.json").write_text(json.dumps(config | {"vocab_size": VOCABULARY}))
else:
    expected, results = LAYOUTS["hf"]([original()]), {}
    for folder in pathlib.Path("converted").iterdir():
        logits = LAYOUTS[folder.name.split()[0]]([load(file) for file in sorted(folder.iterdir())])
        results[folder.name] = {
            "error": ((logits[:, :VOCABULARY] - expected).norm() / expected.norm()).item(),
            "vocabulary": logits.shape[1],
        }
    print(json.dumps(results))
