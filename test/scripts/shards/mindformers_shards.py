"""Writes MindSpore's and MindFormers' sharded checkpoints into the current folder. Arguments: the keys of CASES.

Parallel training needs Ascend devices, so the strategies are written by hand. MindSpore's own transformation then cuts
the tensors by them. For "described", MindFormers' own code places each shard and writes metadata.json.
"""

import os
import shutil
import sys
import tempfile
from unittest import mock

import mindspore as ms
import numpy as np
from mindspore.train.node_strategy_pb2 import ParallelStrategyMap
from safetensors.numpy import save_file

LAYER = "decoder.layers.{}.mlp.linear_fc{}.weight"
# For each tensor: the matrix of devices, the tensor map, and the step and size of optimizer parallelism.
CASES = {
    "optimizer": {
        LAYER.format(0, 1): ([2, 2], [0, -1], 2, 2),
        LAYER.format(0, 2): ([2, 2], [-1, 0], 2, 2),
        "grid.weight": ([2, 2], [0, 1], 0, 0),
        "rows.weight": ([4], [-1, -1], 1, 4),
        "norm.weight": ([4], [-1], 0, 0),
    },
    "partial": {
        LAYER.format(0, 1): ([4, 2], [0, -1], 2, 2),
        LAYER.format(0, 2): ([4, 2], [-1, 0], 2, -1),
        "experts.weight": ([2, 2, 2], [1, -1, 0], 4, 2),
        "inner.weight": ([2, 4], [1, -1], 1, 2),
    },
    "stages": {LAYER.format(layer, fc): ([2], [0, -1][:: 3 - 2 * fc], 0, 0) for layer in (0, 1) for fc in (1, 2)},
}


def random_tensors(name, layouts):
    rng = np.random.default_rng(0)
    whole = {key: rng.normal(size=(8, 6, 4)[: len(layout[1])]).astype("f") for key, layout in layouts.items()}
    save_file(whole, f"{name}.safetensors")
    return whole


def write_strategy(file, layouts, stage):
    strategy = ParallelStrategyMap(current_stage=1)
    strategy.parallel_strategy_item.add(node_name="MatMul").parallel_strategys.stage = stage
    for key, (devices, axes, step, size) in layouts.items():
        layout = strategy.parallel_layout_item.add(param_name=key).parallel_layouts
        layout.dev_matrix.add().dim.extend(devices)
        layout.tensor_map.add().dim.extend(axes)
        layout.param_split_shape.add()
        layout.indices_offset.add()
        layout.field, layout.opt_weight_shard_step, layout.opt_weight_shard_size = 0, step, size
    with open(file, "wb") as out:
        out.write(strategy.SerializeToString())


def by_strategy(name):
    layouts = CASES[name]
    whole = random_tensors(name, layouts)
    stages = [{k: v for k, v in layouts.items() if f".{n}." in k} for n in (0, 1)] if name == "stages" else [layouts]
    devices = int(np.prod(next(iter(layouts.values()))[0]))
    os.makedirs(f"{name}/strategy")
    for stage, own in enumerate(stages):
        write_strategy(f"{name}/strategy/ckpt_strategy_rank_{stage * devices}.ckpt", own, stage)
    with tempfile.TemporaryDirectory() as scratch:
        source, merged = f"{scratch}/whole.ckpt", f"{scratch}/merged.ckpt"
        ms.save_checkpoint([{"name": key, "data": ms.Tensor(value)} for key, value in whole.items()], source)
        ms.merge_pipeline_strategys(f"{name}/strategy", merged)
        for rank in range(devices * len(stages)):
            ms.transform_checkpoint_by_rank(rank, {0: source}, f"{scratch}/{rank}.ckpt", None, merged)
            os.makedirs(f"{name}/checkpoint/rank_{rank}")
            shard = {key: value.asnumpy() for key, value in ms.load_checkpoint(f"{scratch}/{rank}.ckpt").items()}
            save_file(shard, f"{name}/checkpoint/rank_{rank}/net_rank_{rank}-1_1.safetensors", {"format": "ms"})


def described():
    for unused in ("datasets", "datasets.distributed"):  # MindFormers imports them, but saving does not need them
        sys.modules[unused] = mock.MagicMock()
    from mindformers.checkpoint import metadata, sharded_tensor
    from mindspore.parallel._tensor import _load_tensor

    metadata.get_group_size = lambda: 4
    maps = {LAYER.format(0, 1): [0, -1], LAYER.format(0, 2): [1, 0], "grid.weight": [0, 1], "norm.weight": [-1]}
    whole = random_tensors("described", {key: (None, axes) for key, axes in maps.items()})
    layout = ms.Layout((2, 2), ("dp", "tp"), [0, 1, 2, 3])
    infos = {
        key: [layout(*(("tp", "dp", "None")[axis] for axis in axes)), ms.float32, whole[key].shape]
        for key, axes in maps.items()
    }
    metas = {rank: sharded_tensor.get_sharded_tensor_from_strategy_metadata(infos, rank) for rank in range(4)}
    places = metadata.get_total_params_file_mapping_info(metas, "net", set(maps))
    folder = "described/iteration_00000005"
    os.makedirs(folder)
    metadata.save_metadata(metas, places, f"{folder}/metadata.json")
    for file, rank in {place[:2] for place in places}:
        shard = {key: _load_tensor(ms.Tensor(whole[key]), [2, 2], axes, None, rank) for key, axes in maps.items()}
        save_file({key: np.ascontiguousarray(one) for key, one in shard.items()}, f"{folder}/{file}", {"format": "ms"})
    with open("described/latest_checkpointed_iteration.txt", "w") as tracker:
        tracker.write("5")
    shutil.rmtree("output", ignore_errors=True)  # its log


for case in sys.argv[1:]:
    described() if case == "described" else by_strategy(case)
