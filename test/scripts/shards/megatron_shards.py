"""Writes megatron-core's checkpoints into the current folder. An argument such as moe-tp2-pp2-vp2-ep2 names each.

One process builds the whole model, whose state dict is what is expected. Megatron's own loader then shares it out among
the ranks, which save it as NAME, a distributed checkpoint, and as NAME-legacy, in the folders of Megatron-LM's training
script. The argument "flat" writes flattened ranges, which only older releases of megatron-core can.
"""

import argparse
import contextlib
import os
import re
import sys
import tempfile
import types

import torch
from ranks import expect, run_ranks

# isort: split
from megatron.core import dist_checkpointing, parallel_state, tensor_parallel
from megatron.core.dist_checkpointing.strategies import filesystem_async
from megatron.core.models.gpt import GPTModel
from megatron.core.models.gpt.gpt_layer_specs import get_gpt_decoder_block_spec, get_gpt_layer_local_spec
from megatron.core.transformer import TransformerConfig


def pretend_cuda():
    """Megatron asks for CUDA by name in many places."""

    def on_cpu(create):
        return lambda *args, **kwargs: create(*args, **{**kwargs, "device": "cpu"})

    for name in ("tensor", "zeros", "ones", "empty"):
        setattr(torch, name, on_cpu(getattr(torch, name)))
    torch.Tensor.cuda = lambda tensor, *_, **__: tensor
    torch.cuda.synchronize = lambda: None
    torch.cuda.current_device = lambda: "cpu"
    tensor_parallel.get_cuda_rng_tracker = lambda: types.SimpleNamespace(fork=contextlib.nullcontext)
    # Its writer would start a fresh interpreter for a queue.
    queue = torch.multiprocessing.get_context("fork").Manager().Queue()
    filesystem_async._get_write_results_queue = lambda: queue


def sizes_in(name):
    return {"tp": 1, "pp": 1, "vp": 1, "ep": 1, **{key: int(n) for key, n in re.findall(r"(\wp)(\d)", name)}}


def build(name, tp=1, pp=1, vp=1, ep=1):
    """The parts of the model that this rank has, one for each virtual stage."""
    virtual = vp if vp > 1 else None
    parallel_state.initialize_model_parallel(tp, pp, virtual, expert_model_parallel_size=ep)
    layers = max(2, sizes_in(name)["pp"] * sizes_in(name)["vp"])
    experts = 4 if "moe" in name else None
    config = TransformerConfig(
        num_layers=layers,
        hidden_size=8,
        ffn_hidden_size=6,
        num_attention_heads=4,
        num_query_groups=2,
        normalization="RMSNorm",
        gated_linear_unit="plain" not in name,
        add_bias_linear="bias" in name,
        num_moe_experts=experts,
        moe_layer_freq=[0] + [1] * (layers - 1) if "mixed" in name else 1,
        moe_shared_expert_intermediate_size=4 if "mixed" in name else None,
        use_cpu_initialization=True,
        pipeline_dtype=torch.float32,
        tensor_model_parallel_size=tp,
        pipeline_model_parallel_size=pp,
        virtual_pipeline_model_parallel_size=virtual,
        expert_model_parallel_size=ep,
    )
    stage = parallel_state.get_pipeline_model_parallel_rank()
    return [
        GPTModel(
            config,
            get_gpt_decoder_block_spec(config, False, "RMSNorm")
            if "mixed" in name
            else get_gpt_layer_local_spec(experts, normalization="RMSNorm"),
            vocab_size=12,
            max_sequence_length=4,
            pre_process=(stage, part) == (0, 0),
            post_process=(stage, part) == (pp - 1, vp - 1),
            vp_stage=part if virtual else None,
        )
        for part in range(vp)
    ]


def by_key(parts, values):
    return {f"model{index if len(parts) > 1 else ''}": value for index, value in enumerate(values)}


def save(state, folder):
    os.makedirs(folder, exist_ok=True)
    torch.distributed.barrier()
    dist_checkpointing.save(state, folder)


def whole(name, folder):
    pretend_cuda()
    (model,) = build(name)
    torch.manual_seed(0)
    for weight in model.parameters():
        weight.data.normal_()
    save({"model": model.sharded_state_dict()}, folder)
    expect(name, dict(model.named_parameters()))


def shared_out(name, folder):
    pretend_cuda()
    sizes = sizes_in(name)
    parts = build(name, **sizes)
    loaded = dist_checkpointing.load(by_key(parts, [part.sharded_state_dict() for part in parts]), folder)
    for key, part in by_key(parts, parts).items():
        part.load_state_dict(loaded[key])
    args = argparse.Namespace(
        tensor_model_parallel_size=sizes["tp"],
        pipeline_model_parallel_size=sizes["pp"],
        expert_model_parallel_size=sizes["ep"],
    )
    metadata = {"singleton_local_shards": "single" in name}
    state = by_key(parts, [part.sharded_state_dict(metadata=metadata) for part in parts])
    save({**state, "args": args, "iteration": 5}, name)

    rank = f"{name}-legacy/iter_0000005/mp_rank_{parallel_state.get_tensor_model_parallel_rank():02}"
    rank += f"_{parallel_state.get_pipeline_model_parallel_rank():03}" if sizes["pp"] > 1 else ""
    rank += f"_{parallel_state.get_expert_model_parallel_rank():03}" if sizes["ep"] > 1 else ""
    os.makedirs(rank)
    state = by_key(parts, [part.state_dict_for_save_checkpoint() for part in parts])
    torch.save({**state, **({} if "bare" in name else {"args": args}), "iteration": 5}, f"{rank}/model_optim_rng.pt")
    with open(f"{name}-legacy/latest_checkpointed_iteration.txt", "w") as tracker:
        tracker.write("5")


def flat():
    """Two layers, each cut into two blocks of columns, and each block flattened and cut unevenly again."""
    pretend_cuda()
    key, value = "decoder.layers.mlp.linear_fc2.weight", torch.arange(48.0).reshape(2, 4, 6)
    column, half = divmod(torch.distributed.get_rank(), 2)
    part = slice(5, 12) if half else slice(0, 5)
    state = {
        f"{layer}": dist_checkpointing.ShardedTensor.from_rank_offsets_flat(
            key,
            value[layer].chunk(2, 1)[column].flatten()[part].clone(),
            (4, 3),
            (0, layer, 2),
            (2, column, 2),
            prepend_axis_num=1,
            flattened_range=part,
        )
        for layer in range(2)
    }
    save(state, "flat")
    expect("flat", {f"decoder.layers.{layer}.mlp.linear_fc2.weight": value[layer] for layer in range(2)})


for case in sys.argv[1:]:
    if case == "flat":
        run_ranks(4, flat)
        continue
    with tempfile.TemporaryDirectory() as scratch:
        run_ranks(1, whole, case, scratch)
        run_ranks(sizes_in(case)["tp"] * sizes_in(case)["pp"] * sizes_in(case)["ep"], shared_out, case, scratch)
